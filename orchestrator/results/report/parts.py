"""Pieces that several sections are built from."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from orchestrator.results.report.markup import Html, fold, table
from orchestrator.results.report.plot import BLUE, Series, ramp
from orchestrator.results.report.timeline import thin
from orchestrator.results.tabular import TabulatedResult

T = TypeVar("T")
Key = TypeVar("Key", bound=Hashable)

BUCKETS = 400
MOST_DOTS = 60
OPEN_ROWS = 12


def grouped(items: Iterable[T], key: Callable[[T], Key]) -> dict[Key, list[T]]:
    groups = defaultdict(list)
    for each in items:
        groups[key(each)].append(each)
    return dict(groups)


def curve(name: str, pairs: Any, colour: str = BLUE) -> list[Series]:
    """Dots joined by a line, from pairs of x and y. A pair with a missing value is left out."""
    points = np.array(pairs, dtype=float).reshape(-1, 2)
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        return []
    x, y = thin(points, (points[:, 0].min(), points[:, 0].max()), BUCKETS).T
    dots = Series(name, x, y, colour, "dots" if len(x) <= MOST_DOTS else "specks")
    return [Series(name, x, y, colour), dots]


def named_curves(curves: Mapping[str, Any]) -> list[Series]:
    coloured = zip(curves.items(), ramp(len(curves)), strict=True)
    return [series for (name, pairs), colour in coloured for series in curve(name, pairs, colour)]


def figures(summary: str, tabulated: TabulatedResult) -> Html:
    """A table under a fold, which is open if the table is short."""
    header, rows = tabulated.cells()
    return fold(summary, table(header, rows), opened=len(rows) <= OPEN_ROWS) if rows else Html()
