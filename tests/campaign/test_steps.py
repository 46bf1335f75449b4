"""What each step word compiles to."""

import pytest

from orchestrator.model.excitation import Load, Prbs, Tabulated
from orchestrator.model.program import Condition, EndLoop, Firmware, Loop
from tests.campaign.writing import FIRST, compiled, ends, last


@pytest.mark.parametrize(
    ("step", "amps", "ceiling_v", "floor_v", "cutoff_v", "slope", "until"),
    [
        ("bulk_charge: 3 h", 30, 14.4, None, None, -0.018, {"time": 10800}),
        (
            "float_charge: {until: {current_below: C/100}}",
            5,
            13.65,
            None,
            None,
            -0.018,
            {"current_below": 0.65},
        ),
        (
            "charge: {current: 2 A, until: {voltage_above: 14 V}}",
            2,
            14.07,
            None,
            None,
            0,
            {"voltage_above": 14},
        ),
        ("charge: {current: 2 A, until: {charge: 10 %}}", 2, 14.4, None, None, -0.018, {"charge": 6.5}),
        ("charge: {current: 2 A, voltage: 14 V, for: 1 s}", 2, 14, None, None, 0, {"time": 1}),
        (
            "discharge: {current: 1C, for: 1 s}",
            -65,
            None,
            None,
            10.342,
            0,
            {"time": 1, "voltage_below": 10.5},
        ),
        (
            "discharge: {current: 1 A, until: {voltage_below: 10 V}}",
            -1,
            None,
            None,
            9.85,
            0,
            {"voltage_below": 10},
        ),
        ("discharge: {current: 1 A, voltage: 9.4 V, for: 1 s}", -1, None, 9.4, 9.35, 0, {"time": 1}),
        ("capacity_check", -3.25, None, None, 10.342, 0, {"voltage_below": 10.5}),
        ("margin_test: {current: 9 A, voltage: 12 V}", -9, None, 12, 11.82, 0, {"voltage_below": 12.012}),
    ],
)
def test_steady_currents(step, amps, ceiling_v, floor_v, cutoff_v, slope, until):
    [phase] = last(step).phases
    drive = phase.drive
    assert (drive.low_a, drive.high_a, drive.compensation_v_per_k) == (amps, amps, slope)
    assert (drive.ceiling_v, drive.floor_v, drive.cutoff_v) == (ceiling_v, floor_v, cutoff_v)
    assert ends(phase) == until


def test_a_ceiling_stays_under_the_overvoltage_limit():
    assert last("charge: {current: 2 A, until: {voltage_above: 15.18 V}}").phases[0].drive.ceiling_v == 15.19


def test_keys_that_any_step_takes():
    step = last(
        "rest: {until: {dv_dt_below: 6 mV/min, held: 10 s}, label: 7, sample_every: 1 h, timeout: 1 d}"
    )
    assert (step.kind, step.line, step.label) == ("rest", FIRST, "7")
    assert (step.sample_every_s, step.timeout_s) == (3600, 86400)
    assert step.phases[0].until == (Condition("dv_dt", False, 1e-4, 10),)


def test_chamber_soak_and_wait():
    on, soak, off, wait = compiled("chamber: 0 degC", "soak: 6 h", "chamber: OFF", "wait: Swap it").steps()
    assert (on.chamber, on.phases, soak.chamber, off.chamber) == (0, (), "keep", "off")
    assert [ends(phase) for phase in soak.phases] == [{"off_setpoint_below": 2}, {"time": 21600}]
    assert (wait.prompt, [ends(phase) for phase in wait.phases]) == ("Swap it", [{}])


