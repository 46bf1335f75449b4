"""Opens a database, bringing it up to this release's format."""

import json
import logging
import os
import time
from itertools import count
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, Engine, create_engine, event, inspect, make_url, text
from sqlalchemy.exc import ArgumentError, SQLAlchemyError

from orchestrator.errors import BadInput, Failure, reason
from orchestrator.shipped import shipped
from orchestrator.store.backup import back_up
from orchestrator.store.integrity import DAMAGED, damage, is_open_elsewhere, sqlite_error
from orchestrator.store.runs import SILENT_S
from orchestrator.store.tables import REVISION, VERSION_TABLE

log = logging.getLogger(__name__)

DEFAULT = "orchestrator.db"
SMALLEST_PAGE = 512  # bytes
LOCK_WAIT_S = 5
ROW_LOCK_WAIT_S = 2  # on PostgreSQL; short, since the other runs' writes wait meanwhile
MIGRATION_WAIT_S = 60
MIGRATION_LOCK = 0x6F726368  # any number that all stations agree on
RESTORE = "Restore a backup with `orchestrator db restore FILE`"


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


def environment_for(url: URL) -> dict[str, str]:
    """For a child process on this database. Anyone on the machine could read it from a command line."""
    db = url.database if url.get_backend_name() == "sqlite" else url.render_as_string(hide_password=False)
    return os.environ | {"ORCHESTRATOR_DB": db or "", "ORCHESTRATOR_CONFIG": "", "OPENBLAS_NUM_THREADS": "1"}


def open_database(where: str | os.PathLike[str] | None = None, *, create: bool = False) -> Engine:
    """`create` is for a process that will drive runs. It also has an existing file checked for damage."""
    url = locate(where)
    if url.get_backend_name() == "sqlite":
        _check_path(url, create)
    engine = connect(url)
    try:
        _prepare(engine, create)
    except Failure:
        engine.dispose()
        raise
    except SQLAlchemyError as error:
        engine.dispose()
        if sqlite_error(error) == "SQLITE_NOTADB":
            raise _foreign(url) from None
        advice = f". {RESTORE}" if sqlite_error(error).startswith(DAMAGED) else ""
        raise Failure(f"{describe(url)}: cannot open the database: {reason(error)}{advice}") from None
    return engine


def is_blank(url: URL) -> bool:
    """Whether the database is missing or has no tables. It creates nothing, and False if it cannot tell."""
    if url.get_backend_name() == "sqlite":
        file = Path(url.database or "")
        if not file.exists() or file.stat().st_size < SMALLEST_PAGE:
            return not file.exists() or not file.stat().st_size
    engine = connect(url)
    try:
        return not inspect(engine).get_table_names()
    except SQLAlchemyError:
        return False
    finally:
        engine.dispose()


def _foreign(url: URL) -> BadInput:
    return BadInput(f"{describe(url)}: this is not an orchestrator database, so it is left as it is")


def _check_path(url: URL, create: bool) -> None:
    file = Path(url.database or "")
    if file.exists():
        if not file.is_file() or 0 < file.stat().st_size < SMALLEST_PAGE:  # which SQLite may overwrite
            raise _foreign(url)
    elif create:
        file.parent.mkdir(parents=True, exist_ok=True)
    else:
        raise BadInput(f"{file}: there is no such database; name one with --db or ORCHESTRATOR_DB")


def _prepare(engine: Engine, create: bool) -> None:
    with engine.connect() as connection:
        tables = inspect(connection).get_table_names()  # one look, as another process may be creating it
        found = revision(connection) if VERSION_TABLE in tables else None
        if found is None and (tables or not create):
            raise _foreign(engine.url)
        if found and create and (wrong := damage(connection)):
            raise Failure(f"{describe(engine.url)}: the database is damaged ({wrong}). {RESTORE}")
    if found != REVISION:
        _upgrade(engine, found)


