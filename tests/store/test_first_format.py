import shutil
from pathlib import Path

import pytest

from orchestrator.service.foreground import Job
from orchestrator.store import campaigns, tables
from orchestrator.store.captures import read_captures
from orchestrator.store.database import open_database
from tests.support import rows

KEPT = Path(__file__).with_name("first_format.sqlite")
SAMPLES = "SELECT number, step, elapsed_s, voltage_v, current_a FROM samples ORDER BY number"


def test_the_first_format_opens_whole_and_its_run_resumes(tmp_path):
    engine = open_database(shutil.copy(KEPT, tmp_path))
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
