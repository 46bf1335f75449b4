"""The sections on DC resistance, dQ/dV and dV/dQ, and the distribution of relaxation times."""

from collections.abc import Iterator, Sequence

from orchestrator.analysis.relaxation import relaxation_times
from orchestrator.results.derived.curves import DcResistance, dc_resistances, differential_of
from orchestrator.results.formatting import cell
from orchestrator.results.health.assessment import fade_steps
from orchestrator.results.health.discharges import by_rate
from orchestrator.results.queries.history import StepRecord
from orchestrator.results.report.evidence import Evidence, spread, step_name
from orchestrator.results.report.markup import Html, fold, table, tag
from orchestrator.results.report.parts import grouped, named_curves
from orchestrator.results.report.plot import Series, plot, ramp

MOST_STEPS = 150  # of each kind, whose DC resistance is worked out
MOST_KINDS = 4
MOST_CURVES = 8


def dc_resistance(found: Evidence) -> Iterator[Html]:
    """Only like is compared with like: each curve is of one kind of step, at one current."""
    driven = [each for each in found.ended if each.direction and each.kind != "profile"]
    kinds = grouped(driven, lambda each: (each.direction, each.kind, each.label.partition(" ")[0]))
    series = [rate for steps in kinds.values() for rate in by_rate(steps)]
    series.sort(key=lambda steps: (steps[0].direction, -len(steps)))
    plots = [_resistance_plot(found, steps) for steps in series[:MOST_KINDS] if len(steps) > 2]
    if any(plots):
        yield tag("p", "The change in voltage over the change in current, as a step switches on.")
        yield tag("div.plots", plots)


def _resistance_plot(found: Evidence, steps: Sequence[StepRecord]) -> Html:
    by_step = grouped(dc_resistances(found, spread(steps, MOST_STEPS)), lambda each: each.step)
    starts = [rows[0] for rows in by_step.values() if abs(rows[0].to_a) > 2 * abs(rows[0].from_a)]
    if len(starts) < 3:
        return Html()
    by_cycle = len({each.cycle_count for each in starts}) > len(starts) / 2

    def place(row: DcResistance) -> float:
        return row.cycle_count if by_cycle else 100 * row.soc

    curves = {
        "first reading": [(place(each), 1e3 * each.first_ohm) for each in starts],
        "after 10 s": [(place(each), 1e3 * ohm) for each in starts if (ohm := each.resistance_ohm)],
    }
    title = f"{steps[0].kind} at {cell(abs(starts[0].to_a))} A, mΩ"
    if by_cycle:
        return plot(title, "cycle", named_curves(curves), scale="count-log")
    return plot(title, "state of charge, %", named_curves(curves))


def differential(found: Evidence) -> Iterator[Html]:
    """Of the discharges that show the fade, or else the largest at the commonest rate."""
    emptying = [each for each in found.ended if each.emptied and each.soc > 0.5]
    steps = spread(fade_steps(found.ended) or max(by_rate(emptying), key=len, default=[]), MOST_CURVES)
    curves = [(step, each) for step in steps if (each := differential_of(found, step))]
    if not curves:
        return
    incremental, slopes = [], []
    for (step, each), colour in zip(curves, ramp(len(curves)), strict=True):
        name = f"cycle {step.cycle_count}, step {step.step}"
        incremental.append(Series(name, each.voltage_v, -each.dq_dv_ah_per_v, colour))
        middle = slice(10, -10)  # the ends are so steep that they would flatten the rest
        slopes.append(Series(name, each.charge_ah[middle], -each.dv_dq_v_per_ah[middle], colour))
    yield tag("p", f"Of discharges at {cell(-steps[0].current_a)} A. dV/dQ leaves out the steep ends.")
    yield tag(
        "div.plots.large",
        plot("−dQ/dV, Ah/V", "voltage, V", incremental),
        plot("−dV/dQ, V/Ah", "discharged, Ah", slopes),
    )


def relaxation(found: Evidence) -> Iterator[Html]:
    """Of the measurement that is watched for failure, or else of any sound spectra."""
    sound = [step for step in found.spectra if step in found.measured and found.measured[step].sound]
    watched = [each.step for each in found.health.trend.points] if found.health.trend else []
    steps = spread(watched if len(watched) > 1 and set(watched) <= set(sound) else sound, MOST_CURVES)
    results = {step: each for step in steps if (each := relaxation_times(found.spectra[step]))}
    if not results:
        return
    names = [f"{step_name(found.steps[step - 1])}, {found.measured[step].mode}" for step in results]
    named = list(zip(names, results.values(), strict=True))
    series = [
        Series(name, each.tau_s, 1e3 * each.gamma_ohm, colour)
        for (name, each), colour in zip(named, ramp(len(named)), strict=True)
    ]
    yield tag("p", "Each peak is one process in the battery, and its area is the resistance of that process.")
    yield tag("div.large", plot("Distribution of relaxation times, mΩ", "τ, s", series, scale="log-x"))
    rows = [
        (
            name,
            "; ".join(f"{cell(peak.resistance_ohm, 1e3)} mΩ at {cell(peak.tau_s)} s" for peak in each.peaks),
        )
        for name, each in named
    ]
    yield fold("The peaks in figures", table(("Measurement", "Peaks"), rows, words=2))
