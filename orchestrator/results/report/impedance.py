"""Spectra with their fits, compared by group, by state of charge and by mode. And the pulse tests."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from orchestrator.analysis.aging import choose_circuit
from orchestrator.analysis.circuits import impedance
from orchestrator.analysis.fit import Parameter
from orchestrator.analysis.quantities import describe
from orchestrator.analysis.spectrum import Complexes
from orchestrator.model.excitation import Floats
from orchestrator.results.derived.sweeps import KNOWN_TO
from orchestrator.results.formatting import FIGURES, cell, remarks
from orchestrator.results.health.bulk_capacitance import HELD
from orchestrator.results.health.trends import SAME_K, SAME_SOC
from orchestrator.results.queries.measurements import StoredMeasurement
from orchestrator.results.report.evidence import Evidence, spread, step_name
from orchestrator.results.report.markup import SHORT_TABLE, Html, fold, table, tag
from orchestrator.results.report.plot import Series, Style, legend, plot, ramp
from orchestrator.results.tabular import shown_quantity

# These bound the file's size, whatever the campaign's.
MOST_CURVES = 20
MOST_FIGURES = 9
MOST_POINTS = 100
FIT_POINTS = 100
FEW_CURVES = 3


@dataclass(frozen=True)
class SpectrumEntry:
    group: str
    label: str
    mode: str
    measured: StoredMeasurement
    hz: Floats
    ohm: Complexes


Figures = dict[str, list[tuple[str, SpectrumEntry]]]  # by title, each curve with its name


def spectra(found: Evidence) -> Iterator[Html]:
    stored, trend = found.spectra, found.health.trend
    entries = [
        SpectrumEntry(group.name, point.label, each.mode, each, *usable)
        for group in found.health.groups
        for point in group.points
        for each in point.measured
        if each.step in stored and len((usable := stored[each.step].usable())[0])
    ]
    if not entries:
        return
    # The measurement that is watched for failure leads each comparison.
    watched = (trend.label, trend.mode) if trend else ("", "")
    by_group = _compare(entries, lambda e: f"{e.label}, {e.mode}", lambda e: e.group, watched)
    # With no measurement repeated, the groups are the levels of a sweep, and belong in one figure.
    ends = [each for each in entries if not by_group or each.group in (entries[0].group, entries[-1].group)]
    comparisons = {
        "By group": by_group,
        "By state of charge or condition": _compare(
            ends, lambda e: f"{e.group}, {e.mode}" if by_group else e.mode, lambda e: e.label, watched
        ),
        "By mode": _compare(ends, lambda e: f"{e.group}, {e.label}", lambda e: e.mode, watched),
    }
    compared = {
        e.measured.step for kind in comparisons.values() for curves in kind.values() for _, e in curves
    }
    comparisons["Single spectra"] = {
        f"{each.label}, step {each.measured.step}": [(each.mode, each)]
        for each in ends
        if each.measured.step not in compared
    }
    yield tag("p", "Dots are measured, and lines are the fitted circuit. The Nyquist plots have equal axes.")
    for heading, figures in comparisons.items():
        if figures:
            yield tag("h3", heading)
        for number, (title, curves) in enumerate(list(figures.items())[:MOST_FIGURES]):
            yield fold(title, _figure(curves), opened=not number)
        if len(figures) > MOST_FIGURES:
            yield tag(
                "p.note", f"{len(figures) - MOST_FIGURES} more are left out; `orchestrator export` has all."
            )


def _compare(
    entries: Sequence[SpectrumEntry],
    same: Callable[[SpectrumEntry], str],
    name: Callable[[SpectrumEntry], str],
    watched: tuple[str, str],
) -> Figures:
    figures: Figures = defaultdict(list)
    for each in entries:
        figures[same(each)].append((name(each), each))
    several = [(title, curves) for title, curves in figures.items() if len(curves) > 1]
    return dict(sorted(several, key=lambda pair: all((e.label, e.mode) != watched for _, e in pair[1])))


def _figure(curves: Sequence[tuple[str, SpectrumEntry]]) -> Html:
    sound = [pair for pair in curves if pair[1].measured.sound]
    # Among many, a flagged spectrum is left out, since a wild one would squash the rest.
    shown = spread(sound if len(sound) > FEW_CURVES else curves, MOST_CURVES)
    left_out = f" Drawn: {len(shown)} of {len(curves)}." if len(shown) < len(curves) else ""
    if FEW_CURVES < len(sound) < len(curves):
        left_out += f" {len(curves) - len(sound)} flagged spectra are left out."
    entries, colours = [each for _, each in shown], ramp(len(shown))
    circuit = choose_circuit([each.measured.fits for each in entries]) or ""
    names = [name + notes for (name, _), notes in zip(shown, _conditions(entries), strict=True)]
    traces: list[tuple[str, Floats, Complexes, str, Style]] = []
    for name, each, colour in zip(names, entries, colours, strict=True):
        kept = spread(range(len(each.hz)), MOST_POINTS)
        style: Style = "specks" if len(kept) > 12 else "dots"
        traces.append((name, each.hz[kept], 1e3 * each.ohm[kept], colour, style))
        if circuit in each.measured.fits:
            hz = np.geomspace(each.hz[0], each.hz[-1], FIT_POINTS)
            values = each.measured.fits[circuit].values
            traces.append((name, hz, 1e3 * impedance(circuit, values, hz), colour, "line"))
    modulus = [Series(name, hz, abs(z), colour, style) for name, hz, z, colour, style in traces]
    phase = [Series(name, hz, np.angle(z, deg=True), colour, style) for name, hz, z, colour, style in traces]
    nyquist = [Series(name, z.real, -z.imag, colour, style) for name, _, z, colour, style in traces]
    return tag(
        "div.spectra",
        tag(
            "div.plots",
            plot("Bode: |Z|, mΩ", "frequency, Hz", modulus, scale="log-log", own_legend=False),
            plot("Bode: phase, °", "frequency, Hz", phase, scale="log-x", own_legend=False),
        ),
        plot("Nyquist: −Im Z, mΩ", "Re Z, mΩ", nyquist, scale="equal", own_legend=False),
        legend(nyquist),
        tag("p.note", _fit_note(entries, circuit), left_out),
        _fits(names, entries, circuit) if len(entries) <= SHORT_TABLE else None,
    )


def _fits(names: Sequence[str], entries: Sequence[SpectrumEntry], circuit: str) -> Html:
    """Each parameter with its standard error."""
    fitted = [
        (name, each.measured.fits[circuit])
        for name, each in zip(names, entries, strict=True)
        if circuit in each.measured.fits
    ]
    keys = {key: None for _, fit in fitted for key in fit.parameters if key not in HELD}
    columns = {key: shown_quantity(describe(key)) for key in keys}
    rows = [
        [name, *(_with_error(fit.parameters[key], shown.scale) for key, shown in columns.items())]
        for name, fit in fitted
    ]
    return table(["", *(shown.caption for shown in columns.values())], rows)


def _with_error(parameter: Parameter, scale: float) -> str:
    if not parameter.determined and not parameter.stderr < KNOWN_TO * parameter.value:
        return "undetermined"
    error = 100 * parameter.stderr / parameter.value
    return f"{cell(parameter.value, scale)} ±{error:.{2 if error < 1 else 0}f}%"


def _conditions(entries: Sequence[SpectrumEntry]) -> Iterator[str]:
    """State of charge and temperature, where the curves differ in them."""
    socs = [each.measured.soc for each in entries]
    heats = [each.measured.values.get("battery_degc", np.nan) for each in entries]
    for each, soc, degc in zip(entries, socs, heats, strict=True):
        notes = []
        if np.ptp(socs) > SAME_SOC:
            notes.append(f"SoC {soc:.0%}")
        if np.ptp(heats) > SAME_K:
            notes.append(f"{degc:z.0f} °C")
        if not each.measured.sound:
            notes.append("flagged" if each.measured.valid else "doubtful")
        yield f" ({', '.join(notes)})" if notes else ""


def _fit_note(entries: Sequence[SpectrumEntry], circuit: str) -> str:
    residuals = [each.measured.fits[circuit].residual for each in entries if circuit in each.measured.fits]
    if not residuals:
        return "No circuit fits these spectra."
    return f"Circuit: {circuit}. Largest residual: {max(residuals):.1%} rms."


def pulses(found: Evidence) -> Html:
    steps = {each.step: each for each in found.steps}
    rows = [
        [
            str(each.step),
            *(cell(each.values.get(key), scale) for key, (_, scale, _) in FIGURES.items()),
            step_name(steps[each.step]),
            remarks(each.flags, each.valid, steps[each.step].reason),
        ]
        for group in found.health.groups
        for point in group.points
        for each in point.measured
        if each.mode == "pulse"
    ]
    header = [
        "Step",
        *(f"{name},{unit}" if unit else name for name, _, unit in FIGURES.values()),
        "Test",
        "Flags",
    ]
    return table(header, rows, words=2)
