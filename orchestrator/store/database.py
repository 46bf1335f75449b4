"""Opens a database, bringing it up to this release's format."""

import os
import sqlite3
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, Engine, create_engine, event, inspect, make_url, text
from sqlalchemy.exc import ArgumentError, SQLAlchemyError

from orchestrator.errors import BadInput, Failure
from orchestrator.shipped import shipped
from orchestrator.store.tables import REVISION, VERSION_TABLE

DEFAULT = "orchestrator.db"
LOCK_WAIT_S = 5
MIGRATION_LOCK = 0x6F726368  # any number that all stations agree on


def locate(where: str | os.PathLike[str] | None) -> URL:
    """A path or a SQLAlchemy URL; with neither, ORCHESTRATOR_DB, and then the default file."""
    given = os.fspath(where or os.environ.get("ORCHESTRATOR_DB") or DEFAULT)
    if "://" not in given:
        return URL.create("sqlite", database=str(Path(given).expanduser()))
    try:
        url = make_url(given)
    except (ArgumentError, ValueError):
        raise BadInput("the database URL is malformed; write it like postgresql://user@host/name") from None
    if url.get_backend_name() in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() != "sqlite" or url.database in (None, "", ":memory:"):
        raise BadInput(f"{describe(url)}: the database must be a SQLite file or on a PostgreSQL server")
    return url


def describe(url: URL) -> str:
    """For messages: never with the password."""
    if url.get_backend_name() == "sqlite":
        return url.database or "sqlite://"
    return url.set(drivername=url.get_backend_name(), query={}).render_as_string(hide_password=True)


def reason(error: BaseException) -> str:
    """The driver's own words, without the statement and its parameters."""
    return (str(getattr(error, "orig", None) or error).strip().splitlines() or [type(error).__name__])[0]


def open_database(where: str | os.PathLike[str] | None = None, *, create: bool = False) -> Engine:
    url = locate(where)
    if url.get_backend_name() == "sqlite" and not Path(url.database or "").exists():
        if not create:
            raise BadInput(
                f"{describe(url)}: there is no such database; name one with --db or ORCHESTRATOR_DB"
            )
        Path(url.database or "").parent.mkdir(parents=True, exist_ok=True)
    engine = connect(url)
    try:
        with engine.connect() as connection:
            found = revision(connection)
            if found is None and (
                not create or (engine.name == "sqlite" and inspect(connection).get_table_names())
            ):
                raise BadInput(f"{describe(url)}: this is not an orchestrator database")
        if found != REVISION:
            _upgrade(engine, found)
    except SQLAlchemyError as error:
        raise Failure(f"{describe(url)}: cannot open the database: {reason(error)}") from None
    return engine


def connect(url: URL) -> Engine:
    if url.get_backend_name() != "sqlite":
        # Without these, a server that vanishes from the network holds a write for a quarter of an hour.
        timeouts = {"connect_timeout": LOCK_WAIT_S, "keepalives_idle": 10, "tcp_user_timeout": 30_000}
        try:
            return create_engine(url, pool_pre_ping=True, connect_args=timeouts)
        except ImportError:
            raise Failure(
                "PostgreSQL needs psycopg: install this package with its [postgresql] extra"
            ) from None
    engine = create_engine(url, connect_args={"timeout": LOCK_WAIT_S}, max_overflow=-1)

    @event.listens_for(engine, "connect")
    def durable(connection: sqlite3.Connection, _: Any) -> None:
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA foreign_keys = ON")

    return engine


def revision(connection: Connection) -> str | None:
    if not inspect(connection).has_table(VERSION_TABLE):
        return None
    found: str | None = connection.scalar(text(f"SELECT version_num FROM {VERSION_TABLE}"))
    return found


def _upgrade(engine: Engine, found: str | None) -> None:
    from alembic import command
    from alembic.config import Config
    from alembic.script import ScriptDirectory

    from orchestrator.store.backup import back_up

    config = Config()
    config.set_main_option("script_location", str(shipped("migrations")).replace("%", "%%"))
    if found is not None:
        if found not in {each.revision for each in ScriptDirectory.from_config(config).walk_revisions()}:
            raise Failure(
                f"{describe(engine.url)}: a newer release wrote this (format {found}); upgrade orchestrator"
            )
        stem = f"{engine.url.database}.format-{found}"
        free = (path for number in range(1, 1000) if not (path := Path(f"{stem}.{number}.db")).exists())
        back_up(engine, next(free))
    with engine.connect() as connection:
        # One transaction under one lock: a crash leaves the old format, and a second process waits its turn.
        if engine.name == "sqlite":
            connection.exec_driver_sql("PRAGMA journal_mode = WAL")
            connection.exec_driver_sql("BEGIN IMMEDIATE")
        else:
            connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({MIGRATION_LOCK})")
        config.attributes["connection"] = connection
        command.upgrade(config, "head")
        connection.commit()
