"""An impedance spectrum, from real and imaginary parts or from magnitude and phase."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from orchestrator.importers.source import Hints, ParsedTable, SourceFile
from orchestrator.importers.table import read_table
from orchestrator.model.excitation import Floats

FORMS = (("frequency", "real", "imag"), ("frequency", "magnitude", "phase"))


def read_spectrum(
    path: Path, hints: Hints, number: int | None = None
) -> tuple[Floats, NDArray[np.complex128], SourceFile]:
    """Rising frequencies and their impedances. Of several spectra in a file, `number` picks one, from 1."""
    table = read_table(path, FORMS, ["sweep"], hints)
    source = table.source
    table.check_guessed_order(".tvi" in path.name.lower() or bool((table.values["frequency"] <= 0).sum() > 1))
    table.drop(table.values["frequency"] <= 0, "the frequency is not above zero")
    table.require(3)
    sweeps = _sweeps(table)
    if (number is None and len(sweeps) > 1) or (number is not None and not 1 <= number <= len(sweeps)):
        shown = [f"\n  {k}: {_describe(table, rows)}" for k, rows in enumerate(sweeps[:200], 1)]
        count = "one spectrum" if len(sweeps) == 1 else f"{len(sweeps)} spectra"
        raise source.refusal(f"the file holds {count}; choose with --spectrum NUMBER:{''.join(shown)}")
    rows = sweeps[(number or 1) - 1]
    if len(sweeps) > 1:
        source.notes.append(f"Spectrum {number} of {len(sweeps)}: {_describe(table, rows)}.")
    else:
        source.columns.pop("sweep", None)
    table.take(rows[np.argsort(table.values["frequency"][rows], kind="stable")])
    if "magnitude" in table.values:
        if (negative := table.values["magnitude"] < 0).any():
            raise source.refusal(
                "a magnitude cannot be negative; give it in ohms, not dB", table.lines[negative][0]
            )
        phase = table.values.pop("phase")
        table.values["real"] = table.values["magnitude"] * np.cos(phase)
        table.values["imag"] = table.values["magnitude"] * np.sin(phase)
    table.drop((table.values["real"] == 0) & (table.values["imag"] == 0), "the impedance is zero")
    table.require(3)
    frequency, real, imag = (table.values[quantity] for quantity in FORMS[0])
    if repeats := len(frequency) - len(np.unique(frequency)):
        source.notes.append(f"{repeats} rows repeat a frequency; all were taken as points of one spectrum.")
    if np.median(imag[: len(imag) // 2]) > 0:
        flag = "phase=-deg" if "magnitude" in table.values else "imag=-ohm"
        source.notes.append(
            f"The low frequencies are inductive, which a battery's are not. If the file stores the negative,"
            f" give --unit {flag}."
        )
    return frequency, real + 1j * imag, source


def _sweeps(table: ParsedTable) -> list[NDArray[np.intp]]:
    """The rows of each spectrum. A new one starts where the step column changes, where the frequency
    comes back to the one it began with, or where an orderly sweep flies back over most of its range."""
    decade = np.log10(table.values["frequency"])
    step = np.diff(decade, prepend=decade[0])
    label = np.nan_to_num(table.values.get("sweep", np.zeros(len(decade))))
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
        sweeps += np.split(rows, starts[1:])
    return sweeps


def _describe(table: ParsedTable, rows: NDArray[np.intp]) -> str:
    name = (
        f"{table.source.columns['sweep']} {table.values['sweep'][rows[0]]:g}, "
        if "sweep" in table.values
        else ""
    )
    return f"{name}lines {table.lines[rows].min()} to {table.lines[rows].max()}"
