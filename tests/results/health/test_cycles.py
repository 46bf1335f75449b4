import pytest

from orchestrator.results.health.assessment import health
from orchestrator.results.queries.history import snapshot
from orchestrator.results.queries.run_data import RunData
from orchestrator.store.runs import find_run
from tests.results.made_up import CAMPAIGN, MadeUp


@pytest.fixture
def run(tmp_path):
    campaign = CAMPAIGN.replace("10.5 V}", "10.5 V, bulk: {current: 10 A, voltage: 14 V}}")
    return MadeUp(tmp_path / "run.db", campaign=campaign)


def cycles(run):
    return health(run.engine, run.id).cycles


def efficiencies(run):
    return [each.coulombic_efficiency for each in cycles(run)]


def final_soc(run):
    with snapshot(run.engine) as connection:
        return RunData(connection, find_run(connection, "last")).steps[-1].end_soc


@pytest.mark.parametrize("seconds", [10, 30, 120])
@pytest.mark.parametrize("counter", ["cycle", "lap", ""])
def test_pulses_begin_no_cycle(run, seconds, counter):
    for number in (1, 2):
        place = {"counters": {counter: number} if counter else {}}
        run.charge(66, **place)
        for _ in range(3):
            run.discharge(10, ended_by="time", **place)
            run.step("discharge", -130, seconds / 3600, **place)
            run.step("charge", 130, seconds / 3600, **place)
        run.discharge(35, **place)
    assert [each.cycle_count for each in cycles(run)] == [1, 2]
    assert 0.98 < efficiencies(run)[1] < 1


def test_a_dead_battery_still_has_the_cycles_of_its_campaign(run):
    for group, ah in enumerate((30, 0.01), 1):
        for cycle in (1, 2, 3):
            run.charge(ah, counters={"group": group, "cycle": cycle})
            run.discharge(ah, counters={"group": group, "cycle": cycle})
        run.charge(70, counters={"group": group})
        run.check(2 * ah, counters={"group": group})
    found = cycles(run)
    assert [each.cycle_count for each in found] == [1, 2, 3, 4, 5, 6]
    assert [each.capacity_ah for each in found] == [None, None, 60, None, None, 0.02]


def test_a_pass_of_the_cycle_loop_is_one_cycle_whatever_it_holds(run):
    for cycle in (1, 2):
        run.charge(66, counters={"cycle": cycle})
        run.discharge(26, ended_by="time", counters={"cycle": cycle})
        run.charge(27, counters={"cycle": cycle})
        run.check(64, counters={"cycle": cycle})
    assert health(run.engine, run.id).fade == ((1, 64), (2, 64))
    assert efficiencies(run) == [None, pytest.approx(90 / 93)]


def test_a_short_named_loop_does_not_hide_the_cycling_after_it(run):
    for number in range(1, 13):
        place = {"counters": {"cycle": number} if number <= 2 else {}}
        run.charge(50, **place)
        run.discharge(40, **place)
    assert len(cycles(run)) == 12


def test_an_efficiency_needs_the_same_depth_before_and_after(run):
    for charge_ah, discharge_ah, ended_by in (
        (66, 60, "voltage_below"),
        (62, 20, "time"),  # it ends less deep than it began
        (21, 20, "time"),
        (21, 60, "voltage_below"),  # and this one deeper
        (62, 60, "voltage_below"),
    ):
        run.charge(charge_ah)
        run.discharge(discharge_ah, ended_by=ended_by)
    run.charge(62)
    run.step("discharge", -65, 0.5, (12.5, 11.5), ended_by="voltage_below")  # to a higher end voltage
    assert efficiencies(run) == [None, None, pytest.approx(20 / 21), None, pytest.approx(60 / 62), None]


def test_a_doubtful_charge_gives_no_efficiency(run):
    for reason in ("", "", "it lost its current"):
        run.charge(42, reason=reason)
        run.discharge(40)
    assert efficiencies(run) == [None, pytest.approx(40 / 42), None]
    assert (cycles(run)[-1].valid, cycles(run)[-1].reason) == (False, "it lost its current")


def test_a_discharge_after_a_timed_bulk_charge_is_a_full_one(run):
    for ah in (40, 39):
        run.step("bulk_charge", 10.0, 3.0)
        run.discharge(ah)
    assert health(run.engine, run.id).fade == ((1, 40), (2, 39))


@pytest.mark.parametrize(
    ("kind", "end_v", "more", "soc"),
    [
        ("charge", 14.0, {"ended_by": "current_below"}, 1.0),
        ("charge", 13.0, {"ended_by": "current_below"}, 55 / 65),  # held at a storage voltage
        ("charge", 14.0, {"ended_by": "current_below", "reason": "it lost its current"}, 55 / 65),
        ("charge", 13.0, {}, 55 / 65),
    ],
)
def test_which_charges_fill_the_battery(run, kind, end_v, more, soc):
    run.discharge(40)
    run.step(kind, 10.0, 3.0, (12.0, end_v), **more)
    assert final_soc(run) == pytest.approx(soc)
