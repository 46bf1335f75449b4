import math
from random import Random

import pytest

from orchestrator.engine.screening import Screening
from orchestrator.model.program import Drive
from orchestrator.model.signals import OFF, Outputs, Reading, Sensor
from tests.engine.driving import Driver
from tests.support import campaign, compiled

LIMITS = compiled(campaign("rest: 1 s")).limits  # 9.35 to 15.6 V
LOAD = Outputs(Drive(-5.0, -5.0, cutoff_v=10.3), -5.0)
USUAL = Reading(12.5, 0.0, 25.0, 25.0)
CELL, LID = Sensor("cell1_v", "cell_voltage"), Sensor("lid_degc", "battery_temperature")
SECOND = Sensor("charger_v", "voltage")
DISCHARGE, CHARGE = "discharge: {current: 5 A}", "float_charge: {for: 100 h}"


class Sieve:
    def __init__(self, outputs=OFF, **usual):
        self.screening, self.outputs, self.usual = Screening(0.1), outputs, USUAL._replace(**usual)
        self.screening.set_limits(LIMITS)
        self.feed("voltage_v", *[self.usual.voltage_v] * 10)

    def feed(self, field, *values, dt=1.0):
        screened = [self.one(dt, **{field: value}) for value in values]
        return [getattr(each, field) for each in screened]

    def one(self, dt=1.0, **given):
        return self.screening.screen(self.usual._replace(**given), dt, self.outputs)

    def switch(self, outputs):
        self.outputs = outputs
        self.screening.switched()
        return self

    @property
    def wild(self):
        return [(each.sensor, each.value) for each in self.screening.wild]


WILD = [
    ("voltage_v", 0.0),
    ("voltage_v", 65.5),
    ("voltage_v", 10.4),
    ("current_a", 0.0),
    ("current_a", -300.0),
    ("battery_degc", -15.0),
    ("battery_degc", 85.0),
    ("chamber_degc", 850.0),
]


@pytest.mark.parametrize(("field", "value"), WILD)
def test_one_wild_sample_is_replaced_and_recorded(field, value):
    sieve = Sieve(LOAD, current_a=-5.0)
    true = getattr(sieve.usual, field)
    assert (sieve.feed(field, value), sieve.screening.doubtful, sieve.wild) == ([true], True, [])
    assert (sieve.feed(field, true), sieve.screening.doubtful, sieve.wild) == (
        [true],
        False,
        [(field, value)],
    )


@pytest.mark.parametrize(("field", "value"), [*WILD, ("voltage_v", math.nan), ("battery_degc", math.nan)])
@pytest.mark.parametrize("step", [DISCHARGE, CHARGE, "rest: 1 h"])
def test_one_wild_sample_changes_nothing_in_a_run(step, field, value):
    clean = Driver(step).start().poll(21)
    run = Driver(step).start().poll(10).poll(**{field: value}).poll(10)
    assert (run.state.status, run.state.steps, run.state.guard) == ("running", 1, clean.state.guard)
    for key in ("charge_ah", "discharge_ah", "discharge_wh", "flags"):
        assert run.steps[1][key] == pytest.approx(clean.steps[1][key])
    wild = field != "current_a" or value != run.outputs.current_a
    assert [each.data["sensor"] for each in run.events if each.kind == "wild_sample"] == [field] * wild


def test_two_wild_samples_in_a_row_are_passed_over_too():
    sieve = Sieve()
    assert sieve.feed("voltage_v", 0.0, 0.0, 12.5) == [12.5] * 3
    assert sieve.feed("battery_degc", 85.0, -15.0, 85.0, 25.0) == [25.0] * 4
    assert len(sieve.wild) == 5


@pytest.mark.parametrize(
    ("field", "value"), [("voltage_v", 16.0), ("battery_degc", 28.0), ("current_a", 0.2)]
)
def test_a_jump_that_stays_is_believed_at_its_third_reading(field, value):
    sieve = Sieve()
    before = getattr(USUAL, field)
    assert sieve.feed(field, *[value] * 4) == [before, before, value, value]
    assert (sieve.wild, sieve.screening.doubtful, sieve.screening.failed()) == ([], False, None)


def test_a_held_reading_is_read_again_soon():
    run = Driver("rest: 1 h").start().poll(5)
    assert (run.machine.deadline_s() > 1, run.machine.horizon_s() > 0) == (True, True)
    run.poll(battery_degc=85.0)
    assert (run.machine.deadline_s(), run.machine.horizon_s()) == (0.5, 0)


