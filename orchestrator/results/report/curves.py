"""The sections that are drawn from samples: discharge curves, and the whole timeline."""

from collections.abc import Iterator, Sequence

import numpy as np

from orchestrator.model.excitation import Floats
from orchestrator.results.formatting import cell
from orchestrator.results.health.discharges import by_rate
from orchestrator.results.queries.history import StepRecord
from orchestrator.results.queries.samples import (
    CURRENT,
    ELAPSED,
    STEP,
    TIME,
    VOLTAGE,
    before_step,
    read_blocks,
)
from orchestrator.results.report.evidence import Evidence, spread
from orchestrator.results.report.markup import Html, tag
from orchestrator.results.report.plot import VERMILION, Mark, Series, plot, ramp
from orchestrator.results.report.timeline import strips, thin, thinned, time_unit

MOST_CURVES = 10
CURVE_BUCKETS = 120
TIMELINE_BUCKETS = 4000
SENSOR_BUCKETS = 8000  # shared among the named sensors
FEWEST_BUCKETS = 200


def discharges(found: Evidence) -> Iterator[Html]:
    every = [each for each in found.steps if each.direction < 0]
    checks = [each for each in every if each.capacity_ah is not None]
    others = [each for each in every if each.capacity_ah is None]
    # A few are worth comparing across rates. Of many, those at the commonest rate show the aging.
    commonest = max(by_rate(others), key=len) if len(others) > MOST_CURVES else others
    if plots := [
        _curves(found, title, steps)
        for title, steps in (("capacity checks", checks), ("discharges", commonest))
        if steps
    ]:
        yield tag("div.plots.large", plots)


def _curves(found: Evidence, title: str, steps: Sequence[StepRecord]) -> Html:
    shown = spread(steps, MOST_CURVES)
    series = []
    for step, colour in zip(shown, ramp(len(shown)), strict=True):
        alike = sum(each.cycle_count == step.cycle_count for each in shown) > 1
        name = f"step {step.step}" if alike else f"cycle {step.cycle_count}"
        ah, volts = discharge_curve(found, step).T
        name += f", {cell(-step.current_a)} A"
        if step.valid:
            series.append(Series(name, ah, volts, colour))
        else:
            series.append(Series(f"{name} (doubtful)", ah, volts, colour, "dashed"))
    some = f"{len(shown)} of {len(steps)} " if len(shown) < len(steps) else ""
    return plot(f"Voltage in {some}{title}, V", "discharged, Ah", series)


def discharge_curve(found: Evidence, step: StepRecord) -> Floats:
    """Rows of Ah and voltage. As in the step's own count, a gap adds no charge; it breaks the line."""
    before = before_step(found.connection, found.run, step.step)
    last_s, last_ah, kept = before.elapsed_s if before else 0.0, 0.0, np.empty((0, 2))
    middles = np.sort(np.reshape(found.gaps, (-1, 2)).mean(axis=1))
    for block in read_blocks(found.connection, found.run, step.step):
        times = np.concatenate([[last_s], block[:, ELAPSED]])
        gap = np.diff(np.searchsorted(middles, times)) > 0
        ah = last_ah + np.cumsum(np.nan_to_num(-block[:, CURRENT]).clip(0) * np.diff(times) * ~gap) / 3600
        points = np.column_stack([ah, block[:, VOLTAGE]])
        points = np.insert(points, np.flatnonzero(gap), points[gap] * [1, np.nan], axis=0)
        kept = thin(np.vstack([kept, points]), (0.0, step.discharge_ah), CURVE_BUCKETS)
        last_s, last_ah = times[-1], ah[-1]
    return kept


def timeline(found: Evidence) -> Iterator[Html]:
    span, sensors = (0.0, found.elapsed_s), found.sensors
    blocks = read_blocks(found.connection, found.run, None, [each.name for each in sensors])
    each_sensor = max(SENSOR_BUCKETS // max(len(sensors), 2), FEWEST_BUCKETS)
    buckets = [TIMELINE_BUCKETS] * 4 + [each_sensor] * len(sensors)
    traces = thinned((np.delete(each, [TIME, STEP], axis=1) for each in blocks), span, found.gaps, buckets)
    trips = [Mark("Trip", "x", each.elapsed_s, VERMILION) for each in found.events("trip")]
    if any(panels := strips(traces, sensors, span, time_unit(found.elapsed_s), found.gaps, trips)):
        yield tag(
            "p",
            f"The {found.run.samples:,} samples are thinned to the first, lowest, highest and last in each "
            f"of {TIMELINE_BUCKETS:,} periods, so every peak shows. No line crosses a gap. "
            "Positive current charges the battery.",
        )
        yield tag("div.strips", panels)
