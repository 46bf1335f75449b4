"""A daemon that must not start, or cannot, and how it ends."""

import gc
import os
import sqlite3
import time
from contextlib import closing

import pytest

from orchestrator.errors import Failure
from orchestrator.service import failure_alert, serve, systemd
from orchestrator.service.station_lock import lock_station
from orchestrator.store import stations as announced
from tests.service.station import BRIEF, ENDLESS, Station, give
from tests.support import eventually


def close_database(station):
    station.stop()
    station.engine.dispose()
    gc.collect()  # the commands ran in this process, and leave their connections open
    return station.folder / "orchestrator.db"


@pytest.mark.parametrize("broken", ["database", "profile", "secret"])
def test_a_failure_to_start_is_alerted_and_a_restart_loop_repeats_it_seldom(
    alerting, hook, monkeypatch, broken
):
    station = alerting()
    if broken == "database":
        station.config.write_text(station.config.read_text() + "db: rig.yaml\n")
    elif broken == "profile":
        station.rig.write_text(station.rig.read_text().replace("oracle-200e", "oracle-999"))
    else:
        station.config.write_text(station.config.read_text().replace("[{env", "[{env: UNSET}, {env"))
    said = [station.give("serve") for _ in range(3)]
    [alert] = hook.received
    assert {each.status for each in said} == {2} and alert["title"].endswith(": daemon failed")
    assert (
        alert["message"].startswith("The daemon could not start")
        and said[0].words.strip() in alert["message"]
    )
    monkeypatch.setattr(failure_alert, "REPEAT_S", 0.0)
    station.give("serve")
    assert len(hook.received) == 2


def test_a_welded_relay_at_the_stop_is_a_failure_that_names_the_current(alerting, hook):
    station = alerting().start()
    station.submit(ENDLESS)
    station.until_live("a", "load")
    station.lab.inject("relay_welded")
    with pytest.raises(Failure, match=r"DANGER.*channel a: -(2\.0|1\.9)\d A still flows"):
        station.stop()
    assert "still flows" in hook.message("lab1: daemon failed")


def test_a_second_rig_with_the_same_station_name_is_refused(station, tmp_path):
    run = station.submit(ENDLESS)
    station.until_live("a", "load")
    (tmp_path / "second").mkdir()
    with Station(tmp_path / "second", db=tmp_path / "orchestrator.db") as second:
        said = second.give("serve")
        assert said.status == 1 and f"station lab1 is in use by process {os.getpid()} on " in said.words
        assert second.lab.live() == set()
    station.goes_on(run)
    assert station.events("gap") == []


@pytest.mark.parametrize(
    ("machine", "silent_s", "refused"), [("another", 5, True), ("another", 100, False), (None, 0, False)]
)
def test_a_daemon_on_another_machine_counts_until_it_is_silent_and_a_killed_one_here_not_at_all(
    engine, monkeypatch, machine, silent_s, refused
):
    with monkeypatch.context() as elsewhere, engine.begin() as connection:
        if machine:
            elsewhere.setattr(announced, "this_machine", lambda: machine)
        announced.announce(connection, "lab1", ["a"], time.time() - silent_s)
    try:
        with lock_station(engine, "lab1", ["a"], whole=True):
            assert not refused
    except Failure:
        assert refused


def test_foreground_runs_share_a_station_but_not_a_channel_nor_with_a_daemon(engine):
    with lock_station(engine, "lab1", ["a"], whole=False), lock_station(engine, "lab1", ["b"], whole=False):
        for whole in (False, True):
            with pytest.raises(Failure, match="in use"), lock_station(engine, "lab1", ["a"], whole):
                pass


def test_a_lost_database_is_refused_until_it_is_restored_and_its_runs_then_wait(stations):
    station = stations(settings="backup: {folder: backups, keep: 2}\n").start()
    run, behind = station.submit(ENDLESS), station.submit(BRIEF)
    station.goes_on(run)
    eventually(lambda: station.events("backup"))
    backup = station.must("db", "backup", station.folder / "backups" / "lab1-20200101T000000Z.db").strip()
    assert "it is in use" in station.give("db", "restore", backup).words
    file, backups = close_database(station), set((station.folder / "backups").iterdir())
    for lose in (file.unlink, file.touch):
        lose()
        said = station.give("serve")
        assert said.status == 1 and "`orchestrator db restore " in said.words and "db upgrade" in said.words
        assert not file.exists() or not file.stat().st_size
    assert set((station.folder / "backups").iterdir()) == backups

    station.must("db", "restore", backup)
    station.history[:] = [{}]
    station.start().until(run, "paused")
    station.must("abort", run)
    eventually(lambda: station.events("held"))
    assert "restored" in station.view(behind)["held"] and not any(each.get("a") for each in station.history)


