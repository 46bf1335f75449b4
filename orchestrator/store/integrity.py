"""Whether a database is sound, which database it is, and whether another program has it open."""

import sqlite3
import time
from contextlib import closing

from sqlalchemy import Connection, Engine, inspect, text
from sqlalchemy.exc import DatabaseError

from orchestrator.errors import reason

DAMAGED = ("SQLITE_CORRUPT", "SQLITE_NOTADB")
CLOSING_S = 0.5  # for the connections of a process that has just ended


def sqlite_error(error: BaseException) -> str:
    """SQLite's name for the error, or "" if it is not SQLite's."""
    return getattr(getattr(error, "orig", error), "sqlite_errorname", "")


def damage(connection: Connection, thorough: bool = False) -> str:
    """What is wrong with a SQLite file, or "". It reads every page; `thorough` also compares the indexes."""
    if connection.engine.name != "sqlite":
        return ""
    try:
        found = connection.scalar(text(f"PRAGMA {'integrity' if thorough else 'quick'}_check(1)"))
    except DatabaseError as error:
        if not sqlite_error(error).startswith(DAMAGED):
            raise
        return reason(error)
    return "" if found == "ok" else str(found).splitlines()[-1]


def origin(connection: Connection) -> float | None:
    """When this database began. Its backups have the same origin, and other databases do not.

    Format 0001 has only its first run to go by, and no origin if it has no run.
    """
    tables = inspect(connection).get_table_names()
    found: float | None = None
    if "origin" in tables:
        found = connection.scalar(text("SELECT created FROM origin"))
    elif "runs" in tables:
        found = connection.scalar(text("SELECT created FROM runs ORDER BY id LIMIT 1"))
    return found


def is_open_elsewhere(engine: Engine) -> bool:
    """Whether any other connection is open. The engine must have had only one at a time."""
    if engine.name != "sqlite":
        others = (
            "SELECT count(*) FROM pg_stat_activity "
            "WHERE datname = current_database() AND usename IS NOT NULL AND pid <> pg_backend_pid()"
        )
        with engine.connect() as connection:
            if connection.scalar(text(others)):
                connection.rollback()  # or the same answer would be given again
                time.sleep(CLOSING_S)
            return bool(connection.scalar(text(others)))
    # Every connection to a file in WAL mode holds a shared lock for as long as it is open.
    engine.dispose()
    try:
        with closing(sqlite3.connect(engine.url.database or "", timeout=CLOSING_S)) as probe:
            probe.execute("PRAGMA locking_mode = EXCLUSIVE")
            probe.execute("BEGIN EXCLUSIVE")
    except sqlite3.DatabaseError as error:
        return sqlite_error(error).startswith("SQLITE_BUSY")
    return False
