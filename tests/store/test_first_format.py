import shutil
import time
from pathlib import Path

import pytest
from alembic import command
from alembic.config import Config
from sqlalchemy import MetaData, func, select, text

from orchestrator.errors import Failure
from orchestrator.service.foreground import Job
from orchestrator.store import campaigns, tables
from orchestrator.store.backup import copy_rows
from orchestrator.store.captures import read_captures
from orchestrator.store.database import connect, locate, open_database
from tests.support import ROOT, rows

KEPT = Path(__file__).with_name("first_format.sqlite")
SAMPLES = "SELECT number, step, elapsed_s, voltage_v, current_a FROM samples ORDER BY number"


@pytest.fixture
def old(where, tmp_path):
    """An engine that does not migrate, on the kept database or on a PostgreSQL copy of it."""
    if "://" not in where:
        shutil.copy(KEPT, where)
        yield (engine := connect(locate(where)))
    else:
        config, kept = Config(), connect(locate(shutil.copy(KEPT, tmp_path)))
        config.set_main_option("script_location", str(ROOT / "migrations"))
        with (engine := connect(locate(where))).begin() as sink, kept.connect() as source:
            config.attributes["connection"] = sink
            command.upgrade(config, "0001")
            (found := MetaData()).reflect(source, only=lambda name, _: name != tables.VERSION_TABLE)
            for table in found.sorted_tables:
                copy_rows(table, source, sink)
                if "id" in table.c:
                    sink.execute(select(func.setval(f"{table.name}_id_seq", func.max(table.c.id))))
        yield engine
    engine.dispose()


def change(engine, statement, **values):
    with engine.begin() as connection:
        connection.execute(text(statement), values)


def test_the_first_format_opens_whole_and_its_run_resumes(old, where):
    engine = open_database(where)
    with engine.connect() as connection:
        found = {
            name: connection.execute(each.select()).all() for name, each in tables.metadata.tables.items()
        }
        program, (capture,) = campaigns.program_of(connection, 1), read_captures(connection, 1, 2)
    assert {name for name, each in found.items() if not each} == {
        "channels",
        "commands",
        "sensors",
        "noted_values",
    }
    assert (capture.shape.clock_hz, capture.current_a.min()) == (8, pytest.approx(-4, abs=0.1))
    before, (*_, in_hand) = rows(engine, SAMPLES), sorted(found["steps"])
    assert (len(before), in_hand.step, in_hand.ended_by) == (found["runs"][0].samples, 6, "")
    assert 0 < in_hand.duration_s < 600

    assert Job(program, engine).on_emulators()["state"] == "finished"
    assert rows(engine, "SELECT run, kind, ended_by, counters FROM steps ORDER BY step") == [
        (1, "chamber", "done", "{}"),
        *(
            (1, kind, ended_by, f'{{"cycle": {cycle}}}')
            for cycle in (1, 2)
            for kind, ended_by in [("prbs", "sequence"), ("discharge", "time"), ("bulk_charge", "time")]
        ),
    ]
    discharges = rows(engine, "SELECT duration_s, discharge_ah FROM steps WHERE kind = 'discharge'")
    assert discharges == [pytest.approx((600, 65 / 6), rel=0.002)] * 2
    assert rows(engine, SAMPLES)[: len(before)] == before


def test_old_steps_that_cannot_be_trusted_are_not_valid(old, where):
    for step, columns in enumerate(
        [
            "flags = 'gap', capacity_ah = 60, unseen_ah = 0.5, ended_by = 'voltage_below'",
            "flags = 'paused cut_short'",
            "flags = 'gap', capacity_ah = 60, unseen_ah = 0.7, ended_by = 'voltage_below'",
            "capacity_ah = 10, ended_by = 'time'",
            "unseen_ah = 5, ended_by = 'time'",
            "capacity_ah = 2, ended_by = 'device_cutoff'",
        ],
        1,
    ):
        change(old, f"UPDATE steps SET {columns} WHERE step = {step}")
    found = rows(open_database(where), "SELECT valid, reason FROM steps ORDER BY step")
    assert [bool(each.valid) for each in found] == [True, False, False, False, True, True]
    assert len({each.reason for each in found}) == 4


@pytest.mark.parametrize(
    "sign_of_life",
    [
        "INSERT INTO channels VALUES ('sim', 'a', :now)",
        """UPDATE runs SET updated = :now, state = replace(state, '"stopped": true', '"stopped": false')""",
    ],
    ids=["daemon", "foreground run"],
)
def test_nothing_migrates_under_an_older_process_but_at_once_after_it_is_killed(old, where, sign_of_life):
    change(old, sign_of_life, now=time.time())
    with pytest.raises(Failure, match=r"an older release is using this database .* for station sim"):
        open_database(where)
    assert rows(old, f"SELECT * FROM {tables.VERSION_TABLE}") == [("0001",)]
    old.dispose()
    assert rows(open_database(where), f"SELECT * FROM {tables.VERSION_TABLE}") == [(tables.REVISION,)]