@pytest.mark.parametrize(
    ("before", "amps"),
    [
        (["bulk_charge: 3 h"], [-20]),
        (["bulk_charge: 2 h", "float_charge: 2 h", "rest: 1 h"], [-20]),
        (["bulk_charge: 10 min"], [-20, 20]),
        (["charge: {current: 30 A, voltage: 12.2 V, for: 9 h}"], [-20, 20]),
        (["bulk_charge: 3 h", "discharge: {current: 1C, for: 5 min}"], [-20, 20]),
        (["bulk_charge: 3 h", "wait"], [-20, 20]),
        (["bulk_charge: 3 h", "capacity_check"], [20]),
        (["bulk_charge: 3 h", "set_soc: {to: 40 %, current: 5 A}"], [20]),
    ],
)
def test_set_soc_keeps_only_the_directions_it_may_need(before, amps):
    step = last(*before, "set_soc: {to: 60 %, current: 20 A}")
    assert [phase.drive.low_a for phase in step.phases] == amps
    assert [ends(phase)["soc"] for phase in step.phases] == [0.6 if each < 0 else 0.599 for each in amps]


def test_set_soc_in_a_loop_cannot_rely_on_what_came_before_the_loop():
    loop = "repeat: {times: 2, steps: [set_soc: {to: 60 %, current: 20 A, charge_current: 5 A}]}"
    assert [phase.drive.low_a for phase in last("bulk_charge: 3 h", loop).phases] == [-20, 5]


def test_power_and_resistance():
    power, resistance = (
        last(f"discharge: {{{key}}}").phases[0] for key in ("power: 126 W", "resistance: 2 Ohm")
    )
    assert (power.drive.shape, power.drive.low_a, power.drive.high_a) == (Load(126, 0), -12, -8.75)
    assert (resistance.drive.shape, resistance.drive.low_a, resistance.drive.high_a) == (
        Load(0, 0.5),
        -7.2,
        -5.25,
    )
    assert (power.poll_s, ends(power)) == (2, {"voltage_below": 10.5})


@pytest.mark.parametrize(
    ("mode", "low", "high"), [("discharge", -4, 0), ("charge", 0, 4), ("bipolar", -4, 4)]
)
def test_prbs(mode, low, high):
    step = last(f"prbs: {mode}", tail="defaults: {prbs: {amplitude: 4 A, clocks: [0.5 Hz, 2 Hz]}}")
    assert [phase.drive.shape for phase in step.phases] == [Prbs(6, hz, low, high, 4) for hz in (0.5, 2)]
    phase = step.phases[0]
    assert (phase.poll_s, phase.record_s, phase.until) == (0.5, 0.5, ())
    assert (phase.drive.ceiling_v, phase.drive.cutoff_v) == (13.65 if high else None, 9.35 if low else None)


SINES = "max_current: 0.1 A, max_charge: 0.042 Ah"


def test_sweep_amplitudes_are_those_of_bz():
    step = last(f"sine_sweep: {{frequencies: [1 mHz, 200 uHz, -100 uHz, 20 uHz], {SINES}}}")
    peaks = [phase.drive.shape.amplitudes_a[0] for phase in step.phases]
    assert peaks == pytest.approx([0.1, 0.095002, -0.047501, 0.0095], abs=1e-6)
    assert (ends(step.phases[2]), step.phases[2].record_s) == ({"time": 60000}, pytest.approx(1e4 / 64))


def test_multitone_amplitudes_are_those_of_bz():
    [phase] = last(f"multitone: {{frequencies: [1 mHz, 100 uHz, 20 uHz], {SINES}}}").phases
    assert phase.drive.shape.amplitudes_a == pytest.approx([0.033333, 0.015834, 0.003167], abs=1e-6)
    assert (phase.drive.high_a, ends(phase)["time"]) == pytest.approx((0.052334, 3e5), abs=1e-6)


def test_pulses():
    [one], [two] = last("pulse: 20 A").phases, last("two_pulse: {current: 20 A, preload: 5 A}").phases
    assert (one.drive.shape, ends(one), one.record_s) == (
        Tabulated((0, 2, 12), (0, -20, 0)),
        {"time": 42},
        0.1,
    )
    assert (two.drive.shape, ends(two)) == (Tabulated((0, 2, 12, 22, 32), (0, -5, 0, -20, 0)), {"time": 42})