@pytest.mark.parametrize(
    ("field", "values"),
    [
        ("voltage_v", [12.5 + 0.14 * each for each in range(40)]),
        ("voltage_v", [12.5 - 0.01 * 3**each for each in range(7)]),
        ("battery_degc", [25 + 2.0 * each for each in range(40)]),
        ("current_a", [0.1 * 1.1**each for each in range(40)]),
    ],
)
def test_a_gradual_change_is_believed_at_once(field, values):
    assert Sieve().feed(field, *values) == values


def test_more_may_change_in_a_longer_time():
    assert Sieve().feed("battery_degc", 32.0, dt=120) == [32.0]
    assert Sieve().feed("battery_degc", 34.0, dt=120) == [25.0]
    assert Sieve().feed("voltage_v", 12.78, dt=120) == [12.78]
    assert Sieve().feed("voltage_v", 12.82, dt=120) == [12.5]


def test_a_steep_knee_needs_one_witness_and_is_seen_in_order():
    assert Sieve(LOAD, current_a=-5.0).feed("voltage_v", 10.4, 9.0, 7.0) == [12.5, 10.4, 7.0]


def test_what_a_switch_explains_is_believed_at_once_but_not_past_a_limit():
    assert Sieve().switch(LOAD).one(voltage_v=10.0, current_a=-5.4)[:2] == (10.0, -5.4)
    assert Sieve().switch(LOAD).one(voltage_v=9.3, current_a=-6.0)[:2] == (12.5, 0.0)
    assert Sieve().switch(LOAD).one(voltage_v=15.7, current_a=3.0)[:2] == (12.5, 0.0)
    assert Sieve(voltage_v=15.0).switch(LOAD).one(voltage_v=9.5).voltage_v == 15.0
    assert Sieve(LOAD, current_a=-5.0).switch(OFF).one(voltage_v=14.0, current_a=0.0)[:2] == (14.0, 0.0)


def test_a_switch_explains_nothing_after_a_few_seconds():
    sieve = Sieve().switch(LOAD)
    assert sieve.feed("voltage_v", 12.5, 12.5, 12.5, 11.5) == [12.5, 12.5, 12.5, 11.5]
    assert sieve.one(voltage_v=10.5, current_a=-5.0)[:2] == (11.5, 0.0)


def test_a_soft_start_explains_the_voltage_for_as_long_as_it_lasts():
    sieve = Sieve().switch(LOAD)
    for second in range(1, 10):
        assert sieve.one(voltage_v=12.5 - second / 4, current_a=-second / 2)[:2] == (
            12.5 - second / 4,
            -second / 2,
        )


def test_a_cut_off_waits_for_a_believed_voltage_and_is_not_forgotten():
    sieve = Sieve(LOAD, current_a=-5.0)
    held = sieve.one(voltage_v=0.0, current_a=0.0, cut_off=True)
    assert (held.voltage_v, held.current_a, held.cut_off) == (12.5, 0.0, False)
    assert sieve.one(voltage_v=13.5, current_a=0.0).cut_off
    assert not sieve.switch(OFF).one(voltage_v=13.5, current_a=0.0).cut_off


@pytest.mark.parametrize("volts", [(12.5, 12.5), (65.5, 12.5, 12.5), (12.5, 0.0, 12.5)])
def test_the_first_value_needs_a_witness_too(volts):
    screening = Screening(0.1)
    for value in volts:
        assert not screening.known
        screened = screening.screen(USUAL._replace(voltage_v=value), 1.0, OFF)
    assert (screening.known, screened) == (True, USUAL)
    assert [each.value for each in screening.wild] == [each for each in volts if each != 12.5]


def test_nothing_is_known_of_a_sensor_until_it_has_a_witness():
    first = Screening(0.1).screen(USUAL._replace(sensors={LID: 30.0}), 1.0, OFF)
    assert math.isnan(first.voltage_v) and first[2:4] == (None, None) and not first.sensors


def test_a_meter_that_is_away_is_not_a_wild_sample():
    sieve = Sieve()
    for _ in range(5):
        sieve.screening.screen(Reading(math.nan, math.nan, 25.0), 1.0, OFF, partial=True)
    assert (sieve.one(), sieve.wild) == (USUAL, [])


