"""`analyze capacity`: the charges and discharges in a log."""

import math
from dataclasses import asdict
from pathlib import Path

import numpy as np

from orchestrator.analysis.capacity import Log, directions, full_discharges, gaps, legs, peukert
from orchestrator.errors import BadInput
from orchestrator.importers.logs import read_log
from orchestrator.importers.printing import Answer, aligned
from orchestrator.importers.source import Hints, SourceFile
from orchestrator.model.excitation import Floats


def capacity(path: Path, hints: Hints, rest_a: float | None) -> Answer:
    if rest_a is not None and not 0 <= rest_a < math.inf:
        raise BadInput("--rest-current must be a number of amperes, such as 0.05")
    log, source = read_log(path, hints)
    found = legs(log, rest_a)
    _note_doubts(log, directions(log, rest_a), source)
    discharges = [leg for leg in found if not leg.charging]
    full = full_discharges(found, margin=0.1)  # a fast discharge is run to a lower voltage
    exponent = peukert([leg.mean_current_a for leg in full], [leg.capacity_ah for leg in full])
    header = ["", "from h", "hours", "Ah", "Wh", "mean A", "lowest V", "highest V"]
    rows: list[list[str | float]] = [
        [
            "charge" if leg.charging else "discharge",
            *(round(leg.start_s / 3600, 3), leg.duration_s / 3600, leg.capacity_ah, leg.energy_wh),
            *(leg.mean_current_a, leg.lowest_v, leg.highest_v),
        ]
        for leg in found
    ]
    lines = aligned(header, rows) if rows else ["The log holds no charge and no discharge."]
    if exponent is not None:
        doubt = " Below 1, it shows something other than the rate, such as aging." * (exponent < 1)
        lines.append(f"Peukert exponent: {exponent:.3f}, if each discharge began from full.{doubt}")
    data = {
        "discharges": [asdict(leg) for leg in discharges],
        "charges": [asdict(leg) for leg in found if leg.charging],
        "peukert_exponent": exponent,
        "source": asdict(source),
    }
    return Answer(data, lines, [source])


def _note_doubts(log: Log, direction: Floats, source: SourceFile) -> None:
    step, size = np.diff(log.time_s), np.abs(log.current_a)
    if len(silent := gaps(log, direction)):
        source.notes.append(
            f"Gaps under current: {len(silent)}, of {step[silent].sum() / 3600:.3g} h in all, the first at"
            f" {log.time_s[silent[0]] / 3600:.4g} h. A gap counts as current only if the voltage carried on."
        )
    moved = np.minimum(size[:-1], size[1:]) * step / 3600
    resting = moved[(direction[:-1] == 0) & (direction[1:] == 0)].sum()
    if resting > 0.005 * moved.sum():
        source.notes.append(
            f"Up to {size[direction == 0].max():.3g} A was taken as rest, which leaves out {resting:.3g} Ah."
            " To change it: --rest-current."
        )
