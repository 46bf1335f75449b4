"""State of charge and of health from one measurement, by ridge regression on the user's own measurements."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from orchestrator.analysis.spectrum import Spectrum
from orchestrator.errors import BadInput
from orchestrator.model.excitation import Floats

FREQUENCIES = 5
FEWEST_GROUPS = 3
PENALTIES = np.geomspace(1e-5, 100, 8)
FOLDS = 5  # for choosing the penalty
SAME_SIZE = 0.1  # of the rated capacity
# The least spread that each feature is scaled by, so that a constant one does not become amplified noise.
LEAST_SPREAD = np.array([0.01] * 2 * FREQUENCIES + [0.01, 2.0])


@dataclass(frozen=True, eq=False)
class Observation:
    spectrum: Spectrum
    mean_voltage_v: float
    battery_degc: float | None = None
    rated_ah: float = 1.0  # impedance is multiplied by it, so that sizes of one design look alike


@dataclass(frozen=True, eq=False)
class Example:
    """An observation of a battery in a known state. Both states are fractions."""

    observation: Observation
    soc: float
    soh: float
    group: Hashable = None  # examples that share one are left out together; with None, each by itself
    battery: Hashable = None


@dataclass(frozen=True)
class Estimate:
    soc: float
    soh: float
    extrapolated: bool  # the observation is unlike the examples, so the stated errors do not apply
    reason: str = ""  # how it is unlike them


@dataclass(frozen=True)
class Error:
    """Root mean squares, on examples that were left out of the calibration."""

    left_out: float
    guessing_the_mean: float


@dataclass(frozen=True, eq=False)
class _Ridge:
    centre: Floats
    weights: Floats  # penalty, feature, state
    mean: Floats

    def predict(self, features: Floats) -> Floats:
        return np.nan_to_num(features - self.centre) @ self.weights + self.mean


@dataclass(frozen=True, eq=False)
class Estimator:
    soc_error: Error
    soh_error: Error
    batteries: int  # with two or more, the errors are of whole batteries left out; with one, of its groups
    frequency_hz: Floats
    _rated_ah: Floats
    _seen: Floats
    _furthest: float  # that an example lies from the groups other than its own
    _model: _Ridge

    def estimate(self, observation: Observation) -> Estimate:
        features = _features(observation, self.frequency_hz)
        soc, soh = self._model.predict(features)[0]
        reason = self._unlike(observation, features)
        return Estimate(float(soc), float(soh), bool(reason), reason)

    def _unlike(self, observation: Observation, features: Floats) -> str:
        if abs(observation.rated_ah / self._rated_ah - 1).min() > SAME_SIZE:
            return f"no example is of a battery rated near {observation.rated_ah:g} Ah"
        if (np.isnan(features) & ~np.isnan(self._seen[0])).any():
            return "it has no temperature, and the examples do"
        margin = 0.1 * np.ptp(self._seen, axis=0) + LEAST_SPREAD
        if (
            (features < self._seen.min(axis=0) - margin) | (features > self._seen.max(axis=0) + margin)
        ).any():
            return "its impedance, voltage or temperature is outside the range of the examples"
        if _distance(features, self._seen) > self._furthest:
            return "its spectrum has a shape or size that the examples do not have"
        return ""


def calibrate(examples: Sequence[Example]) -> Estimator:
    """The errors come from calibrating again, the choice of penalty too, without each battery in turn.

    With a single battery they come from leaving out each group, and hold for that battery alone.
    """
    groups = _numbered([each if each.group is None else (each.battery, each.group) for each in examples])
    if (count := len(set(groups))) < FEWEST_GROUPS:
        raise BadInput(f"the estimator needs {FEWEST_GROUPS} groups of measurements or more, not {count}")
    batteries = _numbered([each.battery for each in examples])
    if any(len(set(groups[batteries != each])) < 2 for each in set(batteries)):  # too little would be left
        batteries[:] = 0
    bands = [example.observation.spectrum.usable()[0] for example in examples]
    low, high = max(band.min(initial=np.inf) for band in bands), min(band.max(initial=0) for band in bands)
    if low > high:
        raise BadInput("the spectra share no frequencies; calibrate on measurements with the same clocks")
    frequency = np.geomspace(low, high, FREQUENCIES)
    features = np.array([_features(example.observation, frequency) for example in examples])
    if np.isnan(features[:, -1]).any():  # temperature counts only if every example has one
        features[:, -1] = np.nan
    states = np.array([(example.soc, example.soh) for example in examples])
    if not np.isfinite(states).all():
        raise BadInput("every example needs a state of charge and a state of health that are numbers")

    left_out = batteries if batteries.any() else groups
    missed = np.empty((2, *states.shape))
    for out in (left_out == each for each in set(left_out)):
        model = _tuned(features[~out], states[~out], groups[~out])
        missed[:, out] = model.predict(features[out])[0] - states[out], model.mean - states[out]
    soc, soh = (Error(*each) for each in np.sqrt(np.mean(missed**2, axis=1)).T.tolist())
    furthest = max(
        _distance(features[groups == each], features[groups != each]).max() for each in set(groups)
    )
    rated_ah = np.array([each.observation.rated_ah for each in examples])
    model = _tuned(features, states, groups)
    return Estimator(soc, soh, len(set(batteries)), frequency, rated_ah, features, furthest, model)


def _numbered(keys: Sequence[Hashable]) -> NDArray[np.int64]:
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    return np.array([numbers[key] for key in keys], dtype=np.int64)


def _distance(features: Floats, seen: Floats) -> Floats:
    """Mahalanobis's. It is large if the features, each in range, do not go together as those seen do."""
    centre = seen.mean(axis=0)
    others, offset = (np.nan_to_num((each - centre) / LEAST_SPREAD) for each in (seen, features))
    covariance = others.T @ others / len(others) + np.eye(len(centre))
    return np.asarray(np.sqrt((offset * np.linalg.solve(covariance, offset.T).T).sum(axis=-1)))


