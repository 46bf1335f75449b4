"""The report of a comparison."""

from collections.abc import Iterator, Sequence

import numpy as np

from orchestrator.results.comparison.rows import ComparedSpectrumPoint, ComparisonTables, ConditionMean
from orchestrator.results.report.layout import page
from orchestrator.results.report.markup import Html, table, tag
from orchestrator.results.report.parts import curve, grouped, named_curves
from orchestrator.results.report.plot import Series, plot, ramp

AXES = {"cycles": "cycle", "days": "days in storage"}


def comparison_report(found: ComparisonTables) -> bytes:
    title = f"Comparison of {len(found.runs)} runs"
    first, *rest = found.findings
    header = tag("header", tag("p.kicker", "Battery test report"), tag("h1", title))
    verdict = tag("div.verdict", tag("p.headline", first), tag("ul", (tag("li", each) for each in rest)))
    sections = {
        "Runs": table(*found.table("runs").cells()),
        "Capacity": _overlay(found, "Capacity, % of the first", "retention", 100),
        "Resistance": _overlay(found, "Resistance, mΩ", "resistance_ohm", 1e3),
        "Spectra": _spectra(found),
        "Conditions": table(*found.table("conditions").cells()),
        "Temperature": _temperature(found),
    }
    return page(title, found.simulated, (header, tag("section", verdict, id="verdict")), sections)


def _names(found: ComparisonTables) -> dict[int, str]:
    mixed = len({each.simulated for each in found.runs}) > 1
    return {
        each.run: f"run {each.run}, {each.battery or each.name}"
        + (" (simulated)" if mixed and each.simulated else "")
        for each in found.runs
    }


def _overlay(found: ComparisonTables, title: str, name: str, scale: float) -> Iterator[Html]:
    """Each run, and beside that each condition's mean if some condition has several runs."""
    names = _names(found)
    for unit, tests in grouped(found.fade, lambda each: each.age_unit).items():
        curves = {
            names[run]: np.array([(each.age, getattr(each, name)) for each in own], dtype=float) * (1, scale)
            for run, own in grouped(tests, lambda each: each.run).items()
        }
        if not (plots := [plot(title, AXES[unit], named_curves(curves))])[0]:
            continue
        means = [each for each in found.means if each.age_unit == unit]
        if any(each.batteries > 1 for each in means):
            series = list(_mean_curves(means, name, scale))
            plots.append(plot(f"{title}: mean ± standard deviation", AXES[unit], series))
        yield tag("div.plots.large", plots)


def _mean_curves(means: Sequence[ConditionMean], name: str, scale: float) -> Iterator[Series]:
    by_condition = grouped(means, lambda each: each.condition)
    for (number, rows), colour in zip(by_condition.items(), ramp(len(by_condition)), strict=True):
        if name == "retention":
            values = [(each.age, each.retention_mean, each.retention_sd) for each in rows]
        else:
            values = [(each.age, each.resistance_mean_ohm, each.resistance_sd_ohm) for each in rows]
        points = np.array(values, dtype=float) * (1, scale, scale)
        age, mean, sd = points[np.isfinite(points[:, 1])].T
        label = f"condition {number} (n = {rows[0].batteries})"
        if len(age) and np.isfinite(sd).all():
            yield Series(label, [*age, *age[::-1]], [*(mean - sd), *(mean + sd)[::-1]], colour, "band")
        yield Series(label, age, mean, colour)


def _spectra(found: ComparisonTables) -> Iterator[Html]:
    names = _names(found)
    colours = dict(zip(names, ramp(len(names)), strict=True))
    for when, points in grouped(found.spectra, lambda each: each.when).items():
        nyquist, modulus = [], []
        for run, own in grouped(points, lambda each: each.run).items():
            name, (hz, ohm) = f"{names[run]} ({own[0].label}, {own[0].mode})", _arrays(own)
            nyquist.append(Series(name, ohm.real, -ohm.imag, colours[run]))
            modulus.append(Series(name, hz.real, abs(ohm), colours[run]))
        yield tag("h3", f"The {when} spectrum of each run")
        yield tag(
            "div.plots.large",
            plot("Nyquist: −Im Z, mΩ", "Re Z, mΩ", nyquist, scale="equal"),
            plot("Bode: |Z|, mΩ", "frequency, Hz", modulus, scale="log-log"),
        )


def _arrays(points: Sequence[ComparedSpectrumPoint]) -> np.ndarray:
    """Frequencies, and impedances in mΩ."""
    return np.array([(each.frequency_hz, 1e3 * complex(each.real_ohm, each.imag_ohm)) for each in points]).T


def _temperature(found: ComparisonTables) -> Iterator[Html]:
    if not found.acceleration:
        return
    yield tag(
        "p",
        "The acceleration factor is how many times sooner a battery loses the same share of its capacity. "
        "On this plot, Arrhenius's law is a straight line.",
    )
    families = grouped(found.acceleration, lambda each: each.reference_condition)
    series = []
    for (number, rows), colour in zip(families.items(), ramp(len(families)), strict=True):
        points = [
            (1000 / (each.temperature_degc + 273.15), np.log(each.acceleration_factor)) for each in rows
        ]
        series += curve(f"beside condition {number}", points, colour)
    yield tag("div.large", plot("Natural logarithm of the acceleration factor", "1000 K / T", series))
    yield table(*found.table("acceleration").cells())
