"""Numbers a run's cycles as its campaign does.

If the campaign has a named loop that cycles the battery, each pass of that loop is one cycle, and a
reference test between the passes is none. Otherwise a cycle is a charge and the discharge that follows it.
"""

from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

CYCLE_NAMES = ("cycle", "cycles")
MOST_REFERENCE_DISCHARGES = 8  # a longer series outside a loop is cycling that the loop does not count


class Movement(NamedTuple):
    """What one step did."""

    counters: dict[str, int]
    direction: int  # 1 for a charge, -1 for a discharge, else 0


class CyclePlace(NamedTuple):
    cycle_count: int  # of the cycles begun so far
    inside: bool  # false for a step before, between or after the cycles


def count_cycles(steps: Sequence[Movement]) -> list[CyclePlace]:
    """The place of each step."""
    names = {name: None for step in steps for name in step.counters}
    for name in sorted(names, key=lambda name: name.lower() not in CYCLE_NAMES):
        if _counts_cycles(steps, name):
            return _by_counter(steps, name)
    return _by_direction(steps)


def _passes(steps: Sequence[Movement], name: str) -> list[tuple[bool, list[Movement]]]:
    """The passes of a loop (True), and the stretches of steps between them (False)."""

    def place(step: Movement) -> list[int]:
        """The counts of this loop and of those around it, which come first among the counters."""
        if name not in step.counters:
            return []
        return list(step.counters.values())[: list(step.counters).index(name) + 1]

    return [(bool(counts), list(members)) for counts, members in groupby(steps, place)]


def _discharges(steps: Iterable[Movement]) -> int:
    """Discharges with no charge between them count as one."""
    return sum(way < 0 for way, _ in groupby(step.direction for step in steps if step.direction))


def _counts_cycles(steps: Sequence[Movement], name: str) -> bool:
    passes = _passes(steps, name)
    if any(_discharges(members) > MOST_REFERENCE_DISCHARGES for inside, members in passes if not inside):
        return False
    if name.lower() in CYCLE_NAMES:
        return True
    # Under another name, each pass must hold one cycle at most, and the loop must both charge and discharge.
    inner = [members for inside, members in passes if inside]
    both_ways = sum({1, -1} <= {step.direction for step in members} for members in inner)
    return both_ways >= len(inner) / 2 and all(_discharges(members) <= 1 for members in inner)


def _by_counter(steps: Sequence[Movement], name: str) -> list[CyclePlace]:
    places, count = [], 0
    for inside, members in _passes(steps, name):
        count += inside
        places += [CyclePlace(count, inside)] * len(members)
    return places


def _by_direction(steps: Sequence[Movement]) -> list[CyclePlace]:
    counts, count, discharged = [], 1, False
    for step in steps:
        if step.direction > 0 and discharged:
            count += 1
        if step.direction:
            discharged = step.direction < 0
        counts.append(count)
    return [CyclePlace(each, each < count or discharged) for each in counts]
