"""`analyze resistance` and `analyze curves`: DC resistance, dQ/dV and dV/dQ from a log."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from orchestrator.analysis.dc_resistance import current_steps
from orchestrator.analysis.differential import FEWEST_ROWS, DifferentialCurves, curves_by_cycle
from orchestrator.errors import BadInput
from orchestrator.importers.logs import read_log
from orchestrator.importers.printing import Answer, aligned
from orchestrator.importers.source import Hints

CURVE_COLUMNS = ("voltage_v", "dq_dv_ah_per_v", "charge_ah", "dv_dq_v_per_ah")


def resistance(path: Path, hints: Hints, after_s: float) -> Answer:
    if not 0 < after_s < math.inf:
        raise BadInput("--after must be a number of seconds above zero, such as 10")
    log, source = read_log(path, hints)
    steps = current_steps(log, after_s)
    header = ["at h", "net Ah", "V", "from A", "to A", "first row, s", "mΩ there", f"mΩ at {after_s:g} s"]
    rows = [
        [
            *(step.time_s / 3600, step.charge_ah, step.voltage_v, step.from_a, step.to_a),
            *(step.first_after_s, 1000 * step.first_ohm),
            None if step.resistance_ohm is None else 1000 * step.resistance_ohm,
        ]
        for step in steps
    ]
    lines = aligned(header, rows) if rows else ["The log holds no step from one steady current to another."]
    if unknown := sum(step.resistance_ohm is None for step in steps):
        lines.append(
            f"{unknown} of {len(steps)} steps have no value at {after_s:g} s: the rows are too far apart,"
            " or the current did not last. To choose another time: --after SECONDS."
        )
    data = {"after_s": after_s, "steps": [asdict(step) for step in steps], "source": asdict(source)}
    return Answer(data, lines, [source])


def curves(path: Path, hints: Hints, cycle: int | None) -> Answer:
    log, source = read_log(path, hints)
    found = curves_by_cycle(log)
    if not found:
        raise source.refusal(
            f"no charge or discharge has {FEWEST_ROWS} rows at constant current, which dQ/dV needs"
        )
    chosen = [(number, each) for number, each in found if cycle in (None, number)]
    if not chosen:
        last = max(number for number, _ in found)
        raise source.refusal(f"cycle {cycle} has no curve; the last cycle with one is {last}")
    lines = _summary(chosen) if cycle is None else _points(chosen)
    data = {"curves": [_as_json(number, each) for number, each in chosen], "source": asdict(source)}
    return Answer(data, lines, [source])


def _direction(found: DifferentialCurves) -> str:
    return "charge" if found.charging else "discharge"


def _summary(chosen: list[tuple[int, DifferentialCurves]]) -> list[str]:
    rows: list[list[str | float]] = [
        [
            *(_direction(each), number, each.start_s / 3600, each.current_a, each.capacity_ah),
            ", ".join(f"{volts:.3f}" for volts in each.peaks_v),
        ]
        for number, each in chosen
    ]
    table = aligned(["", "cycle", "from h", "A", "Ah", "peaks of dQ/dV, V"], rows)
    return [*table, "For the curves themselves: --cycle NUMBER, or --json."]


def _points(chosen: list[tuple[int, DifferentialCurves]]) -> list[str]:
    rows = [
        [_direction(each), *point]
        for _, each in chosen
        for point in np.column_stack([getattr(each, name) for name in CURVE_COLUMNS]).tolist()
    ]
    return aligned(["direction", *CURVE_COLUMNS], rows)


def _as_json(number: int, found: DifferentialCurves) -> dict[str, Any]:
    return {"cycle": number} | asdict(found) | {name: getattr(found, name).tolist() for name in CURVE_COLUMNS}
