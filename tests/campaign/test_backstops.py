"""The limits of a campaign, the defaults that it gets, and what `check` says about them."""

import math

import pytest

from orchestrator.campaign.advice import backstops, warnings
from orchestrator.model.program import Condition, Threshold
from tests.campaign.writing import FIRST, HEAD, compiled, last, mistakes

HOUR, DAY = 3600, 86400
CELL = """\
battery: {chemistry: %s, capacity: 2 Ah, end_of_discharge: 3 V, bulk: {current: 1 A, voltage: 4.2 V}}
limits: {undervoltage: 1 V, overvoltage: 4.3 V, battery_temperature: 55 degC}
steps:
"""


def with_limits(*lines):
    return HEAD.replace("steps:", "".join(f"  {line}\n" for line in lines) + "steps:")


def test_any_limit_may_be_a_list_of_rules_with_delays():
    head = with_limits(
        "cell_overvoltage: [{above: 2.5 V, for: 5 s}, 2.6 V]",
        "cell_undervoltage: [1.5 V, {below: 1.6 V, for: 1 min}]",
        "discharge_current: {above: 1C, for: 2 s}",
        "min_charge_temperature: 0 degC",
    )
    limits = compiled("wait", head=head).limits
    assert (limits.cell_overvoltage_v, limits.cell_undervoltage_v) == (2.5, 1.6)
    assert (limits.discharge_a, limits.min_charge_degc) == (65, 0)
    assert limits.rules == {
        "cell_overvoltage": (Threshold(2.5, 5), Threshold(2.6)),
        "cell_undervoltage": (Threshold(1.5), Threshold(1.6, 60)),
        "discharge_current": (Threshold(65, 2),),
    }


@pytest.mark.parametrize(
    ("limit", "steps", "cause"),
    [
        ("cell_overvoltage: {above: 2 V, for: -1 s}", ["wait"], "more than zero"),
        ("chamber_temperature: 5 V", ["wait"], "is a voltage"),
        ("min_charge_temperature: 0 degC", ["chamber: -5 degC", "bulk_charge: 1 h"], "warm the battery"),
        (
            "cell_undervoltage: 1.7 V",
            ["discharge: {current: 1C, until: {cell_voltage_below: 1.6 V}}"],
            "1.7 V",
        ),
        ("step_charge: 1 Ah", ["rest: {until: {sensor: {name: lid}}}"], "give `above` or `below`"),
        ("step_charge: 1 Ah", ["rest: {until: {sensor: {name: lid_degc, above: 1 V}}}"], "that unit"),
    ],
)
def test_mistakes(limit, steps, cause):
    [problem] = mistakes(*steps, head=with_limits(limit))
    assert cause in problem.message


@pytest.mark.parametrize(
    ("chemistry", "step", "start_v", "most_ah"),
    [
        ("lead-acid", "float_charge: {current: 1 A, voltage: 4 V, for: 90 d}", 0.3, 3),
        ("LiFePO4", "discharge: {current: 1C, for: 10 h}", 2, 3),
        ("lithium-ion", "discharge: {current: 1C, until: {voltage_below: 1.5 V}}", 1, 3),
        ("lead-acid", "charge: {current: 1 A, until: {charge: 200 %}}", 0.3, 4.4),
        ("NiMH", "charge: {current: C/10, for: 16 h}", 0.3, 3.52),
    ],
)
def test_defaults_leave_room_for_what_the_steps_mean_to_do(chemistry, step, start_v, most_ah):
    limits = compiled(step, head=CELL % chemistry).limits
    assert (limits.start_voltage_v, limits.step_charge_ah) == (start_v, most_ah)


def test_a_campaign_can_widen_the_backstops():
    program = compiled("discharge: 1C", head=with_limits("step_charge: 300 %", "start_voltage: -1 V"))
    assert (program.limits.step_charge_ah, program.limits.start_voltage_v) == (195, -1)
    start, charge, timeout = backstops(program)
    assert "under -1 V" in start
    assert "195 Ah, 300 %" in charge
    assert f"discharge at line {FIRST + 2} trips after 30 h" in timeout


