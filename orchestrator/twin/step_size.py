"""An adaptive step for the physics: long while a battery changes slowly, and short after any change."""

from typing import NamedTuple

from orchestrator.twin.cell import Cell

LONGEST_S, GROWTH = 600.0, 2.0
# The most that one step should change each of these.
VOLTAGE_SHARE, CURRENT_SHARE, SOC, BATTERY_K, AIR_K = 0.004, 0.025, 0.02, 0.5, 1.0
SMALL_CURRENT_C = 1e-3  # under this, a change of current is judged against this


class _Observation(NamedTuple):
    time_s: float
    voltage_v: float
    current_a: float
    soc: float
    battery_degc: float
    air_degc: float


class StepSize:
    def __init__(self, cell: Cell, capacity_ah: float) -> None:
        self._cell, self._small_a = cell, SMALL_CURRENT_C * capacity_ah
        self._before: _Observation | None = None
        self._step_s = 0.0

    def next_s(self, now_s: float, shortest_s: float) -> float:
        """How long the step that begins now may be, judged by what has changed since the last began."""
        cell, before = self._cell, self._before
        now = _Observation(now_s, cell.voltage_v, cell.current_a, cell.soc, cell.degc, cell.chamber.degc)
        allowed_s = 0.0
        if before is not None:
            change = max(  # as a share of the most that one step should bring
                abs(now.voltage_v - before.voltage_v) / (VOLTAGE_SHARE * abs(now.voltage_v) + 1e-9),
                abs(now.current_a - before.current_a)
                / (CURRENT_SHARE * max(abs(now.current_a), self._small_a)),
                abs(now.soc - before.soc) / SOC,
                abs(now.battery_degc - before.battery_degc) / BATTERY_K,
                abs(now.air_degc - before.air_degc) / AIR_K,
                1e-9,
            )
            allowed_s = min((now_s - before.time_s) / change, GROWTH * self._step_s, LONGEST_S)
        self._before, self._step_s = now, max(allowed_s, shortest_s)
        return self._step_s