@pytest.mark.slow
def test_a_database_begun_anew_is_alerted_and_one_deleted_under_the_daemon_is_a_stall(
    alerting, hook, monkeypatch
):
    monkeypatch.setattr("orchestrator.monitoring.alerts.LASTING_S", 0.0)
    station = alerting(settings="backup: {folder: backups}\n").start()
    eventually(lambda: station.events("backup"))
    (file := close_database(station)).unlink()
    station.must("db", "upgrade")
    station.start()
    assert "The old backups are kept" in hook.message("lab1: new database")
    file.unlink()
    assert "deleted or replaced" in hook.message("lab1: stall")


@pytest.mark.slow
def test_with_no_backups_a_lost_database_is_refused_only_if_runs_were_under_way(station):
    station.until(station.submit("rest: 2 s"), "finished")
    close_database(station).unlink()
    station.start(wait=False)
    eventually(lambda: station.give("submit", station.write(ENDLESS)).status == 0)
    station.until_live("a", "load")
    close_database(station).unlink()
    said = station.give("serve")
    assert said.status == 1 and "it held unfinished runs" in said.words


def test_a_damaged_table_is_refused_before_any_run_resumes(station):
    station.goes_on(station.submit(ENDLESS))
    file = close_database(station)
    with closing(sqlite3.connect(file)) as connection:
        [(page,)] = connection.execute("SELECT rootpage FROM sqlite_master WHERE name = 'samples'")
        [(size,)] = connection.execute("PRAGMA page_size")
        [(busy, *_)] = connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")  # or a good copy is read there
    assert not busy
    with file.open("r+b") as raw:
        raw.seek((page - 1) * size)
        raw.write(bytes(size))
    station.history[:] = [{}]
    for command in (["serve"], ["db", "check"]):
        said = station.give(*command)
        assert said.status == 1 and "damaged" in said.words and "db restore" in said.words
    assert not any(each.get("a") for each in station.history)


@pytest.mark.parametrize("ends_by", ["the clock", "the time limit"])
def test_after_a_boot_the_rig_is_off_while_the_daemon_waits_for_the_clock(
    stations, tmp_path, monkeypatch, caplog, ends_by
):
    (program := tmp_path / "timedatectl").write_text("#!/bin/sh\necho NTP=yes NTPSynchronized=no\n")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "nobody"))
    monkeypatch.setattr(systemd, "JUST_BOOTED_S", float("inf"))
    monkeypatch.setattr(serve, "BOOT_POLL_S", 0.05)
    monkeypatch.setattr(serve, "BOOT_WAIT_S", 600.0 if ends_by == "the clock" else 0.2)
    station = stations()
    station.lab.power_cycle("cycler")
    station.start(wait=False)
    eventually(lambda: "the clock has not been set" in caplog.text)
    assert station.lab.live() == set()
    if ends_by == "the clock":
        assert station.rows("SELECT * FROM channels") == []
        program.unlink()
    eventually(lambda: station.rows("SELECT * FROM channels"))
    assert ("going on after" in caplog.text) == (ends_by == "the time limit")


def test_only_the_daemon_itself_is_given_the_notify_socket(tmp_path, monkeypatch):
    for name in ("timedatectl", "systemctl"):
        (tmp_path / name).write_text(f'#!/bin/sh\necho "{name}:$NOTIFY_SOCKET" >>{tmp_path}/seen\n')
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "nobody"))
    monkeypatch.setattr(systemd, "JUST_BOOTED_S", float("inf"))
    assert systemd.missing_after_boot() == ""
    assert (tmp_path / "seen").read_text().split() == ["timedatectl:", "systemctl:"]


def test_the_test_alert_reaches_each_entry_and_names_one_that_fails(tmp_path, hook, monkeypatch):
    monkeypatch.setenv("HOOK", hook.url)
    monkeypatch.setenv("BEAT", hook.url.replace("json:", "http:"))
    (config := tmp_path / "daemon.yaml").write_text("rig: rig.yaml\n")
    assert give("test-alert", "--config", config).status == 2
    config.write_text("rig: rig.yaml\nalerts: [{env: HOOK}]\nheartbeat: {url: {env: BEAT}}\n")
    assert give("test-alert", "--config", config) == (
        0,
        "entry 1 of `alerts`: delivered\nheartbeat: delivered\n",
    )
    assert (len(hook.received), hook.beats) == (1, 1)
    hook.status = 500
    said = give("test-alert", "--config", config)
    assert said.status == 1 and "NOT delivered" in said.words and "status 500" in said.words
