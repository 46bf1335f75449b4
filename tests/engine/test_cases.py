"""Ordinary procedures, rehearsed on the twin, whose results once went wrong without a word."""

from pathlib import Path

import pytest

from orchestrator.rig.file import load_rig
from orchestrator.service.foreground import Job
from orchestrator.store.database import open_database
from orchestrator.twin.faults import parse_fault
from tests.support import ROOT, compiled, rows


@pytest.fixture
def rehearse(tmp_path):
    def run(name, *faults, rig=None, **parameters):
        engine = open_database(tmp_path / f"{len(list(tmp_path.iterdir()))}.db", create=True)
        program = compiled(Path(__file__).with_name("cases") / f"{name}.yaml", parameters)
        job = Job(program, engine, faults=[parse_fault(each) for each in faults])
        view = job.on_emulators(load_rig(ROOT / "deploy" / "rigs" / rig)) if rig else job.as_rehearsal()
        return view, rows(engine, "SELECT * FROM steps ORDER BY step")

    return run


def test_a_charge_that_loses_its_current_trips(rehearse):
    view, steps = rehearse("lost-charge", "relay_dead@70min+5min")
    assert (view["cause"], len(steps)) == ("current", 2)


def test_a_check_that_ends_on_time_steers_nothing(rehearse):
    view, steps = rehearse("short-check")
    checks = [(each.valid, each.flags) for each in steps if each.kind == "capacity_check"]
    assert (view["state"], view["capacity_ah"], checks) == ("finished", None, [(False, "ended_early")] * 3)
    assert steps[-1].discharge_ah == pytest.approx(1.2, rel=0.005)


def test_set_soc_does_not_drift_over_a_sweep(rehearse):
    _, steps = rehearse("soc-drift")
    first, *_, last = (each.discharge_ah for each in steps if each.kind == "set_soc")
    assert (first, last) == pytest.approx((0.24, 0.24), abs=0.001)


def test_pulses_that_were_never_delivered_are_not_valid(rehearse):
    _, steps = rehearse("short-pulses", "relay_dead@30s")
    assert [(each.valid, each.flags) for each in steps if each.kind == "discharge"] == [
        (False, "not_delivered")
    ] * 3


def test_a_healthy_fast_charge_warms_without_a_trip_but_a_runaway_trips(rehearse):
    assert rehearse("fast-charge")[0]["state"] == "finished"
    assert rehearse("fast-charge", "runaway@3h")[0]["cause"] == "runaway"


def test_a_battery_too_weak_for_its_load_ends_at_the_cut_off(rehearse):
    view, steps = rehearse("weak-battery", rig="supply-and-load.yaml")
    assert (view["state"], steps[0].capacity_ah < 0.02) == ("finished", True)


def test_a_rehearsal_stops_at_a_rest_that_never_ends_and_names_it(rehearse):
    view, _ = rehearse("endless-wait")
    assert (view["cause"], "the rest at line 10" in view["detail"]) == ("timeout", True)