def test_a_voltage_that_falls_to_nothing_is_a_fault_until_it_is_back():
    sieve = Sieve()
    sieve.feed("voltage_v", *[6.0] * 3, *[0.0] * 30)
    assert sieve.screening.failed().fault == "fell at once from 12.50 V to 0.00 V"
    sieve.feed("voltage_v", *[6.5] * 3)
    assert sieve.screening.failed() is None
    sieve.feed("voltage_v", *[3.5] * 3)
    assert sieve.screening.failed() is None


@pytest.mark.parametrize("values", [(0.0, 12.5), (0.0, 30.0)])
def test_a_sensor_that_stays_implausible_has_failed_until_it_is_steady_again(values):
    sieve = Sieve()
    assert set(sieve.feed("voltage_v", *values * 4)) == {12.5} and sieve.screening.failed() is None
    assert set(sieve.feed("voltage_v", *values * 10)) == {12.5}
    assert "erratic" in sieve.screening.failed().fault
    sieve.feed("voltage_v", *[12.5] * 15)
    assert sieve.screening.failed() is not None
    sieve.feed("voltage_v", *[12.5] * 10)
    assert sieve.screening.failed() is None


def test_rare_wild_samples_never_add_up_to_a_fault():
    sieve = Sieve()
    for _ in range(100):
        sieve.feed("battery_degc", 85.0, *[25.0] * 5)
        assert sieve.screening.failed() is None


def test_a_meter_much_noisier_than_expected_is_learnt():
    sieve, random = Sieve(), Random(0)
    for _ in range(3000):
        sieve.one(voltage_v=random.gauss(12.5, 0.15))
        assert sieve.screening.failed() is None
    assert len(sieve.wild) < 15


def test_named_sensors_are_screened_like_the_main_ones():
    usual = {CELL: 2.1, LID: 25.0, SECOND: 12.5}
    sieve = Sieve(sensors=usual)
    assert sieve.feed("sensors", {CELL: 0.0, LID: 85.0, SECOND: 65.5}, usual) == [usual, usual]
    assert sieve.wild == [("cell1_v", 0.0), ("lid_degc", 85.0), ("charger_v", 65.5)]
    assert sieve.switch(LOAD).one(sensors=usual | {CELL: 1.95}).sensors[CELL] == 1.95
    assert sieve.one(sensors=usual | {CELL: 1.5}).sensors[CELL] == 1.95


@pytest.mark.parametrize(("sensor", "fails"), [(CELL, True), (SECOND, False)])
def test_a_loose_cell_tap_is_a_fault_but_an_idle_source_may_read_nothing(sensor, fails):
    sieve = Sieve(sensors={sensor: 2.1})
    sieve.feed("sensors", *[{sensor: 0.0}] * 3)
    assert (sieve.screening.failed() is not None) == fails


def test_the_allowance_narrows_again_once_a_value_is_steady():
    sieve = Sieve()
    sieve.feed("battery_degc", 27.0, *[25.0] * 60)
    assert sieve.feed("battery_degc", 28.0) == [25.0]


@pytest.mark.parametrize(("misses", "widest_k"), [(1, 4.1), (2, 7.8), (6, 18.5)])
def test_each_miss_widens_the_allowance_up_to_a_limit(misses, widest_k):
    def believes(degc):
        sieve = Sieve()
        sieve.feed("battery_degc", *[85.0, 25.0] * misses)
        return sieve.feed("battery_degc", degc) == [degc]

    assert believes(25 + widest_k - 0.1) and not believes(25 + widest_k + 0.1)


def test_a_jump_is_confirmed_by_its_last_three_readings_whatever_came_before():
    assert Sieve().feed("battery_degc", -15.0, 85.0, 85.0, 85.0) == [25.0, 25.0, 25.0, 85.0]
    assert Sieve().feed("battery_degc", *[85.0, -15.0] * 9, -15.0, -15.0)[-2:] == [25.0, -15.0]


def test_a_sensor_that_gave_no_number_is_screened_again_when_it_returns():
    sieve = Sieve()
    assert math.isnan(sieve.feed("current_a", *[math.nan] * 3)[-1])
    assert sieve.feed("current_a", 0.0, 0.0, 0.0, 50.0)[-2:] == [0.0, 0.0]


def test_a_small_cells_lead_is_lost_too_and_a_partial_return_does_not_clear_it():
    sieve = Sieve(voltage_v=0.9)
    sieve.feed("voltage_v", *[0.0] * 3, *[0.4] * 5)
    assert sieve.screening.failed() is not None
    sieve.feed("voltage_v", *(0.4 + each / 100 for each in range(7)))
    assert sieve.screening.failed() is None


