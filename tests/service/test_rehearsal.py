"""A rehearsal that keeps no samples leaps far, and must still tell what one with a database does."""

import pytest
from pytest import approx

from orchestrator.results.text.summary import summary
from orchestrator.service.foreground import Job
from orchestrator.store.database import open_database
from orchestrator.twin.faults import parse_fault
from tests.support import ROOT, campaign, compiled, rows


def both_ways(tmp_path, program, faults=()):
    """The summary and the database of a rehearsal that leaps, and then of one that keeps every sample."""
    for keep_samples in (False, True):
        engine = open_database(tmp_path / f"{keep_samples}.db", create=True)
        Job(program, engine, faults=list(map(parse_fault, faults))).as_rehearsal(keep_samples)
        yield summary(engine, 1), engine


def capacities(found):
    return [each["capacity_ah"] for each in found["groups"] if each["capacity_ah"]]


def test_aging_gives_the_same_results_in_far_fewer_samples(tmp_path):
    parameters = {"groups": "2", "cycles": "2", "clocks": "8 Hz, 500 Hz", "sample_every": "1 min"}
    program = compiled(ROOT / "schedules" / "aging.yaml", parameters)
    (leapt, few), (kept, many) = both_ways(tmp_path, program)
    for key in ("duration_s", "discharge_ah"):
        assert leapt[key] == approx(kept[key], rel=0.005)
    assert capacities(leapt) == approx(capacities(kept), rel=0.005)
    for key in ("steps", "trips", "doubtful"):
        assert leapt[key] == kept[key]
    assert leapt["groups"][0]["flags"] == kept["groups"][0]["flags"]
    assert (
        rows(few, "SELECT count(*) FROM samples")[0][0] < rows(many, "SELECT count(*) FROM samples")[0][0] / 3
    )

    # It fits only the spectrum that is watched for the onset of failure.
    fitted = "SELECT DISTINCT label, mode FROM fits JOIN measurements USING (step) JOIN steps USING (step)"
    assert rows(few, fitted) == [("soc85", "bipolar")]
    assert len(rows(many, fitted)) == 9


def test_a_lone_group_has_the_fits_of_every_sequence_in_its_summary(tmp_path):
    modes = (f"prbs: {{mode: {mode}, amplitude: 4 A, clocks: [8 Hz]}}" for mode in ("discharge", "bipolar"))
    program = compiled(campaign("discharge: {current: 5 A, for: 2 h}", "rest: 1 h", *modes))
    leapt, kept = (
        [set(each["fits"]) for each in found["sequences"]] for found, _ in both_ways(tmp_path, program)
    )
    assert leapt == kept and len(kept) == 2 and all(kept)


@pytest.mark.parametrize("rate", ["1C", "C/5"])
def test_no_leap_passes_the_knee_of_a_discharge(tmp_path, rate):
    program = compiled(campaign("chamber: 60 degC", "rest: 3 h", f"capacity_check: {rate}"))
    (leapt, _), (kept, _) = both_ways(tmp_path, program)
    assert capacities(leapt) == approx(capacities(kept), rel=0.005)
    assert leapt["duration_s"] == approx(kept["duration_s"], rel=0.002)


@pytest.mark.parametrize(
    "fault", ["estop@5h+1min", "runaway@5h", "voltage_jump@5h", "temperature_jump@5h", "sense_lead_loose@5h"]
)
def test_a_fault_trips_both_alike(tmp_path, fault):
    program = compiled(campaign("float_charge: 12 h"))
    (leapt, _), (kept, _) = both_ways(tmp_path, program, [fault])
    (quick,), (slow,) = leapt["trips"], kept["trips"]
    assert quick["cause"] == slow["cause"]
    assert quick["elapsed_s"] == approx(slow["elapsed_s"], abs=180 if fault.startswith("runaway") else 15)
