"""Operating a daemon, judged by what is really on the emulated battery."""

import json
import time

import pytest

from orchestrator.store.runs import operator
from tests.service.station import BRIEF, ENDLESS
from tests.support import eventually


def test_every_command_is_answered_and_recorded_with_who_and_when(station):
    began = time.time()
    run = station.submit(ENDLESS, "rest: 24 h", ENDLESS)
    station.until_live("a", "load")
    assert "taken: paused" in station.must("pause")
    assert station.lab.live() == set()
    assert station.give("pause") == (1, "Run 1: refused: the run is paused; `resume` continues it\n")
    station.must("resume")
    station.until_live("a", "load")
    station.must("pause", "--after-step")
    assert "it will pause when this step ends" in station.must("status")
    assert station.lab.live() == {"load"}
    assert "step 1 (discharge) was ended" in station.must("skip")
    assert (station.view(run)["state"], station.view(run)["step"], station.lab.live()) == ("paused", 2, set())
    station.must("note", "Topped up'; --")
    assert station.give("ack").status == 1
    station.must("abort")
    assert station.give("resume") == (1, "Run 1 is aborted.\n")

    commands = station.rows("SELECT * FROM commands ORDER BY id")
    said = [each.verb if each.taken else f"not {each.verb}" for each in commands]
    assert said == ["submit", "pause", "not pause", "resume", "pause", "skip", "note", "not ack", "abort"]
    assert all(each.who == operator() and began < each.time < time.time() for each in commands)
    told = [
        each.kind for each in station.rows("SELECT * FROM events ORDER BY id") if operator() in each.detail
    ]
    assert told == ["refused" if each.startswith("not ") else each for each in said]
    assert station.events("note") == [f"{operator()}: Topped up'; --"]
    assert [each.ended_by for each in station.rows("SELECT * FROM steps ORDER BY step")] == ["skip", "abort"]


def test_a_queue_runs_in_order_but_for_what_is_withdrawn_refused_or_not_due(station):
    station.history[:] = [{}]
    first = station.submit("wait: Connect the battery")
    tomorrow = station.submit(BRIEF, options=["--at", "24h"])
    withdrawn, second, third = (station.submit(BRIEF) for _ in range(3))
    said = station.give("submit", station.write("discharge: {current: 50 A, for: 1 h}"))
    assert said.status == 2 and "refused: " in said.words and "campaign.yaml:20" in said.words
    assert "the run is queued" in station.give("pause", second).words
    station.must("abort", withdrawn)
    eventually(lambda: station.events("operator"))
    assert not any(each.get("a") for each in station.history)
    station.must("resume")
    station.until(third, "finished")
    order = station.rows("SELECT run, kind FROM events WHERE kind IN ('started', 'finished') ORDER BY id")
    assert order == [(run, kind) for run in (first, second, third) for kind in ("started", "finished")]
    assert station.view(tomorrow)["state"] == "queued"


def test_a_delayed_run_starts_on_time_and_is_not_overtaken_after_a_restart(station):
    delayed = station.submit(ENDLESS, options=["--at", "1 s"])
    station.until_live("a", "load")
    behind = station.submit(BRIEF)
    [(started,)] = station.rows("SELECT time FROM events WHERE kind = 'started'")
    assert started >= station.view(delayed)["start_at"]
    station.stop()
    assert station.lab.live() == set()
    station.start().goes_on(delayed)
    assert station.view(behind)["state"] == "queued"


def test_commands_left_for_a_stopped_daemon_are_taken_before_anything_is_on(station):
    run = station.submit(ENDLESS)
    station.until_live("a", "load")
    station.stop()
    assert "recorded, but not taken yet" in station.must("pause")
    assert "not taken yet: pause" in station.must("status")
    station.history[:] = [{}]
    station.start().until(run, "paused")
    station.lets_pass(10)
    assert station.history == [{}]


def test_a_trip_latches_through_a_restart_and_ack_is_refused_while_its_cause_persists(station):
    run = station.submit("chamber: 30 degC", ENDLESS)
    behind = station.submit(BRIEF)
    station.until_live("a", "load", "heater")
    station.lab.inject("estop")
    assert station.until(run, "tripped")["cause"] == "estop"
    assert station.lab.live() == set()
    assert station.give("ack") == (1, "Run 1: refused: the cause persists: the emergency stop is pressed\n")
    assert "`ack` clears a trip" in station.give("resume").words
    station.lab.clear("estop")
    station.history[:] = [{}]
    station.restart()
    eventually(lambda: station.events("resumed"))
    station.lets_pass(10)
    assert (station.view(run)["state"], station.view(behind)["state"]) == ("tripped", "queued")
    assert not any(each.get("a") for each in station.history)
    station.must("ack")
    station.until_live("a", "load", "heater")


