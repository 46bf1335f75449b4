"""A run's samples in the Battery Data Format, where positive current charges, as it does here."""

from collections.abc import Iterator, Sequence

import numpy as np

from orchestrator.model.excitation import Floats
from orchestrator.results.export.table import BlockTable, Columns
from orchestrator.results.queries import samples
from orchestrator.results.queries.history import AMOUNTS, StepRecord
from orchestrator.results.queries.run_data import RunData
from orchestrator.results.queries.samples import BATTERY, CHAMBER, CURRENT, ELAPSED, STEP, TIME, VOLTAGE

# The labels that the released validator, batterydf 0.1.0, knows.
COLUMNS: Columns = {
    "Test Time / s": float,
    "Voltage / V": float,
    "Current / A": float,
    "Unix Time / s": float,
    "Cycle Count / 1": int,
    "Step Count / 1": int,
    "Ambient Temperature / degC": float,
    "Surface Temperature T1 / degC": float,
    "Charging Capacity / Ah": float,
    "Discharging Capacity / Ah": float,
    "Charging Energy / Wh": float,
    "Discharging Energy / Wh": float,
}
MORE_THERMOMETERS = [f"Surface Temperature T{number} / degC" for number in range(2, 6)]


def battery_data(data: RunData, step: int | None) -> BlockTable:
    """The format has no place to say that data is simulated, but allows a further column."""
    names = [each.name for each in data.sensors if each.kind == "battery_temperature"]
    names = names[: len(MORE_THERMOMETERS)]
    columns = COLUMNS | ({"Simulated / 1": int} if data.run.simulated else {})
    columns |= dict.fromkeys(MORE_THERMOMETERS[: len(names)], float)
    return BlockTable(columns, _blocks(data, step, names))


def _blocks(data: RunData, only: int | None, thermometers: Sequence[str]) -> Iterator[Floats]:
    gaps = sorted(each.elapsed_s for each in data.events("gap"))
    before = np.zeros(len(AMOUNTS))
    for step in data.steps:
        after = before + [getattr(step, name) for name in AMOUNTS]
        if only in (None, step.step):
            blocks = samples.read_blocks(data.connection, data.run, step.step, thermometers)
            for block, totals in _with_totals(blocks, before, after, gaps):
                yield _arranged(block, totals, step, data.run.simulated)
        before = after


def _arranged(block: Floats, totals: Floats, step: StepRecord, simulated: bool) -> Floats:
    ones = np.ones((len(block), 1))
    columns = [block[:, [ELAPSED, VOLTAGE, CURRENT, TIME]], step.cycle_count * ones]
    columns += [block[:, [STEP, CHAMBER, BATTERY]], totals]
    if simulated:
        columns.append(ones)
    columns.append(block[:, len(samples.COLUMNS) :])
    complete = np.isfinite(block[:, [VOLTAGE, CURRENT]]).all(axis=1)  # the format requires both
    return np.asarray(np.hstack(columns)[complete])


def _with_totals(
    blocks: Iterator[Floats], before: Floats, after: Floats, gaps: Sequence[float]
) -> Iterator[tuple[Floats, Floats]]:
    """One step's samples, each with the run's Ah and Wh so far.

    The step's own totals were counted at every poll, so its samples only share them out over time.
    """
    held_back: list[Floats] = []  # the latest row, which may prove to be the step's last
    for block in blocks:
        rows = np.vstack([*held_back, block])
        elapsed_s, volts, amps = np.nan_to_num(rows[:, [ELAPSED, VOLTAGE, CURRENT]]).T
        watched = np.diff(np.searchsorted(gaps, elapsed_s)) == 0
        ah = watched * np.diff(elapsed_s) * (amps[:-1] + amps[1:]) / 7200
        wh = ah * (volts[:-1] + volts[1:]) / 2
        moved = np.column_stack([ah, -ah, wh, -wh]).clip(0)
        totals = np.minimum(np.vstack([before, moved]).cumsum(axis=0), after)
        yield rows[:-1], totals[:-1]
        held_back, before = [rows[-1:]], totals[-1]
    for last in held_back:
        yield last, after[None]