def test_firmware():
    group = last("firmware: {program: cycle_group, cycles: 10, current: 1C, end_voltage: 10 V}")
    test = last("firmware: {program: capacity_test, current: 1C, recharge: false}")
    drive = group.phases[0].drive
    assert (drive.firmware, drive.cutoff_v, drive.ceiling_v) == (Firmware("cycle_group", 10), 10, 13.65)
    assert test.phases[0].drive.firmware == Firmware("capacity_test", 1, False)
    assert (group.measures_capacity, test.measures_capacity) == (False, True)


def test_loops():
    until = "{capacity_below: 80 %, resistance_above: 200 %}"
    loop, _, end = compiled(f"repeat: {{as: group, until: {until}, steps: [pulse: 9 A]}}").instructions
    assert loop == Loop(
        "group", FIRST, None, (Condition("capacity", False, 52), Condition("resistance", True, 2))
    )
    assert end == EndLoop(0)


def test_for_each_is_unrolled_and_passes_down_its_value():
    program = compiled(
        "for_each: {as: rate, in: [C/20, 1C], steps: [do: {procedure: p, label: fresh, sample_every: 1 s}]}",
        tail="procedures: {p: [discharge: $rate]}",
    )
    assert [(s.label, s.counters, s.sample_every_s, s.phases[0].drive.low_a) for s in program.steps()] == [
        ("fresh C/20", (("rate", 1),), 1, -3.25),
        ("fresh 1C", (("rate", 2),), 1, -65),
    ]


def test_parameters():
    loop = "repeat: {times: $n, steps: [prbs: {amplitude: $amps A, clocks: $clocks, label: $$$n}]}"
    tail = "parameters: {n: 2, amps: 4, clocks: [1 Hz]}"
    for given, times, amps, clocks in [
        ({}, 2, 4, 1),
        ({"N": "3", "amps": "1,5", "clocks": "1 Hz, 2 Hz"}, 3, 1.5, 2),
    ]:
        repeat, step, _ = compiled(loop, tail=tail, parameters=given).instructions
        assert (repeat.times, step.label) == (times, f"${times}")
        assert [phase.drive.high_a for phase in step.phases] == [amps] * clocks


def test_limits_and_sampling_that_are_left_out():
    program = compiled("bulk_charge: 1 h", "discharge: 1C")
    assert (program.limits.charge_a, program.limits.discharge_a, program.limits.runaway_margin_k) == (
        36,
        78,
        10,
    )
    assert (program.name, program.sample_on_v, program.sample_on_a) == ("test", 0.0525, 3.25)
    resting = compiled("rest: 1 h", tail="sample_on: {voltage: 5 mV, current: 1 A}")
    assert (resting.limits.charge_a, resting.sample_on_v, resting.sample_on_a) == (3.25, 0.005, 1)


@pytest.mark.parametrize(
    ("sentences", "kind", "amps", "until"),
    [
        (["Discharge at C/20 until 10.5 V"], "discharge", -3.25, {"voltage_below": 10.5}),
        (["Discharge at 126W for 1 hour"], "discharge", -12, {"time": 3600, "voltage_below": 10.5}),
        (["Discharge at 2 Ohm until < 11V"], "discharge", -7.2, {"voltage_below": 11}),
        (
            ["charge at 200 mA for 45 minutes or until 14 V"],
            "charge",
            0.2,
            {"time": 2700, "voltage_above": 14},
        ),
        (["Charge at 1 A until 14 V", "Hold at 14 V until C/50"], "charge", 30, {"current_below": 1.3}),
        (["Discharge at 1C until 11 V", "Hold at 11 V until 1 A"], "discharge", -30, {"current_below": 1}),
        (["Discharge at 1C until 11 V", "Rest until 12 V"], "rest", None, {"voltage_above": 12}),
    ],
)
def test_pybamm_sentences(sentences, kind, amps, until):
    step = last(*sentences)
    [phase] = step.phases
    assert (step.kind, phase.drive and phase.drive.low_a, ends(phase)) == (kind, amps, until)


def test_a_sentence_sets_its_own_period():
    assert last("Rest for 1 hour (2 minute period)").sample_every_s == 120
