"""What a run did and found, in a few lines."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

from rich.console import Console
from rich.table import Table
from sqlalchemy import Engine

from orchestrator.analysis.quantities import describe
from orchestrator.results.derived.procedures import PURPOSES, main_findings, procedure_results
from orchestrator.results.formatting import (
    cell,
    counted,
    duration,
    figures,
    flagged,
    peukert_line,
    remarks,
    self_discharge_line,
    simulated,
    strict,
)
from orchestrator.results.health.assessment import AssessedRun, Group, Health
from orchestrator.results.health.bulk_capacitance import HELD
from orchestrator.results.health.trends import TrendOnset, onset_sentence
from orchestrator.results.queries.history import AMOUNTS, snapshot
from orchestrator.results.queries.run_data import RunData
from orchestrator.results.tabular import PREFIXES
from orchestrator.results.text.terminal import grid, plain_console, printable
from orchestrator.store.runs import find_run

MARGIN = ("step", "label", "duration_s", "discharge_ah", "ended_by", "valid")
DOUBTFUL = ("step", "kind", "label", "counters", "reason")
MOST_LABELS = 4
MOST_LINES = 5


def summary(engine: Engine, run_id: int) -> dict[str, Any]:
    """Strict JSON: plain types, and null in place of NaN."""
    with snapshot(engine) as connection:
        data = AssessedRun(connection, find_run(connection, str(run_id)))
        found: dict[str, Any] = strict(_summary(data))
    return found


def _summary(data: AssessedRun) -> dict[str, Any]:
    run, health = data.run, data.health
    life = asdict(health.end_of_life)
    checks = [each for each in data.ended if each.capacity_ah is not None]
    labels = {each.capacity_ah: each.label for each in checks}
    margins = [each for each in data.ended if each.kind == "margin_test"]
    return {
        "run": run.id,
        "name": run.name,
        "status": run.status,
        "simulated": run.simulated,
        "duration_s": data.elapsed_s,
        "steps": len(data.steps),
        "cycles": len(health.cycles),
        **{name: sum((getattr(each, name) for each in data.steps), 0.0) for name in AMOUNTS},
        "trips": [
            {"elapsed_s": each.elapsed_s, "cause": each.data.get("cause"), "detail": each.detail}
            for each in data.events("trip")
        ],
        "gaps": [{"elapsed_s": each.elapsed_s, **each.data} for each in data.events("gap")],
        "groups": [_group(each) | {"check": labels.get(each.capacity_ah, "")} for each in health.groups],
        "sequences": _sequences(data, health),
        "margin_tests": [{key: getattr(each, key) for key in MARGIN} for each in margins],
        "pulses": _measured(health, "pulse"),
        "sweeps": _measured(health, "sine"),
        "onset": health.onset and asdict(health.onset),
        "end_of_life": {key: life[key] for key in ("verdict", "end_of_life_cycle", "observed", "interval")},
        "peukert_exponent": health.peukert_exponent,
        "self_discharge": health.self_discharge and asdict(health.self_discharge),
        "doubtful": doubtful_steps(data),
        "findings": main_findings(health, procedure_results(data, PURPOSES)),
    }


def doubtful_steps(data: RunData) -> list[dict[str, Any]]:
    return [{key: getattr(each, key) for key in DOUBTFUL} for each in data.ended if not each.valid]


def _measured(health: Health, mode: str) -> list[dict[str, Any]]:
    return [
        {"step": each.step, "counters": group.counters, "label": point.label, "flags": each.flags}
        | {**each.values, "mode": each.mode, "valid": each.valid}
        for group in health.groups
        for point in group.points
        for each in point.measured
        if each.mode == mode
    ]


def _sequences(data: RunData, health: Health) -> list[dict[str, Any]]:
    """Each PRBS step of a run that measures in one group only, where there is no trend to show instead."""
    found = [
        [(point.label, each) for point in group.points for each in point.measured if each.kind == "prbs"]
        for group in health.groups
    ]
    if len(found := list(filter(None, found))) != 1:
        return []
    spectra = data.spectra
    return [
        {
            "step": each.step,
            "label": label,
            "mode": each.mode,
            "flags": each.flags,
            "lowest_hz": float(spectra[each.step].frequency_hz[0]),
            "modulus_ohm": float(abs(spectra[each.step].impedance_ohm[0])),
            "fits": {circuit: fit.determined for circuit, fit in each.fits.items()},
        }
        for label, each in found[0]
        if each.step in spectra
    ]


def _group(group: Group) -> dict[str, Any]:
    return {
        "counters": group.counters,
        "cycle_count": group.cycle_count,
        "capacity_ah": group.capacity_ah,
        "soh": group.soh,
        "resistance_ohm": {point.label: point.resistance_ohm for point in group.points},
        "flags": [
            *group.flags,
            *(f"{point.label}: {flag}" for point in group.points for flag in point.flags),
        ],
        "valid": group.valid,
        "reason": group.reason,
    }


def print_summary(summary: dict[str, Any], console: Console | None = None) -> None:
    console = console or plain_console()

    def say(line: str, style: str = "") -> None:
        console.print(
            printable(line), style=style, markup=False, emoji=False, highlight=False, soft_wrap=True
        )

    say(
        f"Run {summary['run']} ({summary['name']}): {summary['status']}" + simulated(summary["simulated"]),
        "bold",
    )
    say(
        f"{duration(summary['duration_s'])}, {summary['steps']} step{'s' * (summary['steps'] != 1)}; "
        f"{summary['charge_ah']:,.1f} Ah in and {summary['discharge_ah']:,.1f} Ah out "
        f"({summary['charge_wh']:,.0f} and {summary['discharge_wh']:,.0f} Wh); "
        f"trips: {len(summary['trips'])}, gaps: {len(summary['gaps'])}"
    )
    for trip in summary["trips"][-MOST_LINES:]:
        say(f"Trip after {duration(trip['elapsed_s'])}: {trip['detail']}", "red")
    for line in doubtful_lines(summary["doubtful"]):
        say(line, "yellow")
    if table := _table(summary["groups"]):
        console.print(table)
    for line in _findings(summary):
        say(line)


def doubtful_lines(steps: Sequence[dict[str, Any]]) -> Iterator[str]:
    for each in steps[-MOST_LINES:]:
        name = ", ".join(filter(None, (each["kind"], each["label"], counted(each["counters"]))))
        yield f"Step {each['step']} ({name}) is doubtful and enters no result: {each['reason']}"
    if len(steps) > MOST_LINES:
        yield f"{len(steps) - MOST_LINES} earlier steps are doubtful too; `export RUN steps` lists them."


def _table(groups: Sequence[dict[str, Any]]) -> Table | None:
    """A column for each label if the groups share a few, and else a row."""
    groups = [
        each for each in groups if each["capacity_ah"] is not None or any(each["resistance_ohm"].values())
    ]
    counters = list({name: None for each in groups for name in each["counters"]})
    labels = list({name: None for each in groups for name in each["resistance_ohm"]})
    most_in_a_group = max((len(each["resistance_ohm"]) for each in groups), default=0)
    across = len(labels) <= min(MOST_LABELS, most_in_a_group)
    rows = []
    for number, each in enumerate(groups, 1):
        ohms = {label: cell(value, 1e3) for label, value in each["resistance_ohm"].items()}
        head = [str(each["counters"].get(name, "")) for name in counters] or [str(number)]
        head += [each["check"], cell(each["capacity_ah"]), cell(each["soh"], 100)]
        remark = remarks(each["flags"], each["valid"], each["reason"])
        if across:
            rows.append([*head, *(ohms.get(label, "") for label in labels), remark])
        else:
            rows += [[*head, label, ohm, remark] for label, ohm in ohms.items() or [("", "")]]
    resistances = [f"{each} mΩ" for each in labels] if across else ["label", "resistance mΩ"]
    header = [*(counters or ["group"]), "check", "capacity Ah", "SoH %", *resistances, "flags"]
    return grid(header, rows) if rows else None


def _sequence_lines(sequences: Sequence[dict[str, Any]]) -> Iterator[str]:
    """The modes side by side, where they differ most; for a lone spectrum, its circuits."""
    for label in list(dict.fromkeys(each["label"] for each in sequences))[-MOST_LINES:]:
        modes = [each for each in sequences if each["label"] == label]
        moduli = (
            f"{each['mode']} {cell(each['modulus_ohm'], 1e3)} mΩ{flagged(each['flags'])}" for each in modes
        )
        yield f"{label}: |Z| at {cell(modes[0]['lowest_hz'], 1e3)} mHz is {', '.join(moduli)}"
    if len(sequences) != 1:
        return
    for circuit, fitted in sequences[0]["fits"].items():
        values = [_parameter(name, value) for name, value in fitted.items() if name not in HELD]
        yield f"{circuit} fit: {', '.join(values) or 'determines nothing'}"


def _parameter(name: str, value: float) -> str:
    unit = describe(name).unit
    unit, scale = PREFIXES.get(unit, (unit, 1.0))
    return f"{name} {cell(value, scale)} {unit}".rstrip()


def _findings(summary: dict[str, Any]) -> Iterator[str]:
    yield from summary["findings"]
    for each in (*summary["pulses"][-MOST_LINES:], *summary["sweeps"][-MOST_LINES:]):
        where = ", ".join(filter(None, (f"step {each['step']}", counted(each["counters"]))))
        yield f"{each['label']} ({where}): {figures(each) or 'no result'}{flagged(each['flags'])}"
    yield from _sequence_lines(summary["sequences"])
    for each in summary["margin_tests"][-MOST_LINES:]:
        verdict = {"time": "held to the end", "voltage_below": "FELL to the charger's voltage"}
        yield (
            f"{each['label'] or 'margin_test'} (step {each['step']}): "
            f"{verdict.get(each['ended_by'], 'ended by ' + each['ended_by'])}, "
            f"after {duration(each['duration_s'])} and {cell(each['discharge_ah'])} Ah"
        )
    if (exponent := summary["peukert_exponent"]) is not None:
        yield peukert_line(exponent)
    if leak := summary["self_discharge"]:
        yield self_discharge_line(leak["resistance_ohm"], leak["per_month"])
    if onset := summary["onset"]:
        yield onset_sentence(TrendOnset(**onset))
    if summary["end_of_life"]["end_of_life_cycle"] is not None:
        yield summary["end_of_life"]["verdict"]
