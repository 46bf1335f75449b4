"""The parameters of Ceraolo's model that best explain measured discharges."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace

import numpy as np
from scipy.optimize import differential_evolution, least_squares, nnls

from orchestrator.analysis.ceraolo import DischargeLog, Parameters, at_temperature, cell_voltage, terms
from orchestrator.errors import BadInput
from orchestrator.model.excitation import Floats

NAMES = tuple(each.name for each in fields(Parameters))
LAGS_S = (1.0, 7200.0)  # a longer lag only mimics the fall of Em, and predicts other currents worse
A0_RANGE = (-1.0, 20.0)
KC_RANGE = (1.0, 2.0)
GUO_KC = 1.18
# One current shows neither Kc nor I0. These values were chosen on one 17 Ah battery, from C/34 to C/6.
ASSUMED_KC = 1.0
ASSUMED_I0_H = 400.0  # I0 is the charge of the discharge over this time
OTHER_CURRENT = 1.5  # logs whose currents differ by this factor show Kc and I0
SEARCH_ROWS = 2500  # longer logs are thinned for the search, and judged whole

Bounds = dict[str, tuple[float, float]]  # of each parameter that is free


@dataclass(frozen=True)
class Identified:
    parameters: Parameters
    undetermined: tuple[str, ...]  # these fit as well at quite another value, or ran into a bound
    assumed: tuple[str, ...]  # neither fitted nor given


def identify(
    discharges: Sequence[DischargeLog], seed: int = 0, fixed: Mapping[str, float] = {}
) -> Identified:
    """The parameters with the least mean relative error, each discharge counting alike.

    Differential evolution searches C0, τ1 and τ2, and five others follow from those by linear least
    squares. A local polish then moves them all, with Kc and I0 if the currents differ. `fixed` ones are held.
    """
    currents = [d.mean_a[-1] for d in discharges]
    i0_a = max(d.taken_ah[-1] for d in discharges) / ASSUMED_I0_H
    defaults = {"kc": ASSUMED_KC, "i0_a": float(i0_a), "reference_a": float(np.mean(currents))}
    start = Parameters(**{**dict.fromkeys(NAMES, 0.0), **defaults, **fixed})

    least_ah = max(d.taken_ah[-1] / at_temperature(d.degc)[-1] for d in discharges) / fixed.get("kc", 1)
    bounds: Bounds = {"c0_ah": (0.75 * least_ah, 10 * least_ah), "a0": A0_RANGE}
    bounds |= dict.fromkeys(("em0_v", "ke_v_per_k", "r00_ohm", "r10_ohm"), (0, np.inf))
    bounds |= dict.fromkeys(("tau1_s", "tau2_s"), LAGS_S)
    linear_a = 10 * max(currents)  # an I0 this large makes the resistances constant, as Ceraolo has them
    if max(currents) > OTHER_CURRENT * min(currents):
        bounds |= {"kc": KC_RANGE, "i0_a": (i0_a / 10, 3 * linear_a)}
    bounds = {name: bounds[name] for name in NAMES if name in bounds and name not in fixed}

    thinned = [_thinned(discharge) for discharge in discharges]
    weight = np.concatenate([np.full(len(d.time_s), 1 / len(d.time_s) / len(thinned)) for d in thinned])
    starts = [start]
    if published := {name: value for name, value in (("kc", GUO_KC), ("i0_a", linear_a)) if name in bounds}:
        starts.append(replace(start, **published))
    searched = min(
        (_searched(each, bounds, thinned, weight, seed) for each in starts), key=lambda each: each[0]
    )
    best, undetermined = _polished(searched[1], bounds, thinned, weight)
    assumed = tuple(name for name in ("kc", "i0_a") if name not in bounds and name not in fixed)
    return Identified(best, undetermined, assumed)


def check_fixed(fixed: Mapping[str, float]) -> None:
    for name, value in fixed.items():
        if name not in NAMES:
            raise BadInput(f"{name} cannot be held: the model's parameters are {', '.join(NAMES)}")
        least = {"a0": A0_RANGE[0], "kc": KC_RANGE[0], "ke_v_per_k": 0, "r00_ohm": 0, "r10_ohm": 0}.get(
            name, 1e-9
        )
        if not least <= value <= 1e9:
            raise BadInput(f"{name} cannot be held at {value:g}: give a value from {least:g} to 1e9")


def _thinned(discharge: DischargeLog) -> DischargeLog:
    rows = np.arange(len(discharge.time_s))
    switch = np.diff(discharge.current_a != 0)
    beside = np.append(switch, True) | np.append(True, switch)
    return discharge.rows(rows[(rows % (1 + len(rows) // SEARCH_ROWS) == 0) | beside])


def _searched(
    start: Parameters, bounds: Bounds, discharges: Sequence[DischargeLog], weight: Floats, seed: int
) -> tuple[float, Parameters]:
    """The least error with the Kc and I0 of `start`, and the parameters that give it."""
    names = [name for name in ("c0_ah", "tau1_s", "tau2_s") if name in bounds]
    measured = np.concatenate([d.cell_v for d in discharges])
    known, directions = _linear_part(start, bounds)

    def solved(genes: Floats) -> tuple[float, Parameters]:
        p = replace(start, **dict(zip(names, np.exp(genes).tolist(), strict=True)))
        columns = np.vstack([terms(p, d) for d in discharges]) / measured[:, None]
        linear, root = known, np.sqrt(weight)
        if directions.size:
            amounts = nnls(columns @ directions * root[:, None], (1 - columns @ known) * root, maxiter=200)[0]
            linear = known + directions @ amounts
        em0, ke, r00, r00_a0, r10 = linear.tolist()
        a0 = r00_a0 / r00 if r00 and "a0" in bounds else p.a0
        best = replace(p, em0_v=em0, ke_v_per_k=ke, a0=a0, r00_ohm=r00, r10_ohm=r10)
        return float(weight @ np.abs(columns @ linear - 1)), best

    def error(genes: Floats) -> float:
        return solved(genes)[0]

    if not names:
        return solved(np.empty(0))
    ranges = np.log([bounds[name] for name in names]).tolist()
    search = differential_evolution(
        error, ranges, strategy="rand1bin", maxiter=80, tol=1e-3, polish=False, rng=seed
    )
    return solved(search.x)


def _linear_part(p: Parameters, free: Bounds) -> tuple[Floats, Floats]:
    """Em0, KE, R00, R00·A0 and R10 are the first result plus non-negative amounts of the second's columns."""
    em0, ke, r00, r00_a0, r10 = np.eye(5)
    a0_ends = A0_RANGE if "a0" in free else (p.a0,)
    known = p.em0_v * em0 + p.ke_v_per_k * ke + p.r00_ohm * (r00 + a0_ends[0] * r00_a0) + p.r10_ohm * r10
    directions = [
        each for name, each in (("em0_v", em0), ("ke_v_per_k", ke), ("r10_ohm", r10)) if name in free
    ]
    if "r00_ohm" in free:  # one resistance for each end of A0's range, so that A0 stays inside it
        directions += [r00 + a0 * r00_a0 for a0 in a0_ends]
    elif "a0" in free:
        directions.append(r00_a0)
    return known, np.array(directions).T


