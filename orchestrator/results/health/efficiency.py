"""Charge out over charge in, which measures losses only if the battery ends at the depth where it began."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

from orchestrator.results.health.discharges import FULL_SOC, same_rate
from orchestrator.results.queries.history import StepRecord
from orchestrator.results.queries.run_data import RunData

SAME_END_VOLTAGE = 0.03  # as a share
MOST_EFFICIENT = 1.05  # more than a meter's error explains, so the battery ended deeper than it began
SAME_DEPTH = 0.01  # as a share of the charge that was taken out


@dataclass(frozen=True)
class Efficiency:
    coulombic: float | None = None
    energy: float | None = None


class EfficiencyJudge:
    """Gives the efficiency of any stretch of one run's steps."""

    def __init__(self, data: RunData) -> None:
        self._data = data
        self._moves = [each for each in data.ended if each.direction]
        self._numbers = [each.step for each in self._moves]
        self._depths_ah = _depths_below_full(self._moves)

    def over(self, steps: Sequence[StepRecord]) -> Efficiency:
        before = bisect_left(self._numbers, steps[0].step) - 1
        last = bisect_right(self._numbers, steps[-1].step) - 1
        if before < 0 or not all(each.valid for each in self._moves[before : last + 1]):
            return Efficiency()
        if not {1, -1} <= {each.direction for each in steps}:
            return Efficiency()
        out_ah, in_ah = sum(each.discharge_ah for each in steps), sum(each.charge_ah for each in steps)
        if out_ah > MOST_EFFICIENT * in_ah or not self._same_depth(before, last, out_ah):
            return Efficiency()
        out_wh, in_wh = sum(each.discharge_wh for each in steps), sum(each.charge_wh for each in steps)
        return Efficiency(out_ah / in_ah, out_wh / in_wh if in_wh else None)

    def _same_depth(self, first: int, second: int, out_ah: float) -> bool:
        """Whether two of the moves left the battery equally empty, or equally far from full."""
        one, other = self._moves[first], self._moves[second]
        if one.emptied and other.emptied:
            one_v, other_v = (self._data.end_of(each.step).voltage_v for each in (one, other))
            same_voltage = abs(one_v - other_v) <= SAME_END_VOLTAGE * abs(one_v)
            return same_voltage and same_rate(one.current_a, other.current_a)
        one_ah, other_ah = self._depths_ah[first], self._depths_ah[second]
        return one_ah is not None and other_ah is not None and abs(one_ah - other_ah) <= SAME_DEPTH * out_ah


def _depths_below_full(moves: Sequence[StepRecord]) -> list[float | None]:
    """The Ah taken out since a full charge, after each move. None unless the last charge was full."""
    depths: list[float | None] = []
    depth_ah = None
    for each in moves:
        if each.direction > 0:
            depth_ah = 0.0 if each.end_soc >= FULL_SOC else None
        elif depth_ah is not None:
            depth_ah += each.discharge_ah - each.charge_ah
        depths.append(depth_ah)
    return depths
