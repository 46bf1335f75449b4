"""The onset of failure: the first group at which a fitted parameter breaks away from its own past."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean, median

FEWEST_EARLIER = 3
RECENT = 5
SMALLEST_FACTOR = 1.5


@dataclass(frozen=True)
class Onset:
    index: int  # into the groups, from 0
    reason: str


def onset(groups: Sequence[Mapping[str, float]]) -> Onset | None:
    """Each group is judged against earlier ones alone, so later groups never change a verdict.

    Give each group's determined parameters, all measured in one mode at one state of charge.
    """
    past: dict[str, list[float]] = {}
    for index, group in enumerate(groups):
        reasons = []
        for name, value in group.items():
            if (direction := _worse(name)) and 0 < value < math.inf:
                earlier = past.setdefault(name, [])
                if len(earlier) >= FEWEST_EARLIER:
                    usual = median(earlier[-RECENT:])
                    if direction * math.log(value / usual) > _threshold(earlier):
                        verb = "rose" if direction > 0 else "fell"
                        reasons.append(f"{name} {verb} to {value / usual:.0%} of its recent level")
                earlier.append(value)
        if reasons:
            return Onset(index, "; ".join(reasons))
    return None


def _worse(name: str) -> int:
    """Resistances rise with age, and capacitances fall. Rd, the leak, and a CPE's exponent say nothing."""
    if name == "Rd" or (name.startswith("CPE") and name.endswith("_1")):
        return 0
    return {"R": 1, "C": -1}.get(name[:1], 0)


def _threshold(earlier: Sequence[float]) -> float:
    """In log units. A scatter judged from few groups is trusted less."""
    changes = [math.log(after / before) for before, after in pairwise(earlier)]
    trend = fmean(changes)
    scatter = math.sqrt(sum((change - trend) ** 2 for change in changes) / (2 * (len(changes) - 1)))
    return max(math.log(SMALLEST_FACTOR), (4 + 8 / len(changes)) * scatter)
