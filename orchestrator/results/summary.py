"""What a run did and found, in a few lines."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text
from sqlalchemy import Engine, func, select

from orchestrator.results.health import Group, assess
from orchestrator.results.history import snapshot
from orchestrator.results.wording import counted, duration, figures, significant, strict
from orchestrator.store.runs import find_run
from orchestrator.store.tables import events, steps

AMOUNTS = ("charge_ah", "discharge_ah", "charge_wh", "discharge_wh")
MOST_ROWS = 24
MOST_LABELS = 4
MOST_LINES = 5


def summary(engine: Engine, run_id: int) -> dict[str, Any]:
    """Strict JSON: plain types, and null in place of NaN."""
    with snapshot(engine) as connection:
        run = find_run(connection, str(run_id))
        sums = (func.coalesce(func.sum(steps.c[name]), 0.0) for name in AMOUNTS)
        count, *amounts = connection.execute(select(func.count(), *sums).where(steps.c.run == run.id)).one()
        query = select(events).where(events.c.run == run.id, events.c.kind.in_(("trip", "gap")))
        troubles = connection.execute(query.order_by(events.c.id)).all()
        health = assess(connection, run)
    measured = [
        {
            "step": each.step,
            "counters": group.counters,
            "label": point.label,
            "flags": each.flags,
            **each.values,
        }
        | {"mode": each.mode}
        for group in health.groups
        for point in group.points
        for each in point.measured
    ]
    life = asdict(health.end_of_life)
    found: dict[str, Any] = strict(
        {
            "run": run.id,
            "name": run.name,
            "status": run.status,
            "simulated": run.simulated,
            "duration_s": run.state["elapsed_s"] if run.state else 0.0,
            "steps": count,
            "cycles": len(health.cycles),
            **dict(zip(AMOUNTS, amounts, strict=True)),
            "trips": [
                {"elapsed_s": each.elapsed_s, "cause": each.data.get("cause"), "detail": each.detail}
                for each in troubles
                if each.kind == "trip"
            ],
            "gaps": [{"elapsed_s": each.elapsed_s, **each.data} for each in troubles if each.kind == "gap"],
            "groups": [_group(each) for each in health.groups],
            "pulses": [each for each in measured if each["mode"] == "pulse"],
            "sweeps": [each for each in measured if each["mode"] == "sine"],
            "onset": health.onset and asdict(health.onset),
            "end_of_life": {
                key: life[key] for key in ("verdict", "end_of_life_cycle", "observed", "interval")
            },
            "peukert_exponent": health.peukert_exponent,
            "self_discharge": health.self_discharge and asdict(health.self_discharge),
        }
    )
    return found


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
    }


def terminal() -> Console:
    """Prints a user's text as it is."""
    return Console(markup=False, emoji=False, highlight=False)


def print_summary(summary: dict[str, Any], console: Console | None = None) -> None:
    console = console or terminal()

    def say(line: str, style: str = "") -> None:
        console.print(
            printable(line), style=style, markup=False, emoji=False, highlight=False, soft_wrap=True
        )

    say(
        f"Run {summary['run']} ({summary['name']}): {summary['status']}" + simulated(summary["simulated"]),
        "bold",
    )
    say(
        f"{duration(summary['duration_s'])}, {summary['steps']} steps; "
        f"{summary['charge_ah']:,.1f} Ah in and {summary['discharge_ah']:,.1f} Ah out "
        f"({summary['charge_wh']:,.0f} and {summary['discharge_wh']:,.0f} Wh); "
        f"trips: {len(summary['trips'])}, gaps: {len(summary['gaps'])}"
    )
    for trip in summary["trips"][-MOST_LINES:]:
        say(f"Trip after {duration(trip['elapsed_s'])}: {trip['detail']}", "red")
    if table := _table(summary["groups"]):
        console.print(table)
    for line in _findings(summary):
        say(line)


def simulated(it_is: bool) -> str:
    return " (simulated battery, not measurements)" * it_is


def printable(words: str) -> str:
    """Without the control characters that a terminal would obey."""
    return "".join(each if each.isprintable() else " " for each in words)


def grid(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Table:
    """Columns that are empty throughout are left out, as is the middle of a long table."""
    if len(rows) > MOST_ROWS:
        rows = [*rows[: MOST_ROWS // 2], ["…", *[""] * (len(header) - 1)], *rows[-MOST_ROWS // 2 :]]
    used = [index for index in range(len(header)) if any(row[index] for row in rows)]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index in used:
        side: Any = "left" if header[index] == "flags" else "right"
        table.add_column(Text(printable(header[index])), justify=side, overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(row[index])) for index in used))
    return table


def cell(value: float | None, scale: float = 1.0) -> str:
    return "" if value is None else significant(value * scale)


def _table(groups: Sequence[dict[str, Any]]) -> Table | None:
    """A column for each label if the groups share a few, and else a row."""
    groups = [
        each for each in groups if each["capacity_ah"] is not None or any(each["resistance_ohm"].values())
    ]
    counters = list({name: None for each in groups for name in each["counters"]})
    labels = list({name: None for each in groups for name in each["resistance_ohm"]})
    across = len(labels) <= min(MOST_LABELS, max((len(each["resistance_ohm"]) for each in groups), default=0))
    rows = []
    for number, each in enumerate(groups, 1):
        ohms = {label: cell(value, 1e3) for label, value in each["resistance_ohm"].items()}
        head = [str(each["counters"].get(name, "")) for name in counters] or [str(number)]
        head += [cell(each["capacity_ah"]), cell(each["soh"], 100)]
        middles = [[ohms.get(label, "") for label in labels]] if across else list(map(list, ohms.items()))
        rows += [[*head, *middle, ", ".join(each["flags"])] for middle in middles or [["", ""]]]
    resistances = [f"{each} mΩ" for each in labels] if across else ["label", "resistance mΩ"]
    header = [*(counters or ["group"]), "capacity Ah", "SoH %", *resistances, "flags"]
    return grid(header, rows) if rows else None


def _findings(summary: dict[str, Any]) -> Iterator[str]:
    for each in (*summary["pulses"][-MOST_LINES:], *summary["sweeps"][-MOST_LINES:]):
        where = ", ".join(filter(None, (f"step {each['step']}", counted(each["counters"]))))
        flags = f" (flagged: {', '.join(each['flags'])})" * bool(each["flags"])
        yield f"{each['label']} ({where}): {figures(each) or 'no result'}{flags}"
    if (exponent := summary["peukert_exponent"]) is not None:
        yield f"Peukert exponent: {exponent:.3f}"
    if leak := summary["self_discharge"]:
        yield f"Self-discharge: Rd {cell(leak['resistance_ohm'])} Ω, or {leak['per_month']:.1%} a month"
    if onset := summary["onset"]:
        where = counted(onset["counters"] or {"group": onset["group_count"]})
        yield f"Failure sets in at {where}: {onset['reason']}"
    if summary["end_of_life"]["end_of_life_cycle"] is not None:
        yield summary["end_of_life"]["verdict"]
