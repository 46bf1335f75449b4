"""Impedance spectra, from real and imaginary parts or from magnitude and phase."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from orchestrator.analysis.spectrum import Spectrum
from orchestrator.importers.source import Hints, ParsedTable, SourceFile
from orchestrator.importers.table import read_table
from orchestrator.model.excitation import Floats

FORMS = (("frequency", "real", "imag"), ("frequency", "magnitude", "phase"))
Rows = NDArray[np.intp]


def read_spectrum(
    path: Path, hints: Hints, number: int | None = None
) -> tuple[Floats, NDArray[np.complex128], SourceFile]:
    """Rising frequencies and their impedances. Of several spectra in a file, `number` picks one, from 1."""
    table = _read(path, ["sweep"], hints)
    source, sweeps = table.source, _sweeps(table, np.arange(len(table.lines)))
    rows = _chosen(table, sweeps, number, "the file")
    if len(sweeps) > 1:
        source.notes.append(f"Spectrum {number} of {len(sweeps)}: {_describe(table, rows)}.")
    else:
        table.forget("sweep")
    table.take(rows[np.argsort(table.values["frequency"][rows], kind="stable")])
    impedance, frequency = _impedance(table), table.values["frequency"]
    if repeats := len(frequency) - len(np.unique(frequency)):
        source.notes.append(f"{repeats} rows repeat a frequency; all were taken as points of one spectrum.")
    return frequency, impedance, source


def read_spectra_by_cycle(
    path: Path, hints: Hints, cell: str | None = None, number: int | None = None
) -> tuple[dict[float, Spectrum], SourceFile]:
    """By rising cycle. `cell` picks one battery, and `number` one of each cycle's spectra."""
    table = _read(path, ["cycle", "sweep", "cell"], hints)
    _keep_one_battery(table, cell)
    if "cycle" in table.values:
        table.drop(np.isnan(table.values["cycle"]), "no cycle")
    impedance, source = _impedance(table), table.source
    by_cycle = _rows_by_cycle(table, number)
    if short := [cycle for cycle, rows in by_cycle.items() if len(rows) < 3]:
        if len(short) > len(by_cycle) / 2:
            raise source.refusal("most cycles have under 3 frequencies; give --column cycle=HEADING")
        source.notes.append(
            f"Left out {len(short)} spectra of under 3 points, the first at cycle {short[0]:g}."
        )
    frequency = table.values["frequency"]
    return {
        cycle: Spectrum(frequency[rows], impedance[rows], np.ones(len(rows)))
        for cycle, rows in by_cycle.items()
        if len(rows) >= 3
    }, source


def _read(path: Path, optional: list[str], hints: Hints) -> ParsedTable:
    table = read_table(path, FORMS, optional, hints)
    table.check_guessed_order(".tvi" in path.name.lower() or bool((table.values["frequency"] <= 0).sum() > 1))
    table.drop(table.values["frequency"] <= 0, "the frequency is not above zero")
    table.require(3)
    return table


def _keep_one_battery(table: ParsedTable, cell: str | None) -> None:
    present = set(np.unique(table.values.get("cell", [])))  # a dropped row may have named another
    names = {name: number for name, number in table.cell_names.items() if number in present}
    if cell is None and len(names) < 2:
        return
    if cell not in names:
        held = f"{len(names)} batteries ({', '.join(names)[:300]})" if names else "no column of batteries"
        fix = "choose one with --cell NAME" if names else "name it with --column cell=HEADING"
        raise table.source.refusal(f"the file has {held}; {fix}")
    table.take(table.values["cell"] == names[cell])
    table.source.notes.append(f"Only the rows of battery {cell} were used.")


def _rows_by_cycle(table: ParsedTable, number: int | None) -> dict[float, Rows]:
    if "cycle" not in table.values:
        table.source.notes.append(
            "There is no column of cycles, so the spectra were numbered in order from 1."
        )
        return dict(enumerate(_sweeps(table, np.arange(len(table.lines))), 1))
    order = np.argsort(table.values["cycle"], kind="stable")
    cycles, starts = np.unique(table.values["cycle"][order], return_index=True)
    return {
        cycle: _chosen(table, _sweeps(table, rows), number, f"cycle {cycle:g}")
        for cycle, rows in zip(cycles.tolist(), np.split(order, starts[1:]), strict=True)
    }


def _chosen(table: ParsedTable, sweeps: list[Rows], number: int | None, holder: str) -> Rows:
    if (number is None and len(sweeps) > 1) or (number is not None and not 1 <= number <= len(sweeps)):
        shown = [f"\n  {k}: {_describe(table, rows)}" for k, rows in enumerate(sweeps[:200], 1)]
        count = "one spectrum" if len(sweeps) == 1 else f"{len(sweeps)} spectra"
        raise table.source.refusal(f"{holder} holds {count}; choose with --spectrum NUMBER:{''.join(shown)}")
    return sweeps[(number or 1) - 1]


def _impedance(table: ParsedTable) -> NDArray[np.complex128]:
    """Of each row. Rows with no impedance are dropped from the table first."""
    values, polar = table.values, "magnitude" in table.values
    if polar and (negative := values["magnitude"] < 0).any():
        raise table.source.refusal(
            "a magnitude cannot be negative; give it in ohms, not dB", table.lines[negative][0]
        )
    table.drop(
        values["magnitude"] == 0 if polar else (values["real"] == 0) & (values["imag"] == 0),
        "the impedance is zero",
    )
    table.require(3)
    values = table.values
    impedance = (
        values["magnitude"] * np.exp(1j * values["phase"]) if polar else values["real"] + 1j * values["imag"]
    )
    if np.median(impedance.imag[values["frequency"] <= np.median(values["frequency"])]) > 0:
        table.source.notes.append(
            "The low frequencies are inductive, which a battery's are not. If the file stores the negative,"
            f" give --unit {'phase=-deg' if polar else 'imag=-ohm'}."
        )
    return np.asarray(impedance)


def _sweeps(table: ParsedTable, among: Rows) -> list[Rows]:
    """These rows, split into spectra. A new one starts where the step column changes, where the frequency
    comes back to the one it began with, or where an orderly sweep flies back over most of its range."""
    decade = np.log10(table.values["frequency"][among])
    step = np.diff(decade, prepend=decade[0])
    label = np.nan_to_num(table.values["sweep"][among]) if "sweep" in table.values else np.zeros(len(among))
    if len(np.unique(label)) > len(label) / 2:
        label = np.zeros(len(label))  # it only counts the points
    order = np.argsort(label, kind="stable")
    heading = np.sign(np.median(step))
    orderly = (np.sign(step) == -heading).mean() < 0.2
    sweeps = []
    for rows in np.split(order, np.flatnonzero(np.diff(label[order])) + 1):
        here, starts, left = decade[rows].tolist(), [0], False
        reach = np.ptp(here)
        for k in range(1, len(here)):
            home = abs(here[k] - here[starts[-1]]) < 1e-4
            if (home and left) or (orderly and (here[k - 1] - here[k]) * heading > 0.6 * reach > 0):
                starts.append(k)
            left = starts[-1] != k and not home
        sweeps += np.split(among[rows], starts[1:])
    return sweeps


def _describe(table: ParsedTable, rows: Rows) -> str:
    name = (
        f"{table.source.columns['sweep']} {table.values['sweep'][rows[0]]:g}, "
        if "sweep" in table.values
        else ""
    )
    return f"{name}lines {table.lines[rows].min()} to {table.lines[rows].max()}"
