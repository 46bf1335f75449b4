"""Pulse tests: what the voltage does when a steady current stops."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orchestrator.analysis.spectrum import Measurement
from orchestrator.model.excitation import Capture, Floats, Tabulated

RECOVERY_S = 5.0  # between V1 and V2 of the two-pulse test
FIRST_READINGS = 10
INSTANT_S = 1e-3  # no battery's Cs has moved yet


@dataclass(frozen=True, eq=False)
class Release:
    """The end of the last pulse, and the recovery after it."""

    step_a: float  # the change in current
    pulse_s: float
    loaded_v: float
    time_s: Floats  # since the current stopped
    voltage_v: Floats
    flags: tuple[str, ...]


def measure_pulse(captures: Sequence[Capture]) -> Measurement:
    """The instant step gives Ri, the slow recovery Rt, and its time constant Rt·Cs.

    Whatever settles before the first reading cannot be told from Ri, and may leave no trace.
    """
    release = _release(captures)
    if isinstance(release, str):
        return Measurement("pulse", flags=(release,))
    time, rise_ohm = release.time_s, (release.voltage_v - release.loaded_v) / release.step_a
    values = {"mean_voltage_v": float(release.voltage_v[-1])}
    tau_s, settled_ohm, slow_ohm, scatter_ohm = _exponential(time, rise_ohm)
    seen = slow_ohm * np.exp(-time[0] / tau_s) > 4 * scatter_ohm
    if not (seen and time[0] / 3 < tau_s < 2 * time[-1] and slow_ohm < settled_ohm):
        # The recovery is too quick, slow or faint to follow back to its start: only the first step is known.
        return Measurement("pulse", None, values | {"ri_ohm": rise_ohm[0]}, (*release.flags, "unresolved"))
    rt_ohm = slow_ohm / -np.expm1(-release.pulse_s / tau_s)  # a short pulse does not fill Cs
    values |= {"ri_ohm": settled_ohm - slow_ohm, "rt_ohm": rt_ohm, "cs_f": tau_s / rt_ohm}
    # A quicker recovery than the fitted one shows only in the first readings, and the rest of it is in Ri.
    misfit = rise_ohm - settled_ohm + slow_ohm * np.exp(-time / tau_s)
    noise_ohm = max(np.diff(misfit[len(time) // 2 :]).std() / np.sqrt(2), 1e-4 * settled_ohm)
    if abs(misfit[:FIRST_READINGS]).max() > 4 * noise_ohm:
        return Measurement("pulse", None, values, (*release.flags, "unresolved"))
    late = ("ri_upper_bound",) if time[0] > INSTANT_S else ()
    return Measurement("pulse", None, values, release.flags + late)


def measure_two_pulse(captures: Sequence[Capture]) -> Measurement:
    """V1 at the end of the test pulse, V2 after five seconds of recovery."""
    release = _release(captures)
    if isinstance(release, str):
        return Measurement("pulse", flags=(release,))
    if release.time_s[-1] < 0.95 * RECOVERY_S:
        return Measurement("pulse", None, {"v1_v": release.loaded_v}, (*release.flags, "cut_short"))
    v1, v2 = release.loaded_v, float(np.interp(RECOVERY_S, release.time_s, release.voltage_v))
    return Measurement("pulse", None, {"v1_v": v1, "v2_v": v2, "difference_v": v2 - v1}, release.flags)


def _release(captures: Sequence[Capture]) -> Release | str:
    """The release, or the flag that says why there is none."""
    if not captures or not isinstance(shape := captures[-1].shape, Tabulated) or not any(shape.currents_a):
        return "no_signal"
    time, voltage, current = captures[-1].time_s, captures[-1].voltage_v, captures[-1].current_a
    pulse = np.flatnonzero(shape.currents_a)[-1]
    asked_a, begins_s = shape.currents_a[pulse], shape.times_s[pulse]
    ends_s = (*shape.times_s, np.inf)[pulse + 1]
    if np.count_nonzero(time > ends_s) < 5:
        return "cut_short"
    loaded = np.flatnonzero((current / asked_a > 0.1) & (time > begins_s))
    if not len(loaded) or np.ptp(voltage) == 0:
        return "no_signal"
    first, last = loaded[0], loaded[-1]
    if len(time) - last < 5:
        return "cut_short"
    step_a = current[last + 1 :].mean() - current[loaded[-5:]].mean()
    weak = current[last] / asked_a < 0.95
    # An ammeter that refreshes slowly shows the current for longer than it flowed, and the voltage says so.
    due = min(int(np.searchsorted(time, ends_s - 1e-3)), last)
    last = due + int(np.argmax(np.diff(voltage[due : last + 2]) / step_a))
    # A level is written just after a poll, so each edge lies at the last sample that does not show it.
    pulse_s = time[last] - time[max(first - 1, 0)]
    weak |= pulse_s < 0.8 * (ends_s - begins_s)
    after = np.s_[last + 1 :]
    flags = ("clipped",) if weak else ()
    return Release(step_a, pulse_s, voltage[last], time[after] - time[last], voltage[after], flags)


def _exponential(time_s: Floats, rise: Floats) -> tuple[float, float, float, float]:
    """τ, a, b and the rms residual of rise = a − b·exp(−t/τ), by narrowing a search over τ."""
    low, high = time_s[0] / 5, time_s[-1] * 5
    for _ in range(4):
        taus = np.geomspace(low, high, 25)
        decay = np.exp(-time_s / taus[:, None])
        centred = decay - decay.mean(axis=1, keepdims=True)
        slope = centred @ rise / (centred**2).sum(axis=1)
        scatter = (rise - slope[:, None] * centred).std(axis=1)
        best = int(np.argmin(scatter))
        low, high = taus[max(best - 1, 0)], taus[min(best + 1, 24)]
    return taus[best], rise.mean() - slope[best] * decay[best].mean(), -slope[best], scatter[best]
