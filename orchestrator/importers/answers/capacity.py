"""`analyze capacity`: the charges and discharges in a log."""

import math
from dataclasses import asdict
from pathlib import Path

import numpy as np

from orchestrator.analysis.capacity import (
    HalfCycle,
    Log,
    directions,
    full_discharges,
    gaps,
    half_cycles,
    peukert,
)
from orchestrator.errors import BadInput
from orchestrator.importers.counters import counted_ah
from orchestrator.importers.logs import read_counted_log
from orchestrator.importers.printing import Answer, aligned
from orchestrator.importers.source import Hints, SourceFile

COUNTER_TOLERANCE = 0.01


def capacity(path: Path, hints: Hints, rest_a: float | None) -> Answer:
    if rest_a is not None and not 0 <= rest_a < math.inf:
        raise BadInput("--rest-current must be a number of amperes, such as 0.05")
    log, source, by_row = read_counted_log(path, hints)
    found = half_cycles(log, rest_a)
    counted = {half: None if by_row is None else counted_ah(log, by_row, half) for half in found}
    _note_uncounted(log, rest_a, source)
    _note_counter(counted, source)
    full = full_discharges(found, margin=0.1)  # a fast discharge is run to a lower voltage
    exponent = peukert([half.mean_current_a for half in full], [half.capacity_ah for half in full])
    lines = _table(counted) if found else ["The log holds no charge and no discharge."]
    if exponent is not None:
        lines.append(f"Peukert exponent: {exponent:.3f}, from the {len(full)} full discharges.")
        if exponent < 1:
            lines.append("An exponent below 1 shows something other than the rate, such as aging.")
    records = [asdict(half) | {"counter_ah": counted[half]} for half in found]
    data = {
        "discharges": [record for record in records if not record["charging"]],
        "charges": [record for record in records if record["charging"]],
        "peukert_exponent": exponent,
        "source": asdict(source),
    }
    return Answer(data, lines, [source])


def _table(counted: dict[HalfCycle, float | None]) -> list[str]:
    header = ["", "from h", "hours", "Ah", "Wh", "mean A", "lowest V", "highest V", "counter Ah"]
    rows: list[list[str | float | None]] = [
        [
            "charge" if half.charging else "discharge",
            *(round(half.start_s / 3600, 3), half.duration_s / 3600, half.capacity_ah, half.energy_wh),
            *(half.mean_current_a, half.lowest_v, half.highest_v, counter_ah),
        ]
        for half, counter_ah in counted.items()
    ]
    shown = len(header) - (not any(counted.values()))
    return aligned(header[:shown], [row[:shown] for row in rows])


def _note_counter(counted: dict[HalfCycle, float | None], source: SourceFile) -> None:
    compared = {half: ah for half, ah in counted.items() if ah is not None}
    if not compared:
        return
    errors = {half: abs(ah / half.capacity_ah - 1) for half, ah in compared.items()}
    worst = max(errors, key=errors.__getitem__)
    if errors[worst] <= COUNTER_TOLERANCE:
        source.notes.append(f"The instrument's own counter agrees to {100 * errors[worst]:.2f} %.")
        return
    source.notes.append(
        f"The instrument's own counter differs by over {100 * COUNTER_TOLERANCE:g} % in"
        f" {sum(error > COUNTER_TOLERANCE for error in errors.values())} of {len(errors)} charges and"
        f" discharges. At worst it counts {compared[worst]:.4g} Ah where the current gives"
        f" {worst.capacity_ah:.4g} Ah, from {worst.start_s / 3600:.4g} h."
        " Check the units of time and current."
        " If they are right and the rows are far apart, trust the counter."
    )


def _note_uncounted(log: Log, rest_a: float | None, source: SourceFile) -> None:
    direction = directions(log, rest_a)
    if len(silent := gaps(log, direction)):
        hours = (log.time_s[silent + 1] - log.time_s[silent]).sum() / 3600
        source.notes.append(
            f"Gaps under current: {len(silent)}, of {hours:.3g} h in all, the first at"
            f" {log.time_s[silent[0]] / 3600:.4g} h. A gap counts as current only if the voltage carried on."
        )
    moved = np.abs(log.current_a[1:])
    np.minimum(moved, np.abs(log.current_a[:-1]), out=moved)
    moved *= np.diff(log.time_s)
    resting = moved.sum(where=(direction[:-1] == 0) & (direction[1:] == 0))
    if resting > 0.005 * moved.sum():
        largest_a = np.abs(log.current_a).max(where=direction == 0, initial=0)
        source.notes.append(
            f"Up to {largest_a:.3g} A was taken as rest, which leaves out {resting / 3600:.3g} Ah."
            " To change it: --rest-current."
        )
