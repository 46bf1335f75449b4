"""Spectra with their fits, compared by group, by state of charge and by mode. And the pulse tests."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from orchestrator.analysis.circuits import impedance
from orchestrator.analysis.fit import Parameter
from orchestrator.analysis.spectrum import Complexes
from orchestrator.model.excitation import Floats
from orchestrator.results.formatting import FIGURES, cell
from orchestrator.results.health.trends import CIRCUITS, SAME_K, SAME_SOC
from orchestrator.results.queries.measurements import StoredMeasurement, read_spectra
from orchestrator.results.report.aging import PARAMETERS
from orchestrator.results.report.evidence import Evidence, spread, step_name
from orchestrator.results.report.markup import SHORT_TABLE, Html, fold, table, tag
from orchestrator.results.report.plot import Series, Style, legend, plot, ramp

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

    @property
    def circuit(self) -> str | None:
        """The one that the trends use, if it was fitted."""
        return next((name for name in (*CIRCUITS, *self.measured.fits) if name in self.measured.fits), None)


Figures = dict[str, list[tuple[str, SpectrumEntry]]]  # by title, each curve with its name


def spectra(found: Evidence) -> Iterator[Html]:
    stored, trend = read_spectra(found.connection, found.run.id), found.health.trend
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
    absent = (
        f" Drawn: {len(shown)} of {len(curves)}"
        + f", leaving out {len(curves) - len(sound)} flagged" * (FEW_CURVES < len(sound) < len(curves))
    )
    entries, colours = [each for _, each in shown], ramp(len(shown))
    traces: list[tuple[Floats, Complexes, str, Style]] = []
    for each, colour in zip(entries, colours, strict=True):
        kept = spread(range(len(each.hz)), MOST_POINTS)
        traces.append((each.hz[kept], 1e3 * each.ohm[kept], colour, "specks" if len(kept) > 12 else "dots"))
        if each.circuit:
            hz = np.geomspace(each.hz[0], each.hz[-1], FIT_POINTS)
            values = each.measured.fits[each.circuit].values
            traces.append((hz, 1e3 * impedance(each.circuit, values, hz), colour, "line"))
    modulus = [Series("", hz, abs(z), colour, style) for hz, z, colour, style in traces]
    phase = [Series("", hz, np.angle(z, deg=True), colour, style) for hz, z, colour, style in traces]
    nyquist = [Series("", z.real, -z.imag, colour, style) for _, z, colour, style in traces]
    names = [name + notes for (name, _), notes in zip(shown, _conditions(entries), strict=True)]
    return tag(
        "div.spectra",
        tag(
            "div.plots",
            plot("Bode: |Z|, mΩ", "frequency, Hz", modulus, scale="log-log"),
            plot("Bode: phase, °", "frequency, Hz", phase, scale="log-x"),
        ),
        plot("Nyquist: −Im Z, mΩ", "Re Z, mΩ", nyquist, scale="equal"),
        legend([Series(name, (), (), colour) for name, colour in zip(names, colours, strict=True)]),
        tag("p.note", _fit_note(entries), f"{absent}." * (len(shown) < len(curves))),
        _fits(names, entries) if len(entries) <= SHORT_TABLE else None,
    )


def _fits(names: Sequence[str], entries: Sequence[SpectrumEntry]) -> Html:
    """Each parameter with its standard error."""

    def written(parameter: Parameter | None, scale: float) -> str:
        if parameter is None or not parameter.determined:
            return "undetermined" if parameter else ""
        error = 100 * parameter.stderr / parameter.value
        return f"{cell(parameter.value, scale)} ±{error:.{2 if error < 1 else 0}f}%"

    rows = [
        [
            name,
            *(
                written(each.measured.fits[each.circuit].parameters.get(key), scale)
                for key, (_, scale) in PARAMETERS.items()
            ),
        ]
        for name, each in zip(names, entries, strict=True)
        if each.circuit
    ]
    return table(["", *(caption for caption, _ in PARAMETERS.values())], rows)


def _conditions(entries: Sequence[SpectrumEntry]) -> Iterator[str]:
    """State of charge and temperature, where the curves differ in them."""
    socs = [each.measured.soc for each in entries]
    heats = [each.measured.values.get("battery_degc", np.nan) for each in entries]
    for each, soc, degc in zip(entries, socs, heats, strict=True):
        notes = [f"SoC {soc:.0%}"] * bool(np.ptp(socs) > SAME_SOC) + [f"{degc:z.0f} °C"] * bool(
            np.ptp(heats) > SAME_K
        )
        notes += ["flagged"] * (not each.measured.sound)
        yield f" ({', '.join(notes)})" if notes else ""


def _fit_note(entries: Sequence[SpectrumEntry]) -> str:
    fitted = [(each.circuit, each.measured.fits[each.circuit].residual) for each in entries if each.circuit]
    if not fitted:
        return "No circuit could be fitted."
    circuits = " and ".join(sorted({name for name, _ in fitted}))
    return f"Circuit: {circuits}. Largest residual: {max(residual for _, residual in fitted):.1%} rms."


def pulses(found: Evidence) -> Html:
    steps = {each.step: each for each in found.steps}
    rows = [
        [
            str(each.step),
            *(cell(each.values.get(key), scale) for key, (_, scale, _) in FIGURES.items()),
            step_name(steps[each.step]),
            ", ".join(each.flags),
        ]
        for group in found.health.groups
        for point in group.points
        for each in point.measured
        if each.mode == "pulse"
    ]
    header = [
        "Step",
        *(name + "," * bool(unit) + unit for name, _, unit in FIGURES.values()),
        "Test",
        "Flags",
    ]
    return table(header, rows, words=2)
