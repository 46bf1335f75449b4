"""`run` and `safe` as people give them. The slow tests signal real processes."""

import csv
import json
import resource
import signal
import sqlite3
import subprocess
from contextlib import closing

import pytest
from typer.testing import CliRunner

from orchestrator.cli.app import app
from orchestrator.errors import BadInput, Failure
from orchestrator.twin.emulators.lab import Lab
from orchestrator.twin.world import World
from tests.control.emulated import emulated, live
from tests.support import campaign, cli, compiled, eventually, started

HOT = "chamber: 30 degC"
LOAD = "cycler external load"
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("ORCHESTRATOR_DB", "ORCHESTRATOR_CONFIG"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def write(tmp_path):
    return lambda *steps, **options: (tmp_path / "test.yaml").write_text(campaign(*steps, **options))


@pytest.fixture
def lab(tmp_path):
    """As it powers up, so float charging. Its time stands still."""
    with Lab(compiled(campaign("rest: 1 s")).battery) as lab:
        (tmp_path / "rig.yaml").write_text(lab.rig_text())
        yield lab


def invoke(words):
    return CliRunner().invoke(app, words, catch_exceptions=False)


def read(query):
    try:
        with closing(sqlite3.connect("file:orchestrator.db?mode=ro", uri=True)) as connection:
            return connection.execute(query).fetchall()
    except sqlite3.OperationalError:  # not made yet
        return []


def under_way(step, seconds):
    return read(f"SELECT 1 FROM steps WHERE step = {step} AND duration_s > {seconds}")


def marked(*quick):
    tripping = [
        "comms_loss",
        "estop",
        "relay_welded",
        "relay_dead",
        "thermistor_open",
        "runaway",
        "heater_stuck",
        "cell_short",
    ]
    return [kind if kind in quick else pytest.param(kind, marks=pytest.mark.slow) for kind in tripping]


@pytest.mark.parametrize("fault", marked("comms_loss"))
def test_a_fault_trips_with_status_3_and_latches_until_ack(write, fault):
    write(HOT, "discharge: {current: 65 A, for: 60 s}", "bulk_charge: 5 h", sample_every="10 min")
    tripped = invoke(f"run test.yaml --simulate --json --fault {fault}@30s")
    assert tripped.exit_code == 3
    assert ("DANGER" in tripped.stderr) == (fault in ("comms_loss", "relay_welded"))
    assert ("DANGER" in tripped.stderr) != ("Every source and the heater are off" in tripped.stderr)
    before = read("SELECT step, duration_s FROM steps")

    again = invoke("run test.yaml --simulate --json")  # with the fault mended
    assert (again.exit_code, read("SELECT step, duration_s FROM steps")) == (3, before)
    assert json.loads(again.stdout)["cause"] == json.loads(tripped.stdout)["cause"]
    assert "Every source and the heater are off" in again.stderr

    assert invoke("ack").exit_code == 0
    assert invoke("run test.yaml --simulate").exit_code == 0
    assert read("SELECT run, round(duration_s / 60) FROM steps") == [(1, 0), (1, 1), (1, 300)]
    told_s = [
        float(row["elapsed_s"]) for row in csv.DictReader(invoke("export 1 events").stdout.splitlines())
    ]
    assert told_s == sorted(told_s)
    assert bool(read("SELECT 1 FROM steps WHERE unseen_ah > 1")) == (fault == "comms_loss")


def test_an_ack_left_while_the_cause_persists_is_refused(write):
    write("rest: 60 s")
    assert invoke("run test.yaml --simulate --fault estop@30s").exit_code == 3
    invoke("ack")
    assert invoke("run test.yaml --simulate --fault estop@30s").exit_code == 3
    assert read("SELECT taken, answer FROM commands") == [
        (0, "the cause persists: the emergency stop is pressed")
    ]


def test_a_cycler_reboot_does_not_end_a_simulation(write):
    write("discharge: {current: 65 A, for: 5 min}")
    assert invoke("run test.yaml --simulate --fault cycler_reboot@1min").exit_code == 0
    assert read("SELECT kind FROM events") == [("started",), ("drift",), ("gap",), ("finished",)]


def test_another_campaign_is_refused_unless_fresh(write):
    write("rest: 60 s")
    invoke("run test.yaml --simulate --fault estop@30s")
    write("rest: 70 s")
    with pytest.raises(BadInput, match="--fresh"):
        invoke("run test.yaml --simulate")
    write("discharge: {current: 79 A, for: 10 s}")  # which this rig cannot do
    with pytest.raises(BadInput):
        invoke("run test.yaml --simulate --fresh")
    assert read("SELECT status FROM runs") == [("tripped",)]
    write("rest: 70 s")
    assert invoke("run test.yaml --simulate --fresh").exit_code == 0
    assert read("SELECT status FROM runs ORDER BY id") == [("aborted",), ("finished",)]


def test_the_rig_is_made_safe_even_if_the_database_cannot_be_opened(write, lab):
    write("rest: 60 s")
    assert lab.live()
    with pytest.raises(BadInput, match="not an orchestrator database"):
        invoke("run test.yaml --rig rig.yaml --db .")
    assert lab.live() == set()


def test_a_device_that_is_missing_at_the_start_is_named_and_no_run_is_made(write, lab):
    write("rest: 60 s")
    lab.unplug("cycler")
    with pytest.raises(Failure, match="cycler may still be live"):
        invoke("run test.yaml --rig rig.yaml")
    assert read("SELECT * FROM runs") == []


def test_safe_does_not_call_a_welded_relay_off(lab, tmp_path):
    (tmp_path / "rig.yaml").write_text(lab.rig_text(speed=30))
    lab.inject("relay_welded")
    with pytest.raises(Failure, match=r"(?s)DANGER.*channel a: [\d.]+ A still flows"):
        invoke("safe --rig rig.yaml")
    lab.clear("relay_welded")
    assert invoke("safe --rig rig.yaml").exit_code == 0


@pytest.mark.slow
def test_on_a_rig_signals_leave_it_off_or_safe_does_and_it_resumes(write, tmp_path):
    write(HOT, "discharge: {current: 65 A, for: 150 s}", "rest: 5 s")
    command = "run", "test.yaml", "--rig", "rig.yaml"
    with emulated(tmp_path, 20) as rig:
        for number, seconds in [(signal.SIGINT, 10), (signal.SIGTERM, 30), (signal.SIGKILL, 50)]:
            with started(*command, **QUIET) as process:
                eventually(lambda: under_way(2, seconds) and LOAD in live(rig))  # noqa: B023
                process.send_signal(number)
                said = process.communicate()[1]
            if number != signal.SIGKILL:
                assert (process.returncode, live(rig)) == (1, set())
                assert "Stopped with everything off. The same command resumes it." in said
        assert live(rig) == {LOAD, "heater"}
        assert (invoke("safe --rig rig.yaml").exit_code, live(rig)) == (0, set())
        assert (cli(*command).returncode, live(rig)) == (0, set())
    assert read("SELECT run, ended_by FROM steps") == [(1, "done"), (1, "time"), (1, "time")]
    assert 150 <= read("SELECT duration_s FROM steps")[1][0] < 165


@pytest.mark.slow
def test_frozen_the_cycler_ends_the_discharge_and_the_gap_is_recorded(write, tmp_path):
    write("discharge: {current: 65 A, until: {voltage_below: 11.6 V}}", "rest: 5 s")
    with emulated(tmp_path, 150) as rig, started("run", "test.yaml", "--rig", rig, **QUIET) as process:
        eventually(lambda: under_way(1, 0))
        process.send_signal(signal.SIGSTOP)
        assert live(rig) == {LOAD}
        eventually(lambda: not live(rig))
        process.send_signal(signal.SIGCONT)
        assert process.wait() == 0
    ((seen_ah, unseen_ah, flags),) = read("SELECT discharge_ah, unseen_ah, flags FROM steps WHERE step = 1")
    *_, truth = csv.DictReader((tmp_path / "truth.csv").read_text().splitlines())
    assert 2 * seen_ah < float(truth["discharge_ah"]) <= (seen_ah + unseen_ah) * 1.02
    assert "gap" in flags.split()


@pytest.mark.slow
def test_a_simulation_is_read_while_it_runs_and_resumes_after_any_signal(write):
    write("discharge: {current: 4 A, for: 5 h}", "rest: 5 s")
    reached_s = 0
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGKILL):
        with started("run", "test.yaml", "--simulate", "--ideal", **QUIET) as process:
            eventually(lambda: under_way(1, reached_s + 600))  # noqa: B023
            if number == signal.SIGINT:
                assert json.loads(invoke("status --json").stdout)["runs"][0]["state"] == "running"
                assert invoke("export last samples").stdout.count("\n") > 60
                with pytest.raises(Failure, match="another process is driving"):
                    invoke("run test.yaml --simulate")
            process.send_signal(number)
            assert process.wait() == (-number if number == signal.SIGKILL else 1)
        ((reached_s,),) = read("SELECT duration_s FROM steps")
    assert cli("run", "test.yaml", "--simulate", "--ideal").returncode == 0
    found = read("SELECT run, duration_s, discharge_ah, unseen_ah FROM steps")
    assert found == [pytest.approx((1, 18000, 20, 0), rel=1e-4), pytest.approx((1, 5, 0, 0))]
    cell = World(compiled(campaign("rest: 1 s")).battery).add_cell()
    cell.restore(json.loads(read("SELECT twin FROM runs")[0][0])["world"]["cells"][0])
    assert cell.discharged_ah == pytest.approx(20, rel=2e-5)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_a_run_outlasts_a_disk_that_takes_no_more(write):
    write("repeat: {times: 30, steps: [{discharge: {current: 1 A, for: 10 min}}]}")
    with started("run", "test.yaml", "--simulate", **QUIET) as process:
        eventually(lambda: under_way(1, 0))
        usual = resource.prlimit(process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (1, usual[1]))
        assert any("cannot write to the database" in line for line in process.stderr)
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, usual)
        assert "takes writes again" in process.communicate()[1]
    assert (process.returncode, read("PRAGMA integrity_check")) == (0, [("ok",)])
    assert read("SELECT step, round(duration_s) FROM steps") == [(number, 600) for number in range(1, 31)]
    assert len(set(read("SELECT count(*) FROM samples GROUP BY step"))) == 1
