from tests.service.station import BRIEF, give
from tests.support import campaign, rehearsed


def test_init_writes_files_that_work_together_and_replaces_nothing(tmp_path):
    assert give("init", tmp_path).status == 0
    assert give("check", tmp_path / "schedules/aging.yaml", "--rig", tmp_path / "rig.yaml").status == 0
    assert {"orchestrator.service", "daemon.yaml", "99-orchestrator.rules"} < {
        each.name for each in (tmp_path / "deploy").iterdir()
    }
    (tmp_path / "rig.yaml").write_text("mine")
    assert give("init", tmp_path).words.startswith("Wrote 0 files")
    assert (tmp_path / "rig.yaml").read_text() == "mine"


def test_serve_names_a_missing_rig_and_creates_nothing(tmp_path):
    (tmp_path / "daemon.yaml").write_text("rig: none.yaml\n")
    said = give("serve", "--config", tmp_path / "daemon.yaml")
    assert said == (2, f"{tmp_path}/none.yaml: there is no such file\n")
    assert [each.name for each in tmp_path.iterdir()] == ["daemon.yaml"]


def test_the_empty_file_that_the_unit_leaves_becomes_a_database_with_its_mode(tmp_path, monkeypatch):
    (tmp_path / "daemon.yaml").write_text("rig: rig.yaml\ndb: lab.db\n")
    monkeypatch.setenv("ORCHESTRATOR_CONFIG", str(tmp_path / "daemon.yaml"))
    (tmp_path / "lab.db").touch()
    (tmp_path / "lab.db").chmod(0o660)
    assert "lab.db is in format" in give("db", "upgrade").words
    assert give("status") == (0, "There are no runs.\n")
    assert {each.stat().st_mode & 0o777 for each in tmp_path.glob("lab.db*")} == {0o660}


def test_a_backup_holds_the_runs_and_never_replaces_a_file(tmp_path):
    db = tmp_path / "runs.db"
    rehearsed(campaign(BRIEF), db)
    copy = give("db", "backup", tmp_path, "--db", db).words.strip()
    assert give("status", "--db", copy) == give("status", "--db", db)
    assert give("db", "backup", copy, "--db", db).status == 2
