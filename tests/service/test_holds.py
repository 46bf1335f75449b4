"""Nothing is switched on for a battery that may be damaged, or may be another one, until a person says so."""

import pytest

from orchestrator.errors import Failure
from orchestrator.store import campaigns, holds
from tests.service.station import BRIEF, ENDLESS
from tests.support import campaign, compiled, eventually


def tripped(station, *options):
    run = station.submit(ENDLESS, options=options)
    eventually(lambda: station.lab.live("a"))
    station.lab.cells["a"].connect("a dropped spanner", -90.0, ceiling_v=0.0, floor_v=0.0)
    station.until(run, "tripped")
    station.lab.cells["a"].disconnect("a dropped spanner")
    return run


def test_aborting_a_tripped_run_holds_its_channel_and_its_battery_across_a_restart(alerting, hook):
    station = alerting("shared-chamber").start()
    run, behind = tripped(station, "--battery", "B-7"), station.submit(BRIEF)
    elsewhere = station.submit(BRIEF, on="b", options=["--battery", "B-7"])
    assert f"battery B-7 is tripped in run {run}" in station.view(elsewhere)["held"]
    station.history[:] = [{}]
    assert f"`orchestrator release {run}`" in station.must("abort", run)
    assert f"`orchestrator release {run}`" in hook.message("lab1/a: held")
    station.restart()
    station.lets_pass(20)
    assert not any(each.get("a") or each.get("b") for each in station.history)
    assert station.must("status").count(f"`orchestrator release {run}`") == 3
    assert "released" in station.must("release", "--channel", "a")
    station.until(behind, "finished")
    station.until(elsewhere, "finished")
    assert station.give("release").status == 1 and len(station.events("release")) == 1


@pytest.mark.slow
def test_an_abort_that_was_left_for_the_next_daemon_holds_too(station):
    run, behind = tripped(station), station.submit(BRIEF)
    station.stop()
    assert f"`orchestrator release {run}`" in station.must("abort", run)
    station.start().until(run, "aborted")
    eventually(lambda: station.events("held"))
    assert station.view(behind)["state"] == "queued"


def test_a_hold_covers_one_channel_of_one_station_and_one_battery_anywhere(engine):
    with engine.begin() as connection:
        run = campaigns.create_run(connection, compiled(campaign(BRIEF)), "lab1", "a", "me", battery="B-7")
        holds.place(connection, run.id, holds.aborted_after("runaway"))
        for free in [("lab1", "b", None), ("lab2", "a", "B-8"), ("lab1", "b", "")]:
            holds.require_none(connection, *free)
        for held in [("lab1", "a", None), ("lab1", "a", "B-8"), ("lab2", "c", "B-7")]:
            with pytest.raises(Failure, match=r"tripped on runaway\. Look at battery B-7"):
                holds.require_none(connection, *held)


def test_a_renamed_channel_is_alerted_and_nothing_starts_there_until_its_run_is_moved(alerting, hook):
    station = alerting().start()
    run = station.submit(ENDLESS)
    station.goes_on(run)
    station.stop()
    station.rig.write_text(station.rig.read_text().replace("name: a", "name: left"))
    station.history[:] = [{}]
    station.start()
    assert f"`orchestrator move {run} CHANNEL`" in hook.message("lab1: orphaned")
    assert "not in the rig file" in station.must("status")
    behind = station.submit(BRIEF, on="left")
    hook.message("lab1/left: held")
    assert not any(each.get("a") for each in station.history)
    assert "no channel right" in station.give("move", run, "right").words
    station.must("move", run, "left")
    station.goes_on(run)
    assert (station.view(run)["channel"], station.view(behind)["state"]) == ("left", "queued")
    assert "is driving it" in station.give("move", run, "left").words
