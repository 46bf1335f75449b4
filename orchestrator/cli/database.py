"""The `db` commands."""

import time
from pathlib import Path
from typing import Annotated

import typer

from orchestrator.cli.options import Db
from orchestrator.errors import Failure

db = typer.Typer(help="Look after the database.", no_args_is_help=True)


@db.command()
def upgrade(db: Db = None) -> None:
    """Create the database, or back it up and bring it to this release's format."""
    from orchestrator.store.database import describe, open_database
    from orchestrator.store.tables import REVISION

    print(f"{describe(open_database(db, create=True).url)} is in format {REVISION}.")


@db.command()
def backup(
    target: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="A new file, or a folder.")] = None,
    db: Db = None,
) -> None:
    """Copy the database into one SQLite file. Runs may go on meanwhile."""
    from orchestrator.store.backup import back_up
    from orchestrator.store.database import open_database

    if target is None or target.is_dir():
        target = (target or Path()) / time.strftime("backup-%Y%m%dT%H%M%SZ.db", time.gmtime())
    back_up(open_database(db), target)
    print(target)


@db.command()
def restore(
    backup: Annotated[Path, typer.Argument(metavar="FILE", help="The backup.")], db: Db = None
) -> None:
    """Put a backup in the database's place. Stop the daemon first."""
    from orchestrator.store import restore, runs
    from orchestrator.store.database import describe, locate

    url = locate(db)
    replaced = restore.restore(backup, url, runs.operator())
    print(f"Restored {describe(url)} from {backup}.")
    if replaced:
        print(f"The file that was there is kept as {replaced}.")
    print("Unfinished runs will wait for you. Start the daemon, look at each battery, and see `status`.")


@db.command()
def check(db: Db = None) -> None:
    """Check that the database is undamaged, and that no run has lost records."""
    from orchestrator.store.check import find_problems
    from orchestrator.store.database import RESTORE, describe, open_database

    engine = open_database(db)
    if problems := find_problems(engine):
        raise Failure("\n".join([*(f"{describe(engine.url)}: {each}" for each in problems), f"{RESTORE}."]))
    print(f"{describe(engine.url)}: no problems found.")
