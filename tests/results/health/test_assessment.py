import io
import json

import pytest
from rich.console import Console

from orchestrator.results.health.assessment import health
from orchestrator.results.text.summary import print_summary, summary
from tests.results.made_up import MadeUp


@pytest.fixture
def run(tmp_path):
    return MadeUp(tmp_path / "run.db")


def of(run):
    return health(run.engine, run.id)


def group(run, counters, capacity_ah, cycles=2, **check):
    for lap in range(1, cycles + 1):
        run.charge(50, counters=counters and counters | {"lap": lap})
        run.discharge(41 - lap, counters=counters and counters | {"lap": lap})
    run.charge(80, counters=counters)
    run.step("rest", counters=counters)
    run.check(capacity_ah, counters=counters, **check)


def printed(run):
    console = Console(file=io.StringIO(), width=100)
    print_summary(summary(run.engine, run.id), console)
    return console.file.getvalue()


def test_a_run_that_has_not_begun(run):
    assert (of(run).cycles, of(run).groups, of(run).onset) == ((), (), None)
    assert json.loads(json.dumps(summary(run.engine, run.id), allow_nan=False))["steps"] == 0
    assert "0 steps" in printed(run)


def test_cycles(run):
    group(run, {}, 259_992 / 3600)
    run.charge(80)
    first, second, check = of(run).cycles
    assert (second.cycle_count, second.counters) == (2, {})
    assert (second.charge_ah, second.discharge_ah, second.current_a) == pytest.approx((50, 39, -65))
    assert (second.charge_wh, second.discharge_wh) == pytest.approx((50 * 13, 39 * 11.5))
    assert (second.coulombic_efficiency, second.retention) == pytest.approx((39 / 50, 39 / 40))
    assert second.energy_efficiency == pytest.approx(39 * 11.5 / 650)
    assert (first.coulombic_efficiency, second.soh) == (None, None)
    assert (check.soh, check.cb_f) == pytest.approx((72.22 / 65, 121_960), rel=1e-3)


@pytest.mark.parametrize("named", [True, False])
def test_groups_whatever_the_loop_is_called(run, named):
    for number, ah in enumerate((65, 52), 1):
        group(run, {"block": number} if named else {}, ah)
    if named:
        run.charge(80)  # after the loop, so in no group
    groups = of(run).groups
    assert [(each.first_step, each.last_step) for each in groups] == [(1, 7), (8, 14)]
    assert [each.cycle_count for each in groups] == ([2, 4] if named else [3, 6])
    assert [each.soh for each in groups] == pytest.approx([1, 0.8])
    assert groups[1].counters == ({"block": 2} if named else {})
    assert groups[1].coulombic_efficiency == pytest.approx((40 + 39 + 52) / 180)
    assert groups[0].coulombic_efficiency is None  # it ends deeper than it began, and would read too high


def test_a_check_before_the_loop_is_a_group_of_its_own(run):
    run.check(66)
    group(run, {"block": 1}, 60)
    run.charge(50, counters={"block": 2, "lap": 1})
    found = [(each.counters, each.capacity_ah) for each in of(run).groups]
    assert found == [({}, 66), ({"block": 1}, 60), ({"block": 2}, None)]


def test_a_doubtful_check_is_shown_but_left_out_of_the_forecast(run):
    for number in range(1, 8):
        group(run, {"block": number}, 65 - number, flags="paused" * (number == 3))
    group(run, {"block": 8}, 45, flags="cut_short", reason="it ended early")
    found = of(run)
    last = found.groups[-1]
    assert (last.capacity_ah, last.valid, last.reason) == (45, False, "it ended early")
    assert (last.cb_f, last.coulombic_efficiency) == (None, None)
    assert found.fade == tuple((2 * number, pytest.approx(65 - number)) for number in range(1, 8))
    assert not found.end_of_life.observed
    assert "Step 56 (capacity_check, block 8) is doubtful and enters no result: it ended early" in printed(
        run
    )