def _features(observation: Observation, frequency_hz: Floats) -> Floats:
    """Log modulus and phase at each frequency, mean voltage, and temperature (NaN if there is none)."""
    measured_hz, impedance = observation.spectrum.usable()
    if (
        not len(measured_hz)
        or measured_hz[0] > 1.2 * frequency_hz[0]
        or measured_hz[-1] < frequency_hz[-1] / 1.2
    ):
        raise BadInput(
            f"the spectrum must cover {frequency_hz[0]:.3g} to {frequency_hz[-1]:.3g} Hz, as calibrated"
        )
    if not np.isfinite(observation.mean_voltage_v):
        raise BadInput("the estimator needs the mean voltage of each measurement")
    logarithm = np.interp(np.log(frequency_hz), np.log(measured_hz), np.log(impedance * observation.rated_ah))
    degc = np.nan if observation.battery_degc is None else observation.battery_degc
    return np.array([*logarithm.real, *logarithm.imag, observation.mean_voltage_v, degc])


def _ridge(features: Floats, states: Floats) -> _Ridge:
    centre, mean = features.mean(axis=0), states.mean(axis=0)
    spread = np.fmax(features.std(axis=0), LEAST_SPREAD)
    scaled = np.nan_to_num((features - centre) / spread)
    normal = scaled.T @ scaled + len(states) * PENALTIES[:, None, None] * np.eye(len(centre))
    return _Ridge(centre, np.linalg.solve(normal, (scaled.T @ (states - mean))[None]) / spread[:, None], mean)


def _tuned(features: Floats, states: Floats, groups: NDArray[np.int64]) -> _Ridge:
    """Keep, for each state, the penalty that best predicts groups it has not seen."""
    folds = np.unique(groups, return_inverse=True)[1] % FOLDS
    squares = np.zeros((len(PENALTIES), 2))
    for fold in np.unique(folds):
        out = folds == fold
        squares += ((_ridge(features[~out], states[~out]).predict(features[out]) - states[out]) ** 2).sum(
            axis=1
        )
    model = _ridge(features, states)
    return _Ridge(model.centre, model.weights[squares.argmin(axis=0), :, [0, 1]].T[None], model.mean)
