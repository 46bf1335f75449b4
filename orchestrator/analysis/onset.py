"""The onset of failure: where a quantity breaks away from its own past, and stays away.

It can do so by a jump between two measurements, or by a bend after which it grows much faster than before.
Both are judged on logarithms and against medians, so that units and earlier outliers do not matter.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from orchestrator.analysis.quantities import MODEL_FREE, POLARIZATION, worsens
from orchestrator.model.excitation import Floats

RECENT = 5  # measurements, whose median is the present level
FEWEST_BEFORE_JUMP = 3
SMALLEST_JUMP = math.log(1.5)
FEWEST_BEFORE_BEND = 4
SMALLEST_BEND = math.log(1.1)
MAY_BEND = {*MODEL_FREE, "Ri"}  # the other parameters of a fit trade with one another
BEND_WITHIN = 1 / 3  # of the life so far
MAD_TO_SIGMA = 1.4826


@dataclass(frozen=True)
class Onset:
    index: int  # into the measurements, from 0
    reason: str
    confirmed: bool  # false while only the latest measurement shows it


@dataclass(frozen=True)
class _Break:
    """Positions are in one quantity's own series."""

    began: int
    seen: int
    back_below: float  # the logarithm under which the quantity has come back
    reason: str


def onset(
    measurements: Sequence[Mapping[str, float]],
    ages: Sequence[float] | None = None,
    believed: Callable[[int, str], bool] = lambda index, name: True,
) -> Onset | None:
    """The first break that has not been undone. Each measurement is judged against earlier ones alone.

    Give quantities by name, all measured in one mode at one state of charge. `ages` must rise; without it
    the measurements are evenly spaced. `believed` can veto a break of one quantity at one index.
    """
    age = np.arange(len(measurements), dtype=float) if ages is None else np.asarray(ages, dtype=float)
    found: list[tuple[int, bool, Onset]] = []
    for name in filter(worsens, dict.fromkeys(name for each in measurements for name in each)):
        at = [index for index, each in enumerate(measurements) if 0 < each.get(name, 0) < math.inf]
        logs = worsens(name) * np.log([measurements[index][name] for index in at])
        for each in _breaks(name, age[at], logs):
            seen, later = at[each.seen], logs[each.seen + 1 :]
            stands = _stays(later, each.back_below) if len(later) else seen == len(measurements) - 1
            if stands and believed(seen, name):
                found.append(
                    (seen, each.began < each.seen, Onset(at[each.began], each.reason, len(later) > 0))
                )
                break
    if not found:
        return None
    # Of those seen first, a jump says more exactly than a bend when the failure began.
    earliest = min(each[:2] for each in found)
    first = [each for seen, gradual, each in found if (seen, gradual) == earliest]
    return Onset(
        min(each.index for each in first), "; ".join(each.reason for each in first), first[0].confirmed
    )


def _breaks(name: str, age: Floats, logs: Floats) -> Iterator[_Break]:
    """In the order in which they were seen. `logs` is signed so that it rises as the battery gets worse."""
    for count in range(FEWEST_BEFORE_JUMP + 1, len(logs) + 1):
        if jump := _jump(name, age[:count], logs[:count]):
            yield jump
        elif name in MAY_BEND and (bend := _bend(name, age[:count], logs[:count])):
            yield bend


def _stays(later: Floats, back_below: float) -> bool:
    """A break is undone if the very next value is back, or any two in a row."""
    back = later < back_below
    return not (back[0] or (back[1:] & back[:-1]).any())


def _jump(name: str, age: Floats, logs: Floats) -> _Break | None:
    """Whether the last value is far above the line of those before it."""
    last = len(logs) - 1
    recent = np.median(logs[:last][-RECENT:])
    if logs[last] - recent <= SMALLEST_JUMP:
        return None
    line = _line(age, logs, last)
    threshold = max(SMALLEST_JUMP, _beyond_scatter(np.diff(logs[:last])) / math.sqrt(2))
    if logs[last] - line[last] <= threshold:
        return None
    verb, ratio = "rose" if worsens(name) > 0 else "fell", math.exp(worsens(name) * (logs[last] - recent))
    reason = f"{_called(name)} {verb} to {ratio:.0%} of its recent level"
    return _Break(last, last, line[last] + threshold / 2, reason)


def _bend(name: str, age: Floats, logs: Floats) -> _Break | None:
    """Whether the last third of the life has carried the quantity well above the line of the first two."""
    count = int(np.searchsorted(age, age[-1] - BEND_WITHIN * (age[-1] - age[0]), side="right"))
    if count < FEWEST_BEFORE_BEND or logs[-1] - logs.min() <= SMALLEST_BEND:
        return None
    line = _line(age, logs, count)
    excess, expected_rise = logs - line, line[-1] - line[count - 1]
    about_line = _beyond_scatter((logs - _slope(age, logs, count) * age)[:count])
    # A line through few values can lie close to them by chance, so the steps between values count too.
    threshold = max(SMALLEST_BEND, about_line, _beyond_scatter(np.diff(logs[:-1])))
    if excess[-1] <= max(threshold, expected_rise):  # so it has grown at least twice as fast as before
        return None
    # Every quantity but the polarization includes the leads, which step when a terminal is clamped again.
    if name != POLARIZATION and excess[-1] - np.diff(excess[max(count - RECENT, 0) :]).max() < threshold / 2:
        return None
    began = 1 + int(np.flatnonzero(excess < threshold / 3).max(initial=0))
    reason = f"{_called(name)} rose {math.expm1(excess[-1]):.0%} above its earlier trend"
    return _Break(began, len(logs) - 1, line[-1] + 0.75 * threshold, reason)


def _line(age: Floats, logs: Floats, count: int) -> Floats:
    """The trend of the first `count` values, at every age. It never falls: an improvement may simply end."""
    rise = max(_slope(age, logs, count), 0.0) * age
    return np.asarray(rise + np.median((logs - rise)[:count][-RECENT:]))


def _slope(age: Floats, logs: Floats, count: int) -> float:
    """The median slope between values that lie half of the first `count` apart."""
    later, earlier = np.s_[count // 2 : count], np.s_[: count - count // 2]
    return float(np.median((logs[later] - logs[earlier]) / (age[later] - age[earlier])))


def _beyond_scatter(values: Floats) -> float:
    """Four standard deviations, and more when they are judged from few values."""
    sigma = MAD_TO_SIGMA * np.median(abs(values - np.median(values)))
    return float((4 + 8 / len(values)) * sigma)


def _called(name: str) -> str:
    return f"the {MODEL_FREE[name].caption}" if name in MODEL_FREE else name