def test_without_checks_full_discharges_show_the_fade(run):
    for ah in (40, 38, 35, 31, 30):
        run.charge(50)
        run.discharge(ah)
    run.charge(50)
    run.discharge(5, ended_by="time")
    found = of(run)
    assert (len(found.fade), found.end_of_life_ah) == (5, pytest.approx(32))
    assert (found.end_of_life.end_of_life_cycle, found.end_of_life.observed) == (4, True)


def test_a_rate_test_gives_peukert_and_no_fade(run):
    for amps in (3.25, 16.25, 32.5, 65):
        run.charge(80)
        run.check(65 * (3.25 / amps) ** 0.3, amps)
    assert of(run).peukert_exponent == pytest.approx(1.3)
    assert of(run).end_of_life.end_of_life_cycle is None
    assert "Peukert exponent: 1.300" in printed(run)


@pytest.mark.parametrize(("recharge_ah", "degc"), [(80, 60.0), (30, 20.0)])
def test_peukert_needs_full_discharges_at_one_temperature(run, recharge_ah, degc):
    run.charge(80)
    run.check(65)
    run.charge(recharge_ah, degc=degc)
    run.discharge(30)
    assert of(run).peukert_exponent is None


def test_peukert_leaves_out_a_doubtful_check(run):
    for amps in (3.25, 16.25, 32.5):
        run.charge(80)
        run.check(65 * (3.25 / amps) ** 0.3, amps)
    run.charge(80)
    run.check(5, 65, reason="the voltmeter failed")
    assert of(run).peukert_exponent == pytest.approx(1.3)


def test_self_discharge_by_the_charge_lost(run):
    run.charge(80)
    run.check(65)
    run.charge(80)
    run.step("rest", hours=730)
    run.check(65 * 0.97)
    leak = of(run).self_discharge
    assert (leak.method, leak.per_month) == ("capacity", pytest.approx(0.03))
    assert leak.resistance_ohm == pytest.approx(4809, rel=1e-3)
    assert of(run).fade == ((1, 65),)  # the loss is not wear


def test_a_check_after_the_recharge_tells_self_discharge_from_aging(run):
    run.charge(80)
    run.check(65)
    run.charge(80)
    run.step("rest", hours=730)
    run.check(60 * 0.97)
    run.charge(80)
    run.check(60)
    assert of(run).self_discharge.per_month == pytest.approx(0.03)


def test_fast_checks_are_judged_against_the_first_and_not_the_rating(run):
    for ah in (30, 29):
        run.charge(50)
        run.check(ah, amps=65)
    assert (of(run).end_of_life_ah, of(run).end_of_life.observed) == (pytest.approx(24), False)


def test_a_meters_error_does_not_add_up_to_an_empty_battery(run):
    for _ in range(8):
        run.charge(39.6)
        run.discharge(40)
    assert len(of(run).fade) == 8


@pytest.mark.parametrize(
    ("hours", "falls", "found"), [(500, True, True), (500, False, False), (10, True, False)]
)
def test_self_discharge_by_the_voltage(run, hours, falls, found):
    fall_v = falls * 3600 * hours * 12.82 / (4800 * 109_770)  # through Rd from Cb
    run.step("rest", hours=hours, volts=(12.846, 12.846 - fall_v), points=100)
    leak = of(run).self_discharge
    assert (leak and leak.resistance_ohm) == (pytest.approx(4800, rel=0.01) if found else None)


def test_the_summary_is_strict_json_and_users_text_stays_text(tmp_path):
    run = MadeUp(tmp_path / "run.db", simulated=True)
    group(run, {"block": 1}, 60, flags="[bold]:smile:")
    run.event("trip", "[/red] \x1b[2J", cause="sensor")
    run.event("gap", "", seconds=float("nan"))
    found = json.loads(json.dumps(summary(run.engine, run.id), allow_nan=False))
    assert (found["charge_ah"], found["discharge_ah"], found["cycles"]) == pytest.approx((180, 139, 2))
    assert (found["trips"][0]["cause"], found["gaps"][0]["seconds"]) == ("sensor", None)
    text = printed(run)
    assert all(part in text for part in ("simulated", "[/red]", "[bold]:smile:"))
    assert "\x1b" not in text
