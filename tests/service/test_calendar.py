import time
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from orchestrator.control.view import idle_view
from orchestrator.service import calendar as module
from orchestrator.service.backups import STAMP, BackupFolder
from orchestrator.service.calendar import DAY_S, Calendar, Daily
from orchestrator.service.config import load_config
from orchestrator.store.backup import back_up
from orchestrator.store.database import open_database
from orchestrator.store.events import StationEvents
from tests.support import rows

HOUR_S = 3600


@pytest.fixture
def clock(monkeypatch):
    """The wall clock, which stands at noon until the test moves it."""
    clock = SimpleNamespace(now=datetime(2027, 1, 10, 12, tzinfo=UTC).timestamp())
    monkeypatch.setattr(time, "time", lambda: clock.now)
    return clock


@pytest.fixture
def events(engine):
    return StationEvents(engine, "lab1")


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "backups").mkdir()
    return folder


@pytest.fixture
def calendar(tmp_path, engine, events, clock):
    def make(settings, views=()):
        (tmp_path / "daemon.yaml").write_text(f"rig: rig.yaml\n{settings}")
        settings = load_config(tmp_path / "daemon.yaml").settings
        wanted = settings.backup
        backups = wanted and BackupFolder(tmp_path / wanted.folder, "lab1", wanted.keep)
        return Calendar(settings, engine, backups, lambda: views, events)

    return make


def told(events, kind):
    return [each["detail"] for each in events.unstored() if each["kind"] == kind]


def old_backup(folder, hours, of=None, station="lab1", suffix=""):
    """With no database to copy, it is an empty file."""
    file = folder / f"{station}-{time.strftime(STAMP, time.gmtime(time.time() - hours * HOUR_S))}.db{suffix}"
    back_up(of, file) if of else file.touch()
    return file


def test_a_missed_backup_is_made_up_for_and_only_this_stations_oldest_go(calendar, engine, events, folder):
    kept = {old_backup(folder, 5, engine), old_backup(folder, 900, station="lab1-b")}
    old_backup(folder, 30, engine), old_backup(folder, 54), old_backup(folder, 7, suffix=".partial")
    calendar("backup: {folder: backups, keep: 2, at: '10:00'}").back_up_if_due()
    [name] = told(events, "backup")
    assert set(folder.iterdir()) == kept | {folder / name}
    assert rows(open_database(folder / name), "PRAGMA integrity_check") == [("ok",)]


def test_no_backup_displaces_a_good_one_of_another_database_or_for_an_empty_file(
    calendar, engine, folder, tmp_path, clock
):
    clock.now += 1
    lost = open_database(tmp_path / "lost.db", create=True)
    kept = {old_backup(folder, 100, lost), old_backup(folder, 76, lost), old_backup(folder, 52, engine)}
    old_backup(folder, 28)
    calendar("backup: {folder: backups, keep: 2}").back_up_if_due()
    assert kept < set(folder.iterdir())


def test_a_backup_from_a_clock_that_was_ahead_goes_before_the_real_ones(calendar, engine, events, folder):
    old_backup(folder, -72, engine)
    real = old_backup(folder, 30, engine)
    calendar("backup: {folder: backups, keep: 2}").back_up_if_due()
    assert set(folder.iterdir()) == {real, folder / told(events, "backup")[0]}


def test_a_restart_repeats_no_backup_and_makes_up_for_no_digest(calendar, events, folder, clock):
    old_backup(folder, 1)
    restarted = calendar("backup: {folder: backups, at: '10:00'}\ndigest_at: '10:00'")
    for hours, expected in [(0, []), (21.9, []), (0.2, ["backup", "digest"]), (1, ["backup", "digest"])]:
        clock.now += hours * HOUR_S
        restarted.back_up_if_due()
        restarted.digest_if_due()
        assert [each["kind"] for each in events.unstored()] == expected


def test_a_failed_backup_is_told_and_deletes_nothing(calendar, events, tmp_path):
    (tmp_path / "taken").write_text("a file")
    calendar("backup: {folder: taken/backups}").back_up_if_due()
    [why] = told(events, "backup_failed")
    assert "Not a directory" in why and told(events, "backup") == []


@pytest.mark.parametrize(
    ("zone", "after", "utc"),
    [
        ("Europe/London", "2027-01-10T12:00", "2027-01-11T01:30"),
        ("Europe/London", "2027-07-10T12:00", "2027-07-11T00:30"),
        ("Europe/London", "2027-03-27T12:00", "2027-03-28T01:30"),  # 01:30 does not exist that night
        ("Europe/London", "2027-10-31T01:10", "2027-11-01T01:30"),  # and that night it comes twice
        ("Asia/Kolkata", "2027-07-10T12:00", "2027-07-10T20:00"),
    ],
)
def test_times_of_day_are_in_the_daemon_files_zone(zone, after, utc):
    due = Daily((1, 30), zone).after(datetime.fromisoformat(f"{after}Z").timestamp())
    assert due == datetime.fromisoformat(f"{utc}Z").timestamp()


def test_a_job_comes_at_its_next_time_after_the_clock_is_set_back_by_days_but_not_twice(clock):
    daily = Daily((13, 0), "UTC")
    clock.now -= 5 * DAY_S
    assert not daily.has_come()
    clock.now += HOUR_S
    assert daily.has_come()
    for step_s in (-60, 120):
        clock.now += step_s
        assert not daily.has_come()


def test_a_digest_that_slept_through_days_comes_once(calendar, events, clock):
    busy = idle_view("lab1", "a", None, True) | {"state": "running", "run": 7, "name": "aging", "step": 12}
    busy |= {"kind": "rest", "counters": {"group": 2}, "capacity_ah": 61.234, "remaining_s": 3 * DAY_S}
    running = calendar("digest_at: '10:00'", [busy, idle_view("lab1", "b", None, False)])
    clock.now += 3 * DAY_S
    running.digest_if_due()
    running.digest_if_due()
    assert told(events, "digest") == [
        "a: running, run 7 (aging), step 12 rest, group 2, last capacity 61.23 Ah, about 3.0 days to go, "
        "simulated\nb: idle"
    ]


def test_low_disk_is_told_once_until_there_is_room_again(calendar, events, monkeypatch):
    checker = calendar("disk_warning: 2 GB")
    for free_gb in (3, 1.9, 1.8, 2.1, 1.7, 3, 1.5):
        monkeypatch.setattr(module.shutil, "disk_usage", lambda _, gb=free_gb: SimpleNamespace(free=gb * 1e9))
        checker.check_disk()
    assert [each.split()[1] for each in told(events, "low_disk")] == ["1.90", "1.50"]
