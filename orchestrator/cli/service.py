"""`init`, `serve` and `db`."""

import logging
import os
import shutil
import sys
import time
from pathlib import Path
from typing import Annotated

import typer

from orchestrator.cli.options import Db
from orchestrator.errors import BadInput
from orchestrator.shipped import shipped

db = typer.Typer(help="Look after the database.", no_args_is_help=True)


def init(folder: Annotated[Path, typer.Argument(metavar="DIR")] = Path()) -> None:
    """Write the ready campaigns, a rig file and the service files to start from. Replaces nothing."""
    if files_in_the_way := [each for each in (folder, *folder.parents) if each.is_file()]:
        raise BadInput(f"{files_in_the_way[0]}: this is a file; name a folder")
    copies = {folder / "rig.yaml": shipped("deploy") / "rigs" / "oracle.yaml"}
    for name in ("schedules", "deploy"):
        files = (each for each in shipped(name).rglob("[!.]*") if each.is_file())
        copies |= {folder / name / each.relative_to(shipped(name)): each for each in files}
    new = {target: source for target, source in copies.items() if not target.exists()}
    for target, source in new.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target)
    kept = f", and kept {len(copies) - len(new)} that were there" if len(new) < len(copies) else ""
    print(f"Wrote {len(new)} files in {folder.resolve()}{kept}. To try next:")
    print(f"  orchestrator run {folder / 'schedules/quickstart.yaml'} --simulate")
    print(f"  orchestrator check {folder / 'schedules/aging.yaml'} --rig {folder / 'rig.yaml'}")


def serve(
    config: Annotated[
        Path, typer.Option(metavar="FILE", envvar="ORCHESTRATOR_CONFIG", help="The daemon file.")
    ],
) -> None:
    """Run every channel of a rig, each with its queue of campaigns."""
    from orchestrator.control.stop_signals import stop_on_signals
    from orchestrator.service import daemon
    from orchestrator.service.config import load_config

    _start_logging()
    with stop_on_signals() as stop:
        daemon.serve(load_config(config), stop)


def _start_logging() -> None:
    from orchestrator.service.systemd import JournalFormatter

    handler = logging.StreamHandler(sys.stderr)
    stamped = logging.Formatter("%(asctime)s %(levelname)s %(message)s")
    handler.setFormatter(JournalFormatter() if os.environ.get("JOURNAL_STREAM") else stamped)
    logging.basicConfig(handlers=[handler], level=logging.WARNING)
    logging.getLogger("orchestrator").setLevel(logging.INFO)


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
