"""A consistent copy of a database in one SQLite file, taken while runs go on writing."""

import os
import sqlite3
from pathlib import Path

from sqlalchemy import URL, Connection, Engine, MetaData, NullPool, Table, create_engine, inspect, select
from sqlalchemy.exc import SQLAlchemyError

from orchestrator.errors import BadInput, Failure, reason
from orchestrator.store import tables
from orchestrator.store.integrity import DAMAGED, damage, origin, sqlite_error


def back_up(engine: Engine, target: Path) -> None:
    """The target appears only once it is whole and checked, and never replaces a file."""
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
        _finish(partial)
        sync(partial)
        partial.rename(target)
        sync(target.parent)  # or a power cut might keep what is done next, and lose the backup
    except (SQLAlchemyError, Failure, OSError) as error:
        if partial.is_file():
            partial.unlink()
        raise Failure(f"{target}: the backup failed: {reason(error)}") from None


def origin_of(backup: Path) -> float | None:
    """Which database this is a backup of. None if the file holds nothing that could be restored."""
    # As immutable, so that no lock files appear beside it and a read-only disk will do.
    uri = f"{backup.absolute().as_uri()}?immutable=1"
    engine = create_engine("sqlite://", creator=lambda: sqlite3.connect(uri, uri=True), poolclass=NullPool)
    try:
        with engine.connect() as connection:
            return origin(connection)
    except SQLAlchemyError as error:
        if sqlite_error(error).startswith(DAMAGED):
            return None
        raise Failure(f"{backup}: cannot read this backup: {reason(error)}") from None


def _file(path: Path) -> Engine:
    return create_engine(URL.create("sqlite", database=str(path)), poolclass=NullPool)


def _finish(copy: Path) -> None:
    with _file(copy).connect() as connection:
        if found := damage(connection):
            raise Failure(f"the copy is damaged: {found}")
        if not inspect(connection).has_table("runs"):
            raise Failure("the database is empty; it may have been deleted")
        connection.exec_driver_sql("PRAGMA journal_mode = WAL")  # so that a run can resume on the copy


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _copy_tables(engine: Engine, target: Path) -> None:
    with (
        engine.connect().execution_options(isolation_level="REPEATABLE READ") as source,
        _file(target).begin() as sink,
    ):
        found = MetaData()  # as they are, since a backup also precedes a migration
        found.reflect(
            source, only=lambda name, _: name in tables.metadata.tables or name == tables.VERSION_TABLE
        )
        for table in found.sorted_tables:
            for column in table.columns:
                column.type, column.server_default = column.type.as_generic(), None
            table.create(sink)
            copy_rows(table, source, sink)


def copy_rows(table: Table, source: Connection, sink: Connection) -> None:
    for rows in source.execute(select(table), execution_options={"yield_per": 2000}).mappings().partitions():
        sink.execute(table.insert(), [dict(row) for row in rows])
