import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from orchestrator.errors import BadInput, Failure
from orchestrator.store.backup import back_up
from orchestrator.store.captures import read_captures
from orchestrator.store.database import open_database
from tests.support import rows


@pytest.mark.slow
def test_a_backup_during_a_run_is_consistent_and_the_run_resumes_from_it(stand, engine, tmp_path):
    run = stand("prbs: {amplitude: 4 A, bits: 4, clocks: [64 Hz]}", "rest: 2 h", "rest: 5 s")
    run.until(lambda: run.state.steps == 2)
    files = [tmp_path / "backups" / f"{number}.db" for number in range(4)]
    with ThreadPoolExecutor(1) as pool:
        for file in files:
            copying = pool.submit(back_up, engine, file)
            run.poll().until(copying.done, most=7000)
            copying.result()
    assert sorted(files[0].parent.iterdir()) == files
    for copy in map(open_database, files):
        ((state, counted),) = rows(copy, "SELECT state, samples FROM runs")
        samples = rows(copy, "SELECT * FROM samples ORDER BY number")
        assert samples == run.samples()[:counted]
        assert rows(copy, "SELECT duration_s FROM steps WHERE step = 2") == [
            (json.loads(state)["step"]["duration_s"],)
        ]
        assert rows(copy, "PRAGMA integrity_check") == [("ok",)]
    with engine.connect() as first, copy.connect() as second:
        assert len({read_captures(each, run.id, 1)[0].voltage_v.tobytes() for each in (first, second)}) == 1

    run.kill()
    run.engine = copy
    assert run.start().poll(5).command("skip").taken
    run.finish()
    assert [each.ended_by for each in run.steps()] == ["sequence", "skip", "time"]
    assert (run.samples()[:counted], len(run.events("gap"))) == (samples, 1)


def test_a_backup_replaces_nothing_and_a_failed_one_leaves_nothing(engine, tmp_path):
    (file := tmp_path / "notes.txt").write_text("mine")
    before = set(tmp_path.iterdir())
    with pytest.raises(BadInput, match="never replaces"):
        back_up(engine, file)
    with pytest.raises(Failure, match="the backup failed"):
        back_up(engine, file / "backup.db")
    assert (file.read_text(), set(tmp_path.iterdir())) == ("mine", before)