@pytest.mark.parametrize(
    ("step", "timeout_s", "overdue_s"),
    [
        ("capacity_check: C/20", 84 * HOUR, math.inf),
        ("capacity_check: {timeout: 1000 h}", 1000 * HOUR, math.inf),
        ("charge: {current: 1C, voltage: 14 V, until: {current_below: C/100}}", 153 * HOUR, math.inf),
        ("charge: {current: 1C, until: {charge: 108 %}}", 30 * DAY + 3 * HOUR, math.inf),
        ("float_charge: 400 d", math.inf, math.inf),
        ("rest: {until: {battery_below: 18 degC}}", math.inf, 2 * DAY),
        ("soak: {setpoint: 20 degC, for: 9 d}", math.inf, 11 * DAY),
        ("rest: {until: {battery_below: 18 degC}, for: 9 d}", math.inf, math.inf),
        ("wait", math.inf, math.inf),
    ],
)
def test_a_step_that_no_clock_ends_gets_a_deadline(step, timeout_s, overdue_s):
    assert (last(step).timeout_s, last(step).overdue_s) == (timeout_s, overdue_s)


@pytest.mark.parametrize(
    ("step", "warning"),
    [
        ("rest: {until: {battery_below: 18 degC}}", "may never end"),
        ("discharge: {current: 1C, for: 30 ms}", "holds a current for 0.03 s"),
        ("rest: {for: 1 s, sample_every: 1 ms}", "samples will be further apart"),
        ("discharge: {current: 1C, until: {charge: 200 %}}", "raise `limits.step_charge`"),
        ("profile: long.csv", "written to move 4 Ah"),
        ("bulk_charge: 1 h", "min_charge_temperature"),
    ],
)
def test_warnings_name_the_line(step, warning):
    quiet = [
        "rest: {until: {battery_below: 18 degC}, timeout: 1 d}",
        "soak: {setpoint: -20 degC}",
        "pulse: 1C",
    ]
    files = {"long.csv": "0,-1\n14400,0"}
    [found] = warnings(compiled(*quiet, step, head=CELL % "lithium-ion", files=files))
    assert (found.line, warning in found.message) == (7, True)


def test_a_charge_voltage_that_the_limit_lowers_is_named():
    [found] = warnings(compiled("charge: {current: 1 A, voltage: 15.1 V, for: 1 h}"))
    assert "held at 15.05 V and not 15.1 V" in found.message


def test_a_current_may_pass_a_delayed_limit_for_less_than_the_delay():
    head = with_limits("discharge_current: [{above: 1C, for: 15 s}, 3C]")
    assert compiled("discharge: {current: 2C, for: 10 s}", "pulse: 2C", head=head)
    found = mistakes("discharge: {current: 2C, for: 20 s}", "pulse: 4C", head=head)
    assert [each.message.split(";")[0][-8:] for each in found] == [" of 65 A", "of 195 A"]


def test_an_estimate_over_a_limit_is_a_warning_and_no_mistake():
    head = with_limits("discharge_current: 1C")
    [found] = warnings(compiled("capacity_check", "discharge: 2C of last_capacity", head=head))
    assert "130 A is over the `discharge_current` limit" in found.message


def test_a_battery_has_an_id_and_metadata():
    keys = "  id: 0042\n  cells: 6\n  metadata: {lot: 007, mass: 84.2 g, new: true}\nlimits:"
    battery = compiled("wait", head=HEAD.replace("limits:", keys)).battery
    assert (battery.id, battery.cells) == ("0042", 6)
    assert battery.metadata == {"lot": "007", "mass": "84.2 g", "new": "true"}


def test_ends_on_named_sensors():
    sensors = "[{name: lid, above: 40 degC}, {name: cell3_v, below: 1.8 V}]"
    step = last(f"discharge: {{current: 1C, until: {{cell_voltage_below: 1.7 V, sensor: {sensors}}}}}")
    assert step.phases[0].until[:3] == (
        Condition("cell_voltage", False, 1.7),
        Condition("sensor", True, 40, sensor="lid_degc"),
        Condition("sensor", False, 1.8, sensor="cell3_v"),
    )