def _polished(
    start: Parameters, bounds: Bounds, discharges: Sequence[DischargeLog], weight: Floats
) -> tuple[Parameters, tuple[str, ...]]:
    """The nearest minimum, and the parameters that it leaves undetermined."""
    if not bounds:
        return start, ()
    ohm = 0.1 / max(d.current_a.max() for d in discharges)
    sizes = asdict(replace(start, em0_v=2, ke_v_per_k=1e-3, a0=1, r00_ohm=ohm, r10_ohm=ohm))
    scale = np.array([sizes[name] for name in bounds])
    low, high = np.array(list(bounds.values())).T / scale

    def parameters(x: Floats) -> Parameters:
        return replace(start, **dict(zip(bounds, (x * scale).tolist(), strict=True)))

    def errors(x: Floats) -> Floats:
        p = parameters(x)
        relative = np.concatenate([cell_voltage(p, d) / d.cell_v - 1 for d in discharges])
        return np.asarray(relative * weight / weight.mean())

    first = (np.array([getattr(start, name) for name in bounds]) / scale).clip(low, high)
    # Beyond f_scale this loss is the absolute error, which is the measure reported.
    x = least_squares(errors, first, bounds=(low, high), loss="soft_l1", f_scale=1e-4, max_nfev=300).x
    residual = errors(x)
    slopes = np.column_stack([(errors(x + nudge) - residual) / 1e-6 for nudge in 1e-6 * np.eye(len(x))])
    variance = np.linalg.inv(slopes.T @ slopes + 1e-12 * np.eye(len(x))).diagonal() * np.mean(residual**2)
    vague = (np.abs(variance) > (x / 2) ** 2) | (np.minimum(x - low, high - x) < 0.02 * np.abs(x))
    return parameters(x), tuple(name for name, is_vague in zip(bounds, vague, strict=True) if is_vague)
