import pandas as pd
import pytest

from orchestrator.api import open_battery, open_run
from orchestrator.errors import BadInput
from orchestrator.results.report.page import report
from tests.results.made_up import CAMPAIGN, EPOCH, MadeUp


@pytest.fixture(scope="module")
def db(tmp_path_factory):
    db = tmp_path_factory.mktemp("batteries") / "runs.db"
    for number, (battery, simulated) in enumerate(
        (("A7", False), ("B1", False), ("A7", True), ("A7", False))
    ):
        campaign = CAMPAIGN.replace("name: test", f"id: {battery}")
        run = MadeUp(db, simulated, campaign, epoch=EPOCH + 1e6 * number)
        for ah in (64 - 2 * number, 63 - 2 * number):
            run.charge(70)
            run.check(ah)
        run.note("mass", 22 - 0.2 * number, "kg")
    return db


def test_a_history_spans_the_batterys_real_runs(db):
    battery = open_battery("A7", db)
    capacity = pd.DataFrame(battery.table("capacity"))
    assert list(capacity.run) == [1, 1, 4, 4]
    assert (list(capacity.total_cycles), list(capacity.capacity_ah)) == ([1, 2, 3, 4], [64, 63, 58, 57])
    assert list(capacity.total_discharge_ah) == pytest.approx([64, 127, 185, 242])
    assert list(battery.table("noted_values")["value"]) == pytest.approx([22, 21.4])
    assert list(open_run(4, db).table("history")["run"]) == [1, 1, 4, 4]
    assert list(open_run(3, db).table("history")["run"]) == [3, 3]  # a rehearsal stands alone


def test_the_report_shows_the_history_and_trends_the_noted_values(db):
    page = report(open_run(4, db)._engine, "4").decode()
    assert all(each in page for each in ("Battery A7", "Capacity over all its runs", "mass, kg", "21.4 kg"))


def test_an_unknown_battery_is_refused_with_the_known_ones(db):
    with pytest.raises(BadInput, match="there is no battery 'a7'; there are A7, B1"):
        open_battery("a7", db)


def test_the_api_follows_the_daemon_file(db, tmp_path, monkeypatch):
    (tmp_path / "daemon.yaml").write_text(f"db: {db}\nrig: rig.yaml\n")
    monkeypatch.setenv("ORCHESTRATOR_CONFIG", str(tmp_path / "daemon.yaml"))
    assert (open_run().id, open_run().battery) == (4, "A7")
