"""`note`, which records a remark or a value that was measured by hand."""

import re
from typing import Annotated

import typer

from orchestrator.cli.options import LONGEST_NAME, Db, OnChannel, Station, pairs
from orchestrator.cli.sending import chosen_run, send
from orchestrator.errors import BadInput

LONGEST_NOTE = 10_000


def note(
    words: Annotated[
        list[str] | None, typer.Argument(metavar="[RUN] TEXT", help="Put the text in quotes.")
    ] = None,
    values: Annotated[
        list[str] | None,
        typer.Option("--value", metavar="NAME=VALUE", help="A measured value to trend, such as mass=84.2g."),
    ] = None,
    station: Station = None,
    channel: OnChannel = None,
    db: Db = None,
) -> None:
    """Record a remark, or values measured by hand, among a run's events."""
    from orchestrator.store import batteries, runs
    from orchestrator.store.status import is_attended

    measured = {name: _quantity(name, text) for name, text in pairs(values, "--value", "mass=84.2g").items()}
    which, text = _run_and_text(words or [], bool(measured))
    engine, found = chosen_run(db, which, station, channel, also=("finished", "aborted", "refused"))
    if not measured and found.status in runs.UNFINISHED and is_attended(engine, found):
        send(engine, found, "note", text=text)
        return
    said = [text, *(f"{name} = {value:.10g} {unit}".strip() for name, (value, unit) in measured.items())]
    who = runs.operator()
    with engine.begin() as connection:
        for name, (value, unit) in measured.items():
            batteries.note_value(connection, found, who, name, value, unit)
        runs.add_event(connection, found, "note", f"{who}: {'; '.join(filter(None, said))}", who=who)
    print(f"Run {found.id}: noted.")


def _run_and_text(words: list[str], has_values: bool) -> tuple[str | None, str]:
    """With values the text is optional, so a lone id or `last` is then the run."""
    if has_values and (not words or (len(words) == 1 and re.fullmatch(r"last|[0-9]+", words[0]))):
        return (words[0] if words else None), ""
    if not 1 <= len(words) <= 2 or not 0 < len(words[-1].strip()) <= LONGEST_NOTE:
        raise BadInput(
            f'give the note in quotes, in at most {LONGEST_NOTE} characters: note last "Topped up"'
        )
    return (words[0] if len(words) == 2 else None), words[-1]


def _quantity(name: str, text: str) -> tuple[float, str]:
    """A number and its unit, which may be any word."""
    from orchestrator.parsing.units import number

    found = re.fullmatch(r"([-+−]?[\d.,]+(?:[eE][-+]?\d+)?)\s*([^\d\s.,].{0,19})?", text)
    if not found or not 0 < len(name) <= LONGEST_NAME:
        raise BadInput(f"--value {name}={text}: write a name, a number and a unit, such as mass=84.2g")
    try:
        return number(found[1]), found[2] or ""
    except ValueError as error:
        raise BadInput(f"--value {name}={text}: {error}") from None
