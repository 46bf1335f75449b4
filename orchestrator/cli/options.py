"""Options that several commands share. Like every module here, it imports nothing heavy."""

import os
from pathlib import Path
from typing import Annotated

import typer

from orchestrator.errors import BadInput


def _database(given: str | None) -> str | None:
    """A daemon file stands for the database that it names."""
    given = given or os.environ.get("ORCHESTRATOR_CONFIG")
    if given and given.lower().endswith((".yaml", ".yml")):
        from orchestrator.service.config import load_config

        return load_config(Path(given)).db
    return given


Db = Annotated[
    str | None,
    typer.Option(
        "--db",
        "--config",
        metavar="DB",
        callback=_database,
        help="A SQLite file, a SQLAlchemy URL or a daemon file. Default: the daemon file in "
        "ORCHESTRATOR_CONFIG, else ORCHESTRATOR_DB, else orchestrator.db.",
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Campaign = Annotated[Path, typer.Argument(metavar="FILE", help="The campaign file.")]
Rig = Annotated[Path, typer.Option("--rig", metavar="RIG", help="The rig file.")]
Channel = Annotated[str | None, typer.Option(metavar="NAME", help="The channel, if the rig has several.")]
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
    pairs = [each.partition("=") for each in settings or ()]
    if wrong := [name for name, equals, _ in pairs if not equals]:
        raise BadInput(f"--set {wrong[0]}: write NAME=VALUE, such as --set groups=3")
    return {name.strip(): value.strip() for name, _, value in pairs}
