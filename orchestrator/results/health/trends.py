"""One measurement followed from group to group, and the onset of failure in it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

from orchestrator.analysis.onset import onset
from orchestrator.results.queries.groups import GroupPass
from orchestrator.results.queries.measurements import StoredMeasurement

REFERENCE_SOC = 0.85  # where the three modes agree, and the published aging table was taken
CIRCUITS = ("inner-branch", "R0-CPE0")
PULSE_PARAMETERS = {"ri_ohm": "Ri", "rt_ohm": "Rt", "cs_f": "Cs", "resistance_ohm": "Resistance"}
# Further from the groups before, a change says more about the charge or the heat than about age.
SAME_SOC = 0.1
SAME_K = 8.0


@dataclass(frozen=True)
class TrendPoint:
    group_count: int
    counters: dict[str, int]
    step: int
    parameters: dict[str, float]  # only those that the data determines


@dataclass(frozen=True)
class Trend:
    label: str
    mode: str
    points: tuple[TrendPoint, ...]


@dataclass(frozen=True)
class TrendOnset:
    group_count: int
    counters: dict[str, int]
    step: int
    reason: str


def reference_trend(groups: Sequence[GroupPass]) -> Trend | None:
    """Of the measurements that the groups repeat, the one nearest 85 % charge, and bipolar by choice."""
    series: dict[tuple[str, str, str], list[tuple[int, StoredMeasurement]]] = defaultdict(list)
    for number, group in enumerate(groups, 1):
        for label, found in group.measured.items():
            for each in found:
                key = (label, each.mode, each.kind)
                if each.sound and _parameters(each) and _alike(each, [m for _, m in series[key]]):
                    series[key].append((number, each))
    if not series:
        return None
    longest = max(map(len, series.values()))

    def rank(key: tuple[str, str, str]) -> tuple[bool, float, bool]:
        distance = round(abs(series[key][0][1].soc - REFERENCE_SOC) / SAME_SOC)
        return len(series[key]) < longest / 2, distance, key[1] != "bipolar"

    label, mode, _ = best = min(series, key=rank)
    points = (TrendPoint(n, groups[n - 1].counters, each.step, _parameters(each)) for n, each in series[best])
    return Trend(label, mode, tuple(points))


def find_onset(trend: Trend | None) -> TrendOnset | None:
    if trend is None or (found := onset([each.parameters for each in trend.points])) is None:
        return None
    point = trend.points[found.index]
    reason = f"{found.reason} ({trend.label}, {trend.mode})"
    return TrendOnset(point.group_count, point.counters, point.step, reason)


def _parameters(measured: StoredMeasurement) -> dict[str, float]:
    found = {name: measured.values[key] for key, name in PULSE_PARAMETERS.items() if key in measured.values}
    if fitted := next((measured.fits[name] for name in CIRCUITS if name in measured.fits), None):
        found |= fitted.determined
    return found


def _alike(measured: StoredMeasurement, earlier: Sequence[StoredMeasurement]) -> bool:
    if not earlier:
        return True
    degc = [each.values["battery_degc"] for each in earlier if "battery_degc" in each.values]
    drift_k = measured.values.get("battery_degc", median(degc)) - median(degc) if degc else 0.0
    return abs(measured.soc - median(each.soc for each in earlier)) < SAME_SOC and abs(drift_k) < SAME_K
