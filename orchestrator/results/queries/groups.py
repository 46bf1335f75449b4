"""Divides a run's steps into groups: the passes of the loop that holds its checks and measurements."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

from orchestrator.results.queries.history import StepRecord
from orchestrator.results.queries.measurements import StoredMeasurement

Counters = dict[str, int]


@dataclass(frozen=True)
class GroupPass:
    counters: Counters
    steps: list[StepRecord]
    measured: dict[str, list[StoredMeasurement]]  # by label


def split(steps: Sequence[StepRecord], measured: Mapping[int, StoredMeasurement]) -> list[GroupPass]:
    """Outside a named loop, a group ends before a check or measurement comes again."""
    tests = [each for each in steps if _test_name(each, measured)]
    levels = _outermost(tests) or _outermost(steps)

    def group_counters(step: StepRecord) -> Counters:
        level = next((names for names in levels if names <= step.counters.keys()), frozenset())
        return {name: count for name, count in step.counters.items() if name in level}

    groups: list[tuple[Counters, list[StepRecord]]] = []
    for counters, alike in groupby(steps, group_counters):
        members = list(alike)
        parts = [members] if counters else _split_at_repeats(members, measured)
        groups += [(counters, part) for part in parts]
    return [
        GroupPass(counters, members, _by_label(counters, members, measured))
        for counters, members in groups
        if counters or len(groups) == 1 or any(_test_name(each, measured) for each in members)
    ]


def _test_name(step: StepRecord, measured: Mapping[int, StoredMeasurement]) -> Hashable:
    """What a check or measurement has in common with its repeats. None for any other step."""
    if step.capacity_ah is not None:
        return "capacity"
    if step.step in measured:
        return (step.kind, step.label, measured[step.step].mode, *step.counters.items())
    return None


def _split_at_repeats(
    steps: Iterable[StepRecord], measured: Mapping[int, StoredMeasurement]
) -> list[list[StepRecord]]:
    """The steps that lead up to a repeated test belong to the new group."""
    groups: list[list[StepRecord]] = [[]]
    since_test: list[StepRecord] = []
    seen: set[Hashable] = set()
    for step in steps:
        since_test.append(step)
        if name := _test_name(step, measured):
            if name in seen:
                groups.append([])
                seen.clear()
            seen.add(name)
            groups[-1] += since_test
            since_test = []
    groups[-1] += since_test
    return groups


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
            if times[key] > 1:
                label += f" #{times[key]}"
            labelled.setdefault(label, []).append(found)
    return labelled
