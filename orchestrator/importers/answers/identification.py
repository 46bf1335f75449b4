"""`analyze identify`: the parameters of a lead-acid model, from discharge logs."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from orchestrator.analysis import ceraolo
from orchestrator.errors import BadInput
from orchestrator.importers.logs import read_log
from orchestrator.importers.printing import Answer, aligned
from orchestrator.importers.source import Hints, SourceFile


def identify(
    fitted: Sequence[Path], tested: Sequence[Path], hints: Hints, cells: int, degc: float, seed: int
) -> Answer:
    if not ceraolo.FREEZING_DEGC < degc <= 100:
        raise BadInput("--temperature must lie between -40 and 100 °C")
    read = [_discharge(path, hints, cells, degc) for path in [*fitted, *tested]]
    found = ceraolo.identify([discharge for discharge, _ in read[: len(fitted)]], seed)
    logs: list[dict[str, Any]] = [
        {
            "file": source.file,
            "mean_current_a": float(discharge.mean_a[-1]),
            "relative_error": ceraolo.relative_error(found.parameters, discharge),
            "source": asdict(source),
        }
        for discharge, source in read
    ]
    parameters = asdict(found.parameters)
    notes = {name: "undetermined" * (name in found.undetermined) for name in parameters}
    errors = [
        [
            "fitted" if k < len(fitted) else "test",
            log["mean_current_a"],
            round(100 * log["relative_error"], 3),
            log["file"],
        ]
        for k, log in enumerate(logs)
    ]
    lines = [
        *aligned(
            ["per cell", "value", ""], [[name, value, notes[name]] for name, value in parameters.items()]
        ),
        "",
        *aligned(["", "mean A", "voltage error %", "log"], errors),
    ]
    if len(fitted) == 1:
        lines.append(
            "One log fixes the model at its own current only. For other currents, fit several together."
        )
    data = {
        "parameters": parameters,
        "undetermined": found.undetermined,
        "relative_error": sum(log["relative_error"] for log in logs[: len(fitted)]) / len(fitted),
        "fitted": logs[: len(fitted)],
        "tested": logs[len(fitted) :],
    }
    return Answer(data, lines, [source for _, source in read])


def _discharge(path: Path, hints: Hints, cells: int, degc: float) -> tuple[ceraolo.DischargeLog, SourceFile]:
    log, source = read_log(path, hints, temperature=True)
    with source.blamed():
        discharge = ceraolo.discharge_of(log, cells, degc)
    if log.battery_degc is None:
        source.notes.append(f"The log has no temperature: took {degc:g} °C. To change it: --temperature.")
    if len(discharge.time_s) < len(log.time_s):
        start, end = discharge.time_s[[0, -1]] / 3600
        source.notes.append(
            f"Only the first full discharge and its rests were used: {start:.4g} h to {end:.4g} h."
        )
    return discharge, source
