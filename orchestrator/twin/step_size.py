"""An adaptive step for the physics: long while a battery changes slowly, and short after any change."""

from math import nan

from orchestrator.twin.cell import Cell

LONGEST_S, GROWTH = 600.0, 2.0
# The most that one step should change each of these.
VOLTAGE_SHARE, CURRENT_SHARE, SOC, BATTERY_K, AIR_K = 0.004, 0.025, 0.02, 0.5, 1.0
SMALL_CURRENT_C = 1e-3  # under this, a change of current is judged against this


class StepSize:
    def __init__(self, cell: Cell, capacity_ah: float) -> None:
        self._cell, self._small_a = cell, SMALL_CURRENT_C * capacity_ah
        self._before = (nan,) * 6
        self._step_s = 0.0

    def next_s(self, now_s: float, shortest_s: float) -> float:
        """How long the step that begins now may be, judged by what has changed since the last began."""
        cell = self._cell
        was_s, was_v, was_a, was_soc, was_degc, was_air = self._before
        self._before = now_s, cell.voltage_v, cell.current_a, cell.soc, cell.degc, cell.chamber.degc
        _, volts, amps, soc, degc, air = self._before
        change = max(  # as a share of the most that one step should bring
            abs(volts - was_v) / (VOLTAGE_SHARE * abs(volts) + 1e-9),
            abs(amps - was_a) / (CURRENT_SHARE * (abs(amps) if abs(amps) > self._small_a else self._small_a)),
            abs(soc - was_soc) / SOC,
            abs(degc - was_degc) / BATTERY_K,
            abs(air - was_air) / AIR_K,
            1e-9,
        )
        allowed_s = min((now_s - was_s) / change, GROWTH * self._step_s, LONGEST_S)  # NaN at first
        self._step_s = allowed_s if allowed_s > shortest_s else shortest_s
        return self._step_s
