"""The engine's part in a varying current: playing it poll by poll, and a first look at its capture."""

import math
from bisect import bisect_right

import numpy as np

from orchestrator.model.excitation import Capture, PowerTable, Prbs, Shape, Tabulated
from orchestrator.model.program import Drive
from orchestrator.model.signals import Reading


class Recorder:
    """Builds a Capture from the loop's own polls. It is not in the state: after a gap the phase restarts."""

    def __init__(self, shape: Shape, every_s: float) -> None:
        self._shape, self._every_s = shape, every_s
        self._points: list[tuple[float, float, float, float | None]] = []

    def add(self, time_s: float, reading: Reading) -> None:
        if not self._points or time_s - self._points[-1][0] >= 0.75 * self._every_s:
            self._points.append((time_s, reading.voltage_v, reading.current_a, reading.battery_degc))

    def capture(self) -> Capture | None:
        if len(self._points) < 2:
            return None
        time_s, volts, amps, degc = np.array(self._points, dtype=float).T
        return Capture(self._shape, time_s, volts, amps, None if np.isnan(degc).all() else degc)


def next_edge_s(shape: Shape, time_s: float) -> float:
    """How long until the current next jumps, so that a poll can land there."""
    if isinstance(shape, Prbs):
        return (int(time_s * shape.clock_hz + 1e-6) + 1) / shape.clock_hz - time_s
    if not isinstance(shape, Tabulated | PowerTable):
        return math.inf
    index = bisect_right(shape.times_s, time_s + 1e-6)
    return shape.times_s[index] - time_s if index < len(shape.times_s) else math.inf


def shortfall(capture: Capture, drive: Drive | None, ceiling_v: float | None) -> str:
    """Says so if the current did not follow the shape, and no voltage limit explains that."""
    if drive is None or not len(capture.current_a):
        return ""
    asked, seen = drive.high_a - drive.low_a, float(np.ptp(capture.current_a))
    if seen > 0.3 * asked or (drive.high_a > 0 and ceiling_v and capture.voltage_v.max() > 0.97 * ceiling_v):
        return ""
    return (
        f"the current swung by {seen:.3f} A where {asked:g} A was commanded: check the source and its leads"
    )


def resistance_ohm(capture: Capture) -> float:
    """Volts per ampere once a steady drift is allowed for. Rough, but quick enough for the loop."""
    terms = np.column_stack([capture.current_a, capture.time_s, np.ones(len(capture.time_s))])
    if len(terms) < 8 or not np.isfinite(terms).all() or not np.isfinite(capture.voltage_v).all():
        return math.nan
    return float(np.linalg.lstsq(terms, capture.voltage_v, rcond=None)[0][0])
