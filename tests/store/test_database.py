import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import inspect

from orchestrator.errors import BadInput, Failure
from orchestrator.store import campaigns, database, tables
from orchestrator.store.database import connect, locate, open_database, revision
from tests.support import ROOT, campaign, compiled, rows

NEXT = f"""
import sqlalchemy as sa
from alembic import op

revision, down_revision = "next", "{tables.REVISION}"

def upgrade():
    with op.batch_alter_table("runs") as runs:  # SQLite makes the table anew for this
        runs.alter_column("name", new_column_name="title", nullable=True)
"""


@pytest.fixture
def next_release(engine, tmp_path, monkeypatch):
    """The database holds a run, and the program is one format ahead. Returns that revision's file."""
    with engine.begin() as connection:
        campaigns.create_run(connection, compiled(campaign("rest: 1 s")), "lab", "a", "test")
    folder = shutil.copytree(ROOT / "migrations", tmp_path / "migrations")
    monkeypatch.setattr(database, "shipped", lambda _: folder)
    monkeypatch.setattr(database, "REVISION", "next")
    (file := folder / "versions" / "next.py").write_text(NEXT)
    return file


def test_the_migrations_make_exactly_the_tables(engine):
    with engine.connect() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": tables.VERSION_TABLE})
        assert compare_metadata(context, tables.metadata) == []
        assert revision(connection) == tables.REVISION
        for name, table in tables.metadata.tables.items():  # samples are inserted by position
            assert [each["name"] for each in inspect(connection).get_columns(name)] == table.columns.keys()


@pytest.mark.parametrize("where", ["sqlite"], indirect=True)
def test_sqlite_is_durable_and_can_be_read_while_written(engine):
    found = [rows(engine, f"PRAGMA {name}")[0][0] for name in ("journal_mode", "synchronous", "foreign_keys")]
    assert found == ["wal", 2, 1]


@pytest.mark.slow
def test_processes_may_create_one_database_at_once(where):
    script = (
        "import sys, alembic.command, psycopg; from orchestrator.store.database import open_database;"
        "print(flush=True); input(); open_database(sys.argv[1], create=True)"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "bufsize": 0}
    processes = [subprocess.Popen([sys.executable, "-c", script, where], **pipes) for _ in range(3)]
    for each in processes:
        each.stdout.readline()
    for each in processes:
        each.stdin.write(b"\n")
    assert [(each.communicate()[1], each.returncode) for each in processes] == [(b"", 0)] * 3
    assert rows(open_database(where), f"SELECT * FROM {tables.VERSION_TABLE}") == [(tables.REVISION,)]


def test_it_is_backed_up_before_a_migration(where, next_release, tmp_path):
    for _ in range(2):
        assert rows(open_database(where), "SELECT title FROM runs JOIN campaigns ON run = id") == [("test",)]
    (backup,) = tmp_path.glob(f"*.format-{tables.REVISION}.*.db")
    assert rows(connect(locate(backup)), "SELECT name FROM runs") == [("test",)]


def test_a_migration_that_fails_leaves_the_old_format(where, engine, next_release):
    next_release.write_text(NEXT + "    op.execute('SELECT * FROM nowhere')\n")
    with pytest.raises(Failure, match="nowhere"):
        open_database(where)
    assert rows(engine, f"SELECT name, version_num FROM runs, {tables.VERSION_TABLE}") == [
        ("test", tables.REVISION)
    ]


def test_no_migration_without_its_backup(where, engine, next_release, tmp_path):
    Path(f"{engine.url.database}.format-{tables.REVISION}.1.db.partial").mkdir()
    with pytest.raises(Failure, match="the backup failed"):
        open_database(where)
    assert rows(engine, "SELECT name FROM runs") == [("test",)]


def test_a_newer_format_is_refused(where, engine):
    with engine.begin() as connection:
        connection.exec_driver_sql(f"UPDATE {tables.VERSION_TABLE} SET version_num = '9999'")
    with pytest.raises(Failure, match=r"a newer release wrote this \(format 9999\)"):
        open_database(where, create=True)


def test_another_programs_database_is_refused(where):
    with connect(locate(where)).begin() as connection:
        connection.exec_driver_sql("CREATE TABLE recipes (name text)")
    with pytest.raises(BadInput, match="not an orchestrator database"):
        open_database(where, create=True)
    assert inspect(connect(locate(where))).get_table_names() == ["recipes"]


@pytest.mark.parametrize("content", [b"\n", b"time,voltage\n0,12.8\n", b"0,12.8\n" * 5000, None])
def test_another_file_is_refused_and_untouched(tmp_path, content):
    file = tmp_path / "theirs"
    if content:
        file.write_bytes(content)
    else:
        with closing(sqlite3.connect(file)) as connection:
            connection.execute("CREATE TABLE runs (miles)")
    before = file.read_bytes()
    with pytest.raises(BadInput, match="theirs: this is not an orchestrator database"):
        open_database(file, create=True)
    assert (file.read_bytes(), list(tmp_path.iterdir())) == (before, [file])


def test_a_database_that_was_cut_short_is_reported(tmp_path):
    (file := tmp_path / "cut.db").write_bytes(
        Path(__file__).with_name("first_format.sqlite").read_bytes()[:6000]
    )
    with pytest.raises(Failure, match="cannot open the database: database disk image is malformed"):
        open_database(file, create=True)
    assert file.stat().st_size == 6000


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("absent.db", "no such database"),
        (".", "not an orchestrator database"),
        ("sqlite://", "must be a SQLite file"),
        ("mysql://me:secret@/lab", "must be a SQLite file"),
        ("postgresql://me:secret@:port/lab", "malformed"),
        ("postgresql://me:secret@/lab?host={folder}", "cannot open the database"),
    ],
)
def test_a_wrong_place_is_named_without_its_password(tmp_path, monkeypatch, given, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(Failure, match=message) as refusal:
        open_database(given.format(folder=tmp_path))
    assert "secret" not in str(refusal.value)
    assert list(tmp_path.iterdir()) == []