def connect(url: URL) -> Engine:
    if url.get_backend_name() == "sqlite":
        engine = create_engine(url, connect_args={"timeout": LOCK_WAIT_S}, max_overflow=-1)
        settings = ["PRAGMA synchronous = FULL", "PRAGMA foreign_keys = ON"]
    else:
        # Without these, a server that vanishes from the network holds a write for a quarter of an hour.
        timeouts = {"connect_timeout": LOCK_WAIT_S, "keepalives_idle": 10, "tcp_user_timeout": 30_000}
        try:
            engine = create_engine(url, pool_pre_ping=True, connect_args=timeouts)
        except ImportError:
            raise Failure(
                "PostgreSQL needs psycopg: install this package with its [postgresql] extra"
            ) from None
        settings = [f"SET lock_timeout = {ROW_LOCK_WAIT_S * 1000:.0f}"]

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _: Any) -> None:
        for setting in settings:
            connection.execute(setting)
        connection.commit()

    return engine


def revision(connection: Connection) -> str | None:
    if not inspect(connection).has_table(VERSION_TABLE):
        return None
    found: str | None = connection.scalar(text(f"SELECT version_num FROM {VERSION_TABLE}"))
    return found


def _upgrade(engine: Engine, found: str | None) -> None:
    """One transaction under one lock: a crash leaves the old format, and a second process waits its turn."""
    from alembic import command
    from alembic.config import Config
    from alembic.script import ScriptDirectory

    config = Config()
    config.set_main_option("script_location", str(shipped("migrations")).replace("%", "%%"))
    known = [each.revision for each in ScriptDirectory.from_config(config).walk_revisions()]
    if found in known and (older := _recently_active(engine)) and is_open_elsewhere(engine):
        raise Failure(
            f"{describe(engine.url)}: an older release is using this database (format {found}) for station "
            f"{', '.join(older)}, and would fail if the format changed under it. Nothing was changed. "
            "Use that release's commands, or stop its daemon or run and give this command again"
        )
    with engine.connect() as connection:
        _lock(connection)
        if (found := revision(connection)) not in (None, *known):
            raise Failure(
                f"{describe(engine.url)}: a newer release wrote this (format {found}); upgrade orchestrator"
            )
        if found not in (None, known[0]):
            names = (Path(f"{engine.url.database}.format-{found}.{number}.db") for number in count(1))
            back_up(engine, target := next(each for each in names if not each.exists()))
            log.warning("%s is backed up in %s before its format changes", describe(engine.url), target)
        config.attributes["connection"] = connection
        command.upgrade(config, "head")
        connection.commit()
    engine.dispose()  # so that no connection is left without its foreign keys


def _recently_active(engine: Engine) -> list[str]:
    """The stations that have written lately and have not stopped. This must work on every format."""
    since = {"since": time.time() - SILENT_S}
    with engine.connect() as connection:
        serving = set(connection.scalars(text("SELECT station FROM channels WHERE seen > :since"), since))
        written = connection.execute(text("SELECT station, state FROM runs WHERE updated > :since"), since)
        driving = {station for station, state in written if state and not json.loads(state)["stopped"]}
    return sorted(serving | driving)


def _lock(connection: Connection) -> None:
    if connection.engine.name != "sqlite":
        connection.exec_driver_sql("SET LOCAL lock_timeout = 0")  # another station may be migrating it
        connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({MIGRATION_LOCK})")
        return
    connection.exec_driver_sql("PRAGMA foreign_keys = OFF")  # SQLite alters a table by making it anew
    deadline = time.monotonic() + MIGRATION_WAIT_S
    while True:
        try:
            connection.exec_driver_sql("PRAGMA journal_mode = WAL")  # which does not wait for a lock
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            return
        except SQLAlchemyError as error:
            if not sqlite_error(error).startswith("SQLITE_BUSY") or time.monotonic() > deadline:
                raise
            time.sleep(0.05)