def test_a_confirmed_jump_does_not_clear_an_erratic_sensor():
    sieve = Sieve()
    sieve.feed("voltage_v", *[0.0, 30.0] * 6, *[20.0] * 3)
    assert "erratic" in sieve.screening.failed().fault


@pytest.mark.parametrize(("amps", "believed"), [(5.55, True), (5.65, False), (-0.05, True), (-0.15, False)])
def test_how_far_a_switch_explains_a_current(amps, believed):
    charger = Outputs(Drive(5.0, 5.0, ceiling_v=14.0), 5.0)
    assert (Sieve().switch(charger).one(current_a=amps).current_a == amps) == believed
    assert Sieve(LOAD, current_a=-5.0).switch(OFF).one(current_a=0.9).current_a == -5.0


def test_a_sensor_that_appears_later_holds_up_a_gate_until_it_has_a_witness():
    sieve = Sieve()
    assert not sieve.one(sensors={LID: 25.0}).sensors and not sieve.screening.known
    assert sieve.one(sensors={LID: 25.0}).sensors == {LID: 25.0} and sieve.screening.known


def test_a_partial_reading_screens_the_current_that_it_has():
    screened = Sieve().screening.screen(Reading(math.nan, 50.0, 25.0), 1.0, OFF, partial=True)
    assert screened.current_a == 0.0


@pytest.mark.parametrize(
    ("usual", "wild", "gone"),
    [
        ({"sensors": {SECOND: 12.5}}, {"sensors": {SECOND: 65.5}}, {"sensors": {}}),
        ({}, {"battery_degc": 85.0}, {"battery_degc": None}),
        ({}, {"chamber_degc": 85.0}, {"chamber_degc": None}),
    ],
)
def test_no_gate_waits_for_a_sensor_that_left_the_reading_while_in_doubt(usual, wild, gone):
    run = Driver("rest: 5 s", DISCHARGE).start(**usual).poll(2, **usual).poll(**wild)
    assert run.poll(9, **gone).outputs.current_a == -5


def test_no_gate_waits_for_an_erratic_second_voltmeter():
    run = Driver("rest: 5 s", DISCHARGE).start(sensors={SECOND: 12.5})
    for volts in (0.0, 65.5) * 6:
        run.poll(sensors={SECOND: volts})
    assert run.outputs.current_a == -5


@pytest.mark.parametrize(
    ("field", "true", "wild"),
    [
        ("current_a", -9.0, -32.75),
        ("voltage_v", 11.5, 0.0),
        ("voltage_v", 8.0, 0.0),
        ("battery_degc", 35.0, 85.0),
    ],
)
@pytest.mark.parametrize("place", [0, 1, 2, 3])
def test_a_wild_sample_among_the_witnesses_of_a_true_jump_is_never_believed(field, true, wild, place):
    sieve, values = Sieve(LOAD, current_a=-5.0), [true] * 8
    values[place] = wild
    believed = sieve.feed(field, *values)
    assert wild not in believed and believed[-1] == true
    assert not sieve.screening.doubtful and sieve.screening.failed() is None


def test_a_current_that_has_just_moved_far_excuses_none_beyond_its_command():
    sieve = Sieve(Outputs(Drive(-18.0, -18.0, cutoff_v=10.3), -18.0))
    assert sieve.feed("current_a", -2.0, -6.0, -12.0, -18.0)[-1] == -18.0  # a slow start, confirmed
    assert sieve.feed("current_a", -32.75, -18.0) == [-18.0, -18.0]


def test_two_wild_samples_before_a_small_true_jump_are_not_believed():
    assert Sieve().feed("voltage_v", 0.0, 0.0, 12.3, 12.3) == [12.5, 12.5, 12.5, 12.3]
    assert 85.0 not in Sieve().feed("battery_degc", 85.0, 85.0, 27.5, 27.5)


def test_a_lead_that_is_lost_in_two_falls_is_found():
    sieve = Sieve()
    sieve.feed("voltage_v", 7.0, 7.0, 4.0, 4.0)
    assert sieve.screening.voltage.fault == "fell at once from 12.50 V to 4.00 V"


def test_a_steep_true_knee_is_no_lost_lead():
    sieve = Sieve(LOAD, voltage_v=11.2, current_a=-5.0)
    assert sieve.feed("voltage_v", 10.8, 8.0, 5.0, 3.0)[-1] == 3.0 and sieve.screening.failed() is None
