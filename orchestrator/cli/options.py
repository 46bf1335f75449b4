"""Options that several commands share. Like every module here, it imports nothing heavy."""

from pathlib import Path
from typing import Annotated

import typer

from orchestrator.errors import BadInput
from orchestrator.service.default_database import resolve_database

LONGEST_NAME = 100  # of a battery or a noted value

Db = Annotated[
    str | None,
    typer.Option(
        "--db",
        "--config",
        metavar="DB",
        callback=resolve_database,
        help="A SQLite file, a SQLAlchemy URL or a daemon file. Default: the daemon file in "
        "ORCHESTRATOR_CONFIG, else ORCHESTRATOR_DB, else orchestrator.db.",
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Campaign = Annotated[Path, typer.Argument(metavar="FILE", help="The campaign file.")]
Rig = Annotated[Path, typer.Option("--rig", metavar="RIG", help="The rig file.")]
Channel = Annotated[str | None, typer.Option(metavar="NAME", help="The channel, if the rig has several.")]
OnChannel = Annotated[
    str | None, typer.Option("--channel", metavar="NAME", help="Only runs on this channel.")
]
Station = Annotated[
    str | None, typer.Option("--station", metavar="NAME", help="The station, if the database has several.")
]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set one of the campaign's parameters."),
]
Faults = Annotated[
    list[str] | None,
    typer.Option(
        "--fault",
        metavar="KIND@TIME",
        help="Inject a fault, such as runaway@5h, or estop@5h+10min for one that ends.",
    ),
]


def parameters(settings: list[str] | None) -> dict[str, str]:
    return pairs(settings, "--set", "groups=3")


def pairs(given: list[str] | None, option: str, example: str) -> dict[str, str]:
    """The NAME=VALUE arguments of an option that may be repeated."""
    split = [each.partition("=") for each in given or ()]
    if wrong := [name for name, equals, _ in split if not equals]:
        raise BadInput(f"{option} {wrong[0]}: write NAME=VALUE, such as {option} {example}")
    return {name.strip(): value.strip() for name, _, value in split}
