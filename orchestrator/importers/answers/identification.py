"""`analyze identify`: the parameters of a lead-acid model, from discharge logs."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from orchestrator.analysis import ceraolo, ceraolo_fit
from orchestrator.errors import BadInput
from orchestrator.importers.answers.flags import pairs
from orchestrator.importers.logs import read_log
from orchestrator.importers.printing import Answer, aligned
from orchestrator.importers.source import Hints, SourceFile

CONSTANTS = ("kc", "i0_a", "reference_a")
ASSUMPTIONS = {
    "kc": "the capacity does not fall as the current rises (kc)",
    "i0_a": "the resistance falls as the current rises, as it did in one 17 Ah battery (i0_a)",
}


def identify(
    fitted: Sequence[Path],
    tested: Sequence[Path],
    hints: Hints,
    cells: int,
    degc: float,
    seed: int,
    held: Sequence[str] | None = None,
) -> Answer:
    if not ceraolo.FREEZING_DEGC < degc <= 100:
        raise BadInput("--temperature must lie between -40 and 100 °C")
    try:
        fixed = {name.lower(): float(value) for name, value in pairs(held, "--fix em0_v=2.14").items()}
    except ValueError:
        raise BadInput("--fix takes a plain number in the unit of its name, as in --fix em0_v=2.14") from None
    ceraolo_fit.check_fixed(fixed)
    read = [_discharge(path, hints, cells, degc) for path in [*fitted, *tested]]
    found = ceraolo_fit.identify([discharge for discharge, _ in read[: len(fitted)]], seed, fixed)
    logs: list[dict[str, Any]] = [
        {
            "file": source.file,
            "mean_current_a": float(discharge.mean_a[-1]),
            "relative_error": ceraolo.relative_error(found.parameters, discharge),
            "source": asdict(source),
        }
        for discharge, source in read
    ]
    values = asdict(found.parameters)
    data = {
        "parameters": {name: value for name, value in values.items() if name not in CONSTANTS},
        "constants": {name: values[name] for name in CONSTANTS},
        "undetermined": found.undetermined,
        "assumed": found.assumed,
        "fixed": list(fixed),
        "relative_error": sum(log["relative_error"] for log in logs[: len(fitted)]) / len(fitted),
        "fitted": logs[: len(fitted)],
        "tested": logs[len(fitted) :],
    }
    return Answer(data, _lines(values, data), [source for _, source in read])


def _lines(values: dict[str, float], data: dict[str, Any]) -> list[str]:
    remarks = {name: kind for kind in ("undetermined", "assumed", "fixed") for name in data[kind]}
    errors = [
        [use, log["mean_current_a"], round(100 * log["relative_error"], 3), log["file"]]
        for use, key in (("fitted", "fitted"), ("test", "tested"))
        for log in data[key]
    ]
    lines = [
        *aligned(
            ["per cell", "value", ""],
            [[name, value, remarks.get(name, "")] for name, value in values.items()],
        ),
        "",
        *aligned(["", "mean A", "voltage error %", "log"], errors),
    ]
    if data["assumed"]:
        lines += [
            "One current cannot show what the battery does at another. It was assumed that:",
            *(f"  {ASSUMPTIONS[name]}" for name in data["assumed"]),
            "To measure these, fit a fast and a slow discharge together. To set one: --fix kc=1.18.",
        ]
    return lines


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