@pytest.mark.slow
def test_a_run_that_the_edited_rig_cannot_do_stays_tripped(station):
    run = station.submit("chamber: 50 degC", ENDLESS)
    station.until_live("a", "load", "heater")
    station.stop()
    narrowed = station.rig.read_text().replace("watlow-f4\n", "watlow-f4\n    range: [0 degC, 40 degC]\n")
    station.rig.write_text(narrowed)
    assert station.start().until(run, "tripped")["cause"] == "rig"
    assert "the rig cannot run this campaign" in station.give("ack").words
    assert station.lab.live() == set()


def test_amend_shows_the_change_and_keeps_position_counters_and_every_version(station):
    def cycles(amps, *before):
        steps = f"[{', '.join(before)}{', ' * bool(before)}{{discharge: {{current: {amps} A, for: 24 h}}}}]"
        return f"repeat: {{times: 3, as: cycle, steps: {steps}}}"

    run = station.submit(cycles(2))
    station.until_live("a", "load")
    station.must("skip")
    station.goes_on(run)
    before, edited = station.view(run), station.write("rest: 1 h", cycles(4, "{rest: 1 h}"))
    assert "\n+  - rest: 1 h\n" in station.must("amend", edited, "--dry-run")
    assert len(station.rows("SELECT * FROM campaigns")) == 1
    assert "taken: the campaign is now" in station.must("amend", edited)
    eventually(lambda: station.lab.cells["a"].current_a == pytest.approx(-4, abs=0.05))
    after = station.view(run)
    assert (after["step"], after["counters"]) == (before["step"], before["counters"]) == (2, {"cycle": 2})
    assert after["step_s"] >= before["step_s"] > 0
    assert station.must("amend", edited) == "Nothing changes.\n"

    twice = cycles(4, "{rest: 1 h}", "{discharge: {current: 4 A, for: 24 h}}")
    for refused, why in [(twice, "cannot tell which step"), (cycles(50, "{rest: 1 h}"), "refused: ")]:
        said = station.give("amend", station.write("rest: 1 h", refused))
        assert said.status == 2 and why in said.words
    station.restart()
    eventually(lambda: station.lab.cells["a"].current_a == pytest.approx(-4, abs=0.05))
    versions = station.rows("SELECT who, text FROM campaigns ORDER BY version")
    assert [(who, "current: 4 A" in text) for who, text in versions] == [
        (operator(), False),
        (operator(), True),
    ]


@pytest.mark.slow
def test_a_queued_run_is_amended_before_it_begins(station):
    station.history[:] = [{}]
    first, second = station.submit("rest: 24 h"), station.submit(ENDLESS)
    station.must("amend", second, station.write("rest: 2 s"))
    station.must("abort", first)
    station.until(second, "finished")
    assert not any(each.get("a") for each in station.history)


@pytest.mark.parametrize("serving", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_finished_run_that_is_amended_waits_its_turn_and_goes_on(stations, serving):
    def cycles(times):
        return f"repeat: {{times: {times}, as: cycle, steps: [{{{BRIEF}}}]}}"

    station = stations()
    station.config.write_text(station.config.read_text().replace("10 days", "1 s"))
    station.start().until(run := station.submit(cycles(1)), "finished")
    assert f"name it: amend {run}" in station.give("amend", station.write(cycles(2))).words
    other = station.submit("rest: 24 h")
    station.until(other, "running")
    if not serving:
        station.stop()
    assert "queued to go on" in station.must("amend", run, station.write(cycles(2), "rest: 2 s"))
    assert station.view(run)["state"] == "queued" and "no problems" in station.must("db", "check")
    station.must("abort", other)
    if not serving:
        station.start()
        station.until(other, "aborted")
        station.give("release")
    station.until(run, "finished")
    steps = station.rows(f"SELECT counters, ended_by, flags FROM steps WHERE run = {run} ORDER BY step")
    assert steps == [('{"cycle": 1}', "time", ""), ('{"cycle": 2}', "time", ""), ("{}", "time", "")]


def test_status_shows_step_counters_readings_and_the_expected_end(station):
    run = station.submit(f"repeat: {{times: 2, as: cycle, steps: [{{{ENDLESS}}}]}}")
    station.goes_on(run)
    head, step, reading, *_sensors, end = station.must("status").splitlines()
    assert head == "Run 1, test, on lab1/a (simulated): running"
    assert step.startswith("  step 1 discharge (cycle 1), ") and step.endswith(" so far")
    assert "expected to end 20" in end
    assert " V  -2.0" in reading and " °C  chamber " in reading
    [view] = json.loads(station.must("status", "--json"))["runs"]
    assert view["expected_end"] - time.time() == pytest.approx(48 * 3600, rel=0.05)
