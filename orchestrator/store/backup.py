"""A consistent copy of a database in one SQLite file, taken while runs go on writing."""

import os
import sqlite3
from pathlib import Path

from sqlalchemy import URL, Engine, MetaData, NullPool, create_engine, select
from sqlalchemy.exc import SQLAlchemyError

from orchestrator.errors import BadInput, Failure, reason
from orchestrator.store import tables


def back_up(engine: Engine, target: Path) -> None:
    """The target appears only once it is whole, and never replaces a file."""
    if target.exists():
        raise BadInput(f"{target}: this file exists already; a backup never replaces one")
    partial = target.with_name(target.name + ".partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        partial.unlink(missing_ok=True)
        if engine.name == "sqlite":
            with engine.connect() as connection:
                connection.exec_driver_sql("VACUUM INTO ?", (str(partial),))
        else:
            _copy_tables(engine, partial)
        copy = sqlite3.connect(partial)
        copy.execute("PRAGMA journal_mode = WAL")  # so that a run can resume on the copy as it is
        copy.close()
        _sync(partial)
        partial.rename(target)
        _sync(target.parent)  # or a power cut might keep what is done next, and lose the backup
    except (SQLAlchemyError, sqlite3.Error, OSError) as error:
        if partial.is_file():
            partial.unlink()
        raise Failure(f"{target}: the backup failed: {reason(error)}") from None


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _copy_tables(engine: Engine, target: Path) -> None:
    copy = create_engine(URL.create("sqlite", database=str(target)), poolclass=NullPool)
    with (
        engine.connect().execution_options(isolation_level="REPEATABLE READ") as source,
        copy.begin() as sink,
    ):
        found = MetaData()  # as they are, since a backup also precedes a migration
        found.reflect(
            source, only=lambda name, _: name in tables.metadata.tables or name == tables.VERSION_TABLE
        )
        for table in found.sorted_tables:
            for column in table.columns:
                column.type, column.server_default = column.type.as_generic(), None
            table.create(sink)
            for rows in (
                source.execute(select(table), execution_options={"yield_per": 2000}).mappings().partitions()
            ):
                sink.execute(table.insert(), [dict(row) for row in rows])
