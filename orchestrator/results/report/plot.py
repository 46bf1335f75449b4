"""Plots as inline SVG.

The data is stretched to fill its frame, while text, strokes and dots keep their size in pixels. So one
drawing reads well on a phone, on a desk and on paper, with no script.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from orchestrator.model.excitation import Floats
from orchestrator.results.report.axes import Axis, equal, fitted, logarithmic
from orchestrator.results.report.markup import Html, join, tag

GRID = 4000  # points are rounded to this many places along each axis
# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072b2", "#d55e00", "#009e73", "#e69f00"
INK, GREY = "#17212b", "#5b6672"
# Points of viridis (van der Walt and Smith), whose lightness alone gives the order.
RAMP = np.array([(68, 1, 84), (59, 82, 139), (33, 145, 140), (94, 201, 98), (200, 215, 32)])

Style = Literal["line", "dashed", "dots", "specks", "band"]


@dataclass(frozen=True)
class Series:
    """A value that is not finite breaks the line. A band's points go round its outline."""

    name: str  # for the legend, which leaves out an empty one
    x: ArrayLike
    y: ArrayLike
    colour: str = BLUE
    style: Style = "line"


@dataclass(frozen=True)
class Mark:
    """A level across the plot, or a moment or period up it."""

    name: str
    axis: Literal["x", "y"]
    at: float
    colour: str = GREY
    until: float | None = None


def ramp(count: int) -> list[str]:
    """Colours for things in order, from dark to light."""
    if count <= 3:
        return [BLUE, ORANGE, INK][:count]
    at = np.linspace(0, len(RAMP) - 1, count)
    channels = np.array([np.interp(at, range(len(RAMP)), each) for each in RAMP.T]).round().astype(int)
    return ["#{:02x}{:02x}{:02x}".format(*each) for each in channels.T]


def plot(
    title: str,
    x_label: str,
    series: Sequence[Series],
    marks: Sequence[Mark] = (),
    *,
    scale: Literal["linear", "count", "count-log", "log-x", "log-log", "equal"] = "linear",
    least: float = 0.0,
    span: Sequence[float] = (),
) -> Html:
    """Nothing, if there is no point to draw. `title` names the y axis, which covers at least `least`.

    The x axis takes in `span`, so that plots above each other can share it.
    """
    xs, ys = (np.concatenate([[], *(_floats(getattr(each, name)) for each in series)]) for name in "xy")
    if not (drawn := np.isfinite(xs) & np.isfinite(ys)).any():
        return Html()
    xs = np.concatenate([xs[drawn], span, [each.at for each in marks if each.axis == "x"]])
    ys = np.concatenate([ys[drawn], [each.at for each in marks if each.axis == "y"]])
    if scale == "equal":
        x, y = equal(xs, ys)
    else:
        x = logarithmic(xs) if scale.startswith("log") else fitted(xs, whole=scale.startswith("count"))
        y = logarithmic(ys, least) if scale.endswith("-log") else fitted(ys, least)
    data = tag(
        "svg.data",
        (_mark(each, x, y) for each in marks),
        (
            _path(each.style, each.colour, _outline(x.share(each.x), y.share(each.y), each.style))
            for each in series
        ),
        viewBox=f"0 0 {GRID} {GRID}",
        preserveAspectRatio="none",
    )
    frame = tag(
        "svg.frame" + ".equal" * (scale == "equal"),
        _grid(x, y),
        data,
        tag("text.x", x_label, x="50%", y="100%", dy=34),
        role="img",
        aria_label=f"{title} against {x_label}",
        style=f"--aspect:{(x.high - x.low) / (y.high - y.low):.4f}" if scale == "equal" else None,
    )
    return tag("figure", tag("figcaption", title), tag("div.axes", frame), legend(series, marks))


def legend(series: Sequence[Series], marks: Sequence[Mark] = ()) -> Html:
    keys = {each.name: (each.style, each.colour) for each in series}
    keys |= {each.name: ("dashed" if each.until is None else "band", each.colour) for each in marks}
    keys.pop("", None)
    swatches = {"band": "M0 1H22V11H0z", "dots": "M11 6h0", "specks": "M11 6h0"}
    items = [
        tag("li", tag("svg", _path(style, colour, swatches.get(style, "M1 6H21"))), name)
        for name, (style, colour) in keys.items()
    ]
    return tag("ul.legend", items) if items else Html()


def _floats(values: ArrayLike) -> Floats:
    return np.asarray(values, dtype=float)


def _grid(x: Axis, y: Axis) -> Html:
    parts = []
    for at, label in x.ticks.items():
        place = f"{(at - x.low) / (x.high - x.low):.2%}"
        parts += [tag("line", x1=place, x2=place, y2="100%"), tag("text.x", label, x=place, y="100%", dy=16)]
    for at, label in y.ticks.items():
        place = f"{(y.high - at) / (y.high - y.low):.2%}"
        parts += [tag("line", y1=place, y2=place, x2="100%"), tag("text.y", label, x=-6, y=place, dy=4)]
    return join(parts, tag("rect", width="100%", height="100%"))


def _mark(mark: Mark, x: Axis, y: Axis) -> Html:
    if mark.axis == "y":
        return _path("dashed", mark.colour, f"M0 {GRID * (1 - y.share(mark.at)):.0f}H{GRID}")
    start = f"M{GRID * x.share(mark.at):.0f} 0V{GRID}"
    if mark.until is None:
        return _path("dashed", mark.colour, start)
    return _path("band", mark.colour, f"{start}H{GRID * x.share(mark.until):.0f}V0z")


def _path(style: Style, colour: str, outline: str) -> Html:
    return tag(f"path.{style}", d=outline, color=colour)


def _outline(x: Floats, y: Floats, style: Style) -> str:
    """A stroke of no length, with round ends, is a dot. So a point between two breaks shows too."""
    moves, joined = [], False
    for across, down in zip((GRID * x).tolist(), (GRID * (1 - y)).tolist(), strict=True):
        if not math.isfinite(across + down):
            joined = False
            continue
        moves.append(f"L{across:.0f} {down:.0f}" if joined else f"M{across:.0f} {down:.0f}h0")
        joined = style not in ("dots", "specks")
    return "".join(moves) + "z" * (style == "band")
