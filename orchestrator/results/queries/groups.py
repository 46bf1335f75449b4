"""Divides a run's steps into groups: the passes of the loop that holds its checks and measurements."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from orchestrator.results.queries.history import StepRecord
from orchestrator.results.queries.measurements import StoredMeasurement

Counters = dict[str, int]


@dataclass(frozen=True)
class GroupPass:
    counters: Counters
    steps: list[StepRecord]
    measured: dict[str, list[StoredMeasurement]]  # by label


def split(steps: Sequence[StepRecord], measured: Mapping[int, StoredMeasurement]) -> list[GroupPass]:
    """With no named loop, a group ends before a check or measurement comes again."""
    marks = [each for each in steps if each.capacity_ah is not None or each.step in measured]
    levels = _outermost(marks) or _outermost(steps)
    groups: list[tuple[Counters, list[StepRecord]]] = []
    seen: dict[object, int] = {}  # each check and measurement of this group, with the group's length after it
    for step in steps:
        level = next((names for names in levels if names <= step.counters.keys()), frozenset())
        counters = {name: count for name, count in step.counters.items() if name in level}
        mark: object = None
        if step.capacity_ah is not None:
            mark = "capacity"
        elif step.step in measured:
            mark = (step.kind, step.label, measured[step.step].mode, *step.counters.items())
        if not groups or counters != groups[-1][0]:
            groups.append((counters, []))
            seen = {}
        elif mark in seen and not counters:
            earlier, end = groups[-1][1], max(seen.values())
            groups.append((counters, earlier[end:]))
            del earlier[end:]
            seen = {}
        groups[-1][1].append(step)
        if mark:
            seen[mark] = len(groups[-1][1])
    marked = {each.step for each in marks}
    return [
        GroupPass(counters, members, _by_label(counters, members, measured))
        for counters, members in groups
        if counters or len(groups) == 1 or any(each.step in marked for each in members)
    ]


def _outermost(steps: Sequence[StepRecord]) -> list[frozenset[str]]:
    """The sets of counters that these steps have, without those of loops inside the others."""
    named = {frozenset(each.counters) for each in steps if each.counters}
    return sorted((names for names in named if not any(other < names for other in named)), key=sorted)


def _by_label(
    counters: Counters, steps: Sequence[StepRecord], measured: Mapping[int, StoredMeasurement]
) -> dict[str, list[StoredMeasurement]]:
    """A label is made unique by the counters of inner loops, and then by a number."""
    labelled: dict[str, list[StoredMeasurement]] = {}
    times = Counter[tuple[str, str, str]]()
    for step in steps:
        if found := measured.get(step.step):
            inner = (f"{name}={count}" for name, count in step.counters.items() if name not in counters)
            label = " ".join((step.label or step.kind, *inner))
            times[key := (label, found.kind, found.mode)] += 1
            labelled.setdefault(label + f" #{times[key]}" * (times[key] > 1), []).append(found)
    return labelled
