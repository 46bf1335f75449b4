"""Puts a backup in the place of a database. Nothing that was there is deleted."""

import os
import shutil
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from sqlalchemy import URL, Connection, Engine, func, select

from orchestrator.errors import BadInput, Failure
from orchestrator.store import holds, runs, tables
from orchestrator.store.backup import back_up, copy_rows, sync
from orchestrator.store.database import connect, describe, open_database
from orchestrator.store.integrity import is_open_elsewhere

SQLITE_FILES = ("", "-wal", "-shm")


def restore(backup: Path, url: URL, who: str) -> Path | None:
    """Returns the name under which a replaced SQLite file is kept."""
    if not backup.is_file():
        raise BadInput(f"{backup}: there is no such file")
    file = Path(url.database or "").resolve() if url.get_backend_name() == "sqlite" else None
    if file == backup.resolve():
        raise BadInput(f"{backup}: this is the database itself; name a backup of it")
    if file:
        _require_closed(url, file)
        file.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(TemporaryDirectory(dir=file and file.parent, prefix="restoring-")))
        copy = _open_copy(backup, scratch / "copy.db")
        stack.callback(copy.dispose)
        with copy.begin() as connection:
            _wait_for_an_operator(connection, who, backup)
        if file is None:
            _load(copy, url)
            return None
        back_up(copy, scratch / "restored.db")
        _require_closed(url, file)
        return _replace(file, scratch / "restored.db")


def _require_closed(url: URL, file: Path) -> None:
    if file.exists() and is_open_elsewhere(connect(url)):
        raise Failure(f"{describe(url)}: it is in use. Stop the daemon, and whatever else has it open")


def _open_copy(backup: Path, copy: Path) -> Engine:
    """The backup itself is neither migrated nor written to."""
    if not backup.stat().st_size:
        raise BadInput(f"{backup}: this file is empty; choose another backup")
    for suffix in ("", "-wal"):
        if Path(f"{backup}{suffix}").exists():
            shutil.copyfile(f"{backup}{suffix}", f"{copy}{suffix}")
    try:
        return open_database(copy, create=True)
    except Failure as error:
        why = str(error).removeprefix(f"{copy}: ").partition(". ")[0]
        raise BadInput(f"{backup}: {why}. Nothing was restored; choose another backup") from None


def _wait_for_an_operator(connection: Connection, who: str, backup: Path) -> None:
    """The batteries have been through more than the backup knows, so nothing goes on by itself."""
    connection.execute(tables.channels.update().values(seen=0.0, warning=""))
    for run in runs.unfinished(connection):
        runs.add_event(connection, run, "restored", f"{who}: restored the database from {backup}", who=who)
        if run.status == "running":
            runs.send(connection, run.id, who, "pause")
        elif run.status not in runs.UNDER_WAY:
            holds.place(connection, run.id, "was queued in a backup that has been restored")


def _replace(file: Path, restored: Path) -> Path | None:
    """The new file gets the old one's owner, group and mode, or else those that suit its folder."""
    like = (file if file.exists() else file.parent).stat()
    try:
        os.chown(restored, like.st_uid if os.geteuid() == 0 else -1, like.st_gid)
    except PermissionError:
        raise Failure(f"{file}: cannot give the restored file its group; use sudo") from None
    restored.chmod(like.st_mode & 0o666)
    aside = Path(f"{file}.replaced-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}")
    if aside.exists():
        raise Failure(f"{aside}: this file exists already; try again in a second")
    for suffix in SQLITE_FILES:
        if (old := Path(f"{file}{suffix}")).exists():
            old.rename(f"{aside}{suffix}")
    restored.rename(file)
    sync(file.parent)
    return aside if aside.exists() else None


def _load(copy: Engine, url: URL) -> None:
    """Into a PostgreSQL database that holds no run. It is one transaction."""
    engine = open_database(url.render_as_string(hide_password=False), create=True)
    try:
        with copy.connect() as source, engine.begin() as sink:
            if sink.scalar(select(func.count()).select_from(tables.runs)):
                raise Failure(f"{describe(url)}: it holds runs. Restore into a new, empty database")
            for table in reversed(tables.metadata.sorted_tables):
                sink.execute(table.delete())
            for table in tables.metadata.sorted_tables:
                copy_rows(table, source, sink)
                if "id" in table.c:
                    sequence = func.pg_get_serial_sequence(table.name, "id")
                    sink.execute(select(func.setval(sequence, func.max(table.c.id))))
    finally:
        engine.dispose()
