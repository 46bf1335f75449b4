"""Plots, as figures that hold their data. In the browser, `plot.js` draws them with plotly.js."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from importlib.resources import files
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from orchestrator.model.excitation import Floats
from orchestrator.results.report.markup import Html, tag

DIGITS = 6  # significant, of each value. An x axis gets more if its span is narrow
FEW_COUNTS = 8  # over a shorter span, plotly.js would put ticks between whole numbers
# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072b2", "#d55e00", "#009e73", "#e69f00"
INK, GREY = "#17212b", "#5b6672"
# Points of viridis (van der Walt and Smith), whose lightness alone gives the order.
RAMP = np.array([(68, 1, 84), (59, 82, 139), (33, 145, 140), (94, 201, 98), (200, 215, 32)])

Style = Literal["line", "dashed", "dots", "specks", "band"]
Scale = Literal["linear", "count", "count-log", "log-x", "log-log", "equal"]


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
    """A horizontal line at a level, or a vertical line at a time. With `until`, a shaded period."""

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
    scale: Scale = "linear",
    least: float = 0.0,
    span: Sequence[float] = (),
    own_legend: bool = True,
) -> Html:
    """Returns nothing if there is no point to draw. `title` names the y axis, which covers at least `least`.

    The x axis includes `span`, so that plots above each other can share it.
    """
    xs, ys = (np.concatenate([[], *(_floats(getattr(each, name)) for each in series)]) for name in "xy")
    if not (drawn := np.isfinite(xs) & np.isfinite(ys)).any():
        return Html()
    xs = np.concatenate([xs[drawn], span, [each.at for each in marks if each.axis == "x"]])
    ys = np.concatenate([ys[drawn], [each.at for each in marks if each.axis == "y"]])
    if scale == "equal":
        ys = np.append(ys, 0.0)
    x_axis = _axis(x_label, xs, log=scale.startswith("log"), least=float(scale.startswith("count")))
    x_axis["whole"] = scale.startswith("count") and bool(np.ptp(xs) < FEW_COUNTS)
    x_digits = _digits(xs)
    data = {
        "x": x_axis,
        "y": _axis(title, ys, log=scale.endswith("-log"), least=max(least, 1e-3 * abs(ys).max())),
        "equal": scale == "equal",
        "series": [
            vars(each) | {"x": _rounded(each.x, x_digits), "y": _rounded(each.y, DIGITS)} for each in series
        ],
        "marks": list(map(asdict, marks)),
    }
    return tag(
        "figure" + ".equal" * (scale == "equal"),
        tag("figcaption", title),
        tag("div.frame", role="img", aria_label=f"{title} against {x_label}"),
        legend(series, marks) if own_legend else None,
        data_plot=json.dumps(data, separators=(",", ":")),
    )


def legend(series: Sequence[Series], marks: Sequence[Mark] = ()) -> Html:
    """Each entry is a button that hides what has its name, in all plots under the legend's parent."""
    keys = {each.name: (each.style, each.colour) for each in series}
    keys |= {each.name: ("dashed" if each.until is None else "band", each.colour) for each in marks}
    keys.pop("", None)
    buttons = [
        tag("button", tag(f"i.{style}", style=f"color:{colour}"), name, type="button", aria_pressed="true")
        for name, (style, colour) in keys.items()
    ]
    return tag("div.legend", buttons) if buttons else Html()


def plotly_js() -> str:
    return files("plotly").joinpath("package_data/plotly.min.js").read_text(encoding="utf-8")


def _axis(label: str, values: Floats, log: bool, least: float) -> dict[str, Any]:
    """An axis is logarithmic only if its values are all positive and span a decade."""
    values = values[np.isfinite(values)]
    low, high = float(values.min()), float(values.max())
    log = log and low > 0 and high >= 10 * low
    spare = 0.0 if log else max(least - (high - low), 0.0) / 2
    return {"label": label, "log": log, "covers": [low - spare, high + spare]}


def _digits(values: Floats) -> int:
    """Enough to tell apart the seconds of one hour, late in a long run."""
    span = np.ptp(values)
    return DIGITS + 1 + (round(math.log10(abs(values).max() / span)) if span > 0 else 0)


def _floats(values: ArrayLike) -> Floats:
    return np.asarray(values, dtype=float)


def _rounded(values: ArrayLike, digits: int) -> list[float | None]:
    return [float(f"{each:.{digits}g}") if math.isfinite(each) else None for each in _floats(values).tolist()]
