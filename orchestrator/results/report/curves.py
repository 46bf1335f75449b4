"""The sections that are drawn from samples: discharge curves, and the whole timeline."""

from collections.abc import Iterator, Sequence

import numpy as np

from orchestrator.model.excitation import Floats
from orchestrator.results.formatting import cell
from orchestrator.results.health.discharges import by_rate
from orchestrator.results.queries.history import StepRecord
from orchestrator.results.queries.samples import COLUMNS, ELAPSED, before_step, read_blocks
from orchestrator.results.report.axes import time_unit
from orchestrator.results.report.evidence import Evidence, spread
from orchestrator.results.report.markup import Html, tag
from orchestrator.results.report.plot import VERMILION, Mark, Series, plot, ramp
from orchestrator.results.report.timeline import read_samples, strips, thin, thinned

MOST_CURVES = 10
CURVE_BUCKETS = 120
TIMELINE_BUCKETS = 1000
SENSOR_BUCKETS = 400
# The title of each kind's plot, and the least that its axis covers.
SENSOR_PLOTS = {
    "cell_voltage": ("Cell voltages, V", 0.05),
    "voltage": ("Other voltmeters, V", 0.05),
    "battery_temperature": ("Other battery thermometers, °C", 2.0),
    "chamber_temperature": ("Other chamber thermometers, °C", 2.0),
}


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
    for block in read_samples(found.connection, found.run, step.step):
        times = np.concatenate([[last_s], block[:, 0]])
        gap = np.diff(np.searchsorted(middles, times)) > 0
        ah = last_ah + np.cumsum(np.nan_to_num(-block[:, 2]).clip(0) * np.diff(times) * ~gap) / 3600
        points = np.column_stack([ah, block[:, 1]])
        points = np.insert(points, np.flatnonzero(gap), points[gap] * [1, np.nan], axis=0)
        kept = thin(np.vstack([kept, points]), (0.0, step.discharge_ah), CURVE_BUCKETS)
        last_s, last_ah = times[-1], ah[-1]
    return kept


def timeline(found: Evidence) -> Iterator[Html]:
    span = 0.0, found.elapsed_s
    traces = thinned(read_samples(found.connection, found.run), span, found.gaps, TIMELINE_BUCKETS)
    trips = [Mark("Trip", "x", each.elapsed_s, VERMILION) for each in found.events("trip")]
    if any(panels := strips(traces, span, found.gaps, trips)):
        yield tag(
            "p",
            f"All {found.run.samples:,} samples, thinned to the lowest and highest in each thousandth of the "
            "run, so every peak shows. No line crosses a gap. Positive current charges the battery.",
        )
        yield tag("div.strips", panels, _sensor_strips(found))


def _sensor_strips(found: Evidence) -> Iterator[Html]:
    """One plot for each kind of named sensor, on the timeline's axis."""
    if not found.sensors:
        return
    span = 0.0, found.elapsed_s
    breaks = np.array([((start + end) / 2, np.nan) for start, end in found.gaps]).reshape(-1, 2)
    traces = dict.fromkeys(found.sensors, breaks)
    for block in read_blocks(found.connection, found.run, None, [each.name for each in traces]):
        for column, (sensor, kept) in enumerate(traces.items(), len(COLUMNS)):
            traces[sensor] = thin(np.vstack([kept, block[:, [ELAPSED, column]]]), span, SENSOR_BUCKETS)
    unit_s, unit = time_unit(found.elapsed_s)
    for kind, (title, least) in SENSOR_PLOTS.items():
        sensors = [each for each in traces if each.kind == kind]
        series = [
            Series(each.name, traces[each][:, 0] / unit_s, traces[each][:, 1], colour)
            for each, colour in zip(sensors, ramp(len(sensors)), strict=True)
        ]
        yield plot(title, f"{unit} since the start", series, least=least, span=(0, found.elapsed_s / unit_s))
