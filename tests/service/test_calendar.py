import time
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
from apscheduler.events import EVENT_JOB_ADDED

from orchestrator.control.view import idle_view
from orchestrator.service import calendar as module
from orchestrator.service.calendar import STAMP, Calendar
from orchestrator.service.config import load_config
from orchestrator.store.database import open_database
from tests.support import eventually, rows


@pytest.fixture
def calendar(tmp_path, engine):
    def make(settings, views=()):
        (tmp_path / "daemon.yaml").write_text(f"rig: rig.yaml\n{settings}")
        return Calendar(load_config(tmp_path / "daemon.yaml"), "lab1", lambda: views, engine)

    return make


def told(engine, kind):
    return [each.detail for each in rows(engine, "SELECT * FROM events WHERE kind = :kind", kind=kind)]


def old_backup(folder, hours, station="lab1", suffix=""):
    file = folder / f"{station}-{datetime.now(UTC) - timedelta(hours=hours):{STAMP}}.db{suffix}"
    file.touch()
    return file


def hours_ago(hours):
    return f"{datetime.now(UTC) - timedelta(hours=hours):%H:%M}"


def test_a_missed_backup_is_made_up_for_and_only_this_stations_oldest_go(calendar, engine, tmp_path):
    folder = tmp_path / "backups"
    folder.mkdir()
    kept = {old_backup(folder, 5), old_backup(folder, 900, "lab1-b"), old_backup(folder, 900, "by-hand")}
    old_backup(folder, 30), old_backup(folder, 54), old_backup(folder, 7, suffix=".partial")
    with calendar(f"backup: {{folder: backups, keep: 2, at: {hours_ago(2)}}}"):
        [name] = eventually(lambda: told(engine, "backup"))
    assert set(folder.iterdir()) == kept | {folder / name}
    assert rows(open_database(folder / name), "PRAGMA integrity_check") == [("ok",)]


def test_a_restart_repeats_no_backup_and_makes_up_for_no_digest(calendar, tmp_path):
    old_backup(tmp_path, 1)
    restarted, added = calendar(f"backup: {{folder: ., at: {hours_ago(2)}}}\ndigest_at: {hours_ago(2)}"), []
    restarted.scheduler.add_listener(added.append, EVENT_JOB_ADDED)
    with restarted:
        due = [restarted.scheduler.get_job(name).next_run_time.timestamp() for name in ("backup", "digest")]
    assert len(added) == 3, "these two and the disk check"
    assert due == pytest.approx([time.time() + 22 * 3600] * 2, abs=120)


def test_a_failed_backup_is_told_and_deletes_nothing(calendar, engine, tmp_path):
    (tmp_path / "taken").write_text("a file")
    with calendar("backup: {folder: taken/backups}"):
        [why] = eventually(lambda: told(engine, "backup_failed"))
    assert "Not a directory" in why and told(engine, "backup") == []


@pytest.mark.parametrize(
    ("zone", "after", "utc"),
    [
        ("Europe/London", "2027-01-10", "2027-01-11T01:30"),
        ("Europe/London", "2027-07-10", "2027-07-11T00:30"),
        ("Europe/London", "2027-03-27", "2027-03-28T01:30"),  # 01:30 does not exist that night
        ("Asia/Kolkata", "2027-07-10", "2027-07-10T20:00"),
    ],
)
def test_times_of_day_are_in_the_daemon_files_zone(calendar, zone, after, utc):
    with calendar(f"timezone: {zone}\ndigest_at: 01:30") as running:
        noon = datetime.fromisoformat(f"{after}T12:00Z")
        due = running.scheduler.get_job("digest").trigger.get_next_fire_time(None, noon)
    assert due.astimezone(UTC) == datetime.fromisoformat(f"{utc}Z")


def test_a_digest_that_slept_through_days_comes_once_as_does_one_in_a_repeated_hour(calendar, engine):
    busy = idle_view("lab1", "a", None, True) | {"state": "running", "run": 7, "name": "aging", "step": 12}
    busy |= {"kind": "rest", "counters": {"group": 2}, "capacity_ah": 61.234, "remaining_s": 3 * 86400}
    with calendar(f"digest_at: {hours_ago(2)}", [busy, idle_view("lab1", "b", None, False)]) as running:
        job = running.scheduler.get_job("digest")
        job.modify(next_run_time=datetime.now(UTC) - timedelta(days=3))
        eventually(lambda: told(engine, "digest"))
        job.func()
    assert told(engine, "digest") == [
        "a: running, run 7 (aging), step 12 rest, group 2, last capacity 61.23 Ah, about 3.0 days to go, "
        "simulated\nb: idle"
    ]


def test_a_start_that_was_missed_is_due_at_once_and_a_later_one_at_its_time(calendar):
    with calendar("") as running:
        assert running.is_due(SimpleNamespace(id=1, start_at=time.time() - 86400))
        assert not running.is_due(SimpleNamespace(id=2, start_at=time.time() + 86400))
        soon = SimpleNamespace(id=3, start_at=time.time() + 0.1)
        eventually(lambda: running.is_due(soon))
        assert time.time() >= soon.start_at


def test_low_disk_is_told_once_until_there_is_room_again(calendar, engine, monkeypatch):
    checker = calendar("disk_warning: 2 GB")
    for free_gb in (3, 1.9, 1.8, 2.1, 1.7, 3, 1.5):
        monkeypatch.setattr(module.shutil, "disk_usage", lambda _, gb=free_gb: SimpleNamespace(free=gb * 1e9))
        checker.check_disk()
    assert [each.split()[1] for each in told(engine, "low_disk")] == ["1.90", "1.50"]
