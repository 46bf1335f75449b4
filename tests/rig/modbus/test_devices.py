"""The shipped maps and a user's own, as the registers that a bench reads and writes."""

import math
import threading

import pytest

from orchestrator.model.signals import OFF, Outputs
from orchestrator.rig.protocols import DeviceError, Identity
from tests.rig.drives import RATINGS, bulk, charge, discharge, firmware
from tests.rig.wire import Table, oracle, watlow

AC, LOAD, BULK, MAINS, DISABLE, AMPS, FLOAT, SLOPE, DISCONNECT, CYCLES, PROGRAM = range(7, 18)
VOLTAGE, CURRENT, THERMISTOR, STATUS, INPUTS, PHASE = range(6)


@pytest.fixture
def cycler():
    table = oracle()
    table.on_write = lambda at, word: table.words.update({PHASE: min(word, 1)} if at == PROGRAM else {})
    return table


@pytest.fixture
def bench_with(modbus_rig, cycler):
    """A safe bench of the cycler and perhaps a chamber, with nothing logged yet."""

    def make(*chamber, keys=RATINGS, **settings):
        more = {"chamber": chamber} if chamber else {}
        bench = modbus_rig(cycler=("oracle-200e", cycler, keys), **more, **settings).bench("a")
        assert bench.safe() == []
        bench.apply(OFF)
        for table in (cycler, *chamber[1:2]):
            table.requests.clear()
            table.writes.clear()
        return bench

    return make


def test_a_poll_of_the_cycler_is_one_block_read(bench_with, cycler):
    bench = bench_with()
    bench.apply(charge(5, 13.65))
    cycler.words |= {CURRENT: -1024, INPUTS: 1, STATUS: 4}
    cycler.requests.clear()
    assert bench.read()[:6] == (12.8, -50.0, 25.0, None, True, "cycler: it reports an internal fault")
    assert cycler.requests == ["03 00 00 00 12"]


@pytest.mark.parametrize("counts", [0, 4095])
def test_an_open_or_shorted_thermistor_reads_nan(bench_with, cycler, counts):
    cycler.words[THERMISTOR] = counts
    assert math.isnan(bench_with().read().battery_degc)


def test_the_cut_off_is_set_before_the_load_closes_and_the_load_opens_before_the_charger(bench_with, cycler):
    bench = bench_with()
    bench.apply(discharge(65, 9.5))
    bench.apply(bulk())
    bench.apply(charge(4, 13.6))
    assert cycler.writes == [
        *[(DISCONNECT, 9500), (LOAD, 1)],
        *[(LOAD, 0), (BULK, 1)],
        *[(BULK, 0), (FLOAT, 13600), (AMPS, 400), (SLOPE, 0), (DISABLE, 0), (AC, 1)],
    ]


def test_only_what_changed_is_written(bench_with, cycler):
    bench, wanted = bench_with(), charge(5, 13.65)
    bench.apply(wanted)
    cycler.requests.clear()
    cycler.writes.clear()
    bench.apply(wanted)
    assert cycler.requests == []
    bench.apply(wanted._replace(ceiling_v=13.648))
    assert cycler.writes == [(FLOAT, 13648)]


def test_a_cut_off_that_is_not_held_keeps_the_load_open(bench_with, cycler):
    bench = bench_with()
    cycler.stuck.add(DISCONNECT)
    with pytest.raises(DeviceError, match=r"cycler: .*disconnect_voltage reads 9\.35, not 10"):
        bench.apply(discharge(65, 10))
    assert cycler.words[LOAD] == 0


def test_a_source_that_will_not_stop_keeps_the_next_one_off(bench_with, cycler):
    bench = bench_with()
    bench.apply(discharge(65))
    cycler.stuck.add(LOAD)
    for _ in range(2):
        with pytest.raises(DeviceError, match="load_relay reads 1"):
            bench.apply(bulk())
    assert (BULK, 1) not in cycler.writes


def test_the_cyclers_own_cut_off_is_no_drift(bench_with, cycler):
    bench = bench_with()
    bench.apply(discharge(65))
    cycler.words |= {LOAD: 0, STATUS: 2}
    assert bench.read()[6:8] == (True, "")


def test_a_battery_that_sags_to_the_cut_off_at_once_is_no_failure(bench_with, cycler):
    bench = bench_with()
    cycler.on_write = lambda at, word: cycler.words.update({LOAD: 0, STATUS: 2} if at == LOAD else {})
    bench.apply(discharge(65))
    assert bench.read().cut_off


def test_a_restart_into_float_charge_is_a_drift_and_all_is_written_again(bench_with, cycler):
    bench, wanted = bench_with(), discharge(65, 9.5)
    bench.apply(wanted)
    cycler.words = oracle().words
    reading = bench.read()
    assert "ac_relay reads 1, not 0" in reading.drifted
    assert not reading.cut_off
    bench.apply(wanted)
    assert [cycler.words[at] for at in (AC, LOAD, DISCONNECT)] == [0, 1, 9500]
    assert bench.read().drifted == ""


def test_safe_goes_on_past_a_register_that_refuses(bench_with, cycler):
    bench = bench_with()
    cycler.words |= {AC: 1, BULK: 1, LOAD: 1, MAINS: 1}
    cycler.refuses.add(BULK)
    assert bench.safe() == ["cycler may still be live (cycler: it refused address 9: device failure)"]
    assert [cycler.words[at] for at in (AC, LOAD, MAINS)] == [0, 0, 0]


def test_safe_is_written_to_a_device_whose_replies_are_lost(modbus_rig, cycler):
    rig = modbus_rig(cycler=("oracle-200e", cycler), timeout="300 ms")
    cycler.mute = True
    assert rig.safe() == ["cycler may still be live (cycler: no reply within 0.3 s)"]
    assert (cycler.words[AC], cycler.words[DISABLE]) == (0, 1)


@pytest.mark.parametrize("whole_rig", [True, False])
def test_a_hung_device_does_not_delay_the_others(modbus_rig, line, cycler, whole_rig):
    """The cycler, which comes first, answers nothing until the chamber is off."""
    chamber, chamber_off = watlow(), threading.Event()
    chamber.on_write = lambda at, word: chamber_off.set()
    hung = line("tcp", lambda request: chamber_off.wait(5) and cycler.tcp(request))
    rig = modbus_rig(cycler=("oracle-200e", (hung.url, 1)), chamber=("watlow-f4", chamber))
    assert (rig if whole_rig else rig.bench("a")).safe() == []
    assert hung.connections == 1  # so it never timed out


def test_a_mute_unit_costs_the_rest_of_its_bus_one_turn_at_a_time(modbus_rig, line, cycler):
    chamber = watlow()
    chamber.words[2000] = 1
    bus = line("rtu", lambda request: chamber.rtu(request) if request[0] == 2 else None)
    rig = modbus_rig(
        cycler=("oracle-200e", (bus.url, 1)), chamber=("watlow-f4", (bus.url, 2)), timeout="200 ms"
    )
    assert [sentence.split()[0] for sentence in rig.safe()] == ["cycler"]
    assert chamber.words[2000] == 0
    assert [request[0] for request in bus.heard].index(2) <= 1


def test_reconnection_backs_off_and_the_device_is_identified_again(bench_with, cycler):
    clock = [0.0]
    bench = bench_with(now=lambda: clock[0], timeout="100 ms")
    cycler.mute, tried = True, []
    for clock[0] in range(9):
        before = len(cycler.requests)
        with pytest.raises(DeviceError, match="cycler: no reply"):
            bench.read()
        tried += [clock[0]] * (len(cycler.requests) > before)
    assert tried == [0, 1, 2, 4, 8]
    cycler.mute, clock[0] = False, 16
    assert bench.read().drifted == "cycler: it dropped out and was reconnected"
    assert "2b 0e 01 00" in cycler.requests
    assert bench.read().drifted == ""


def test_another_device_at_the_same_address_is_refused(bench_with, cycler):
    cycler.name = ["VxI", "Oracle", "1"]
    bench = bench_with(timeout="200 ms")
    assert bench.identify() == {"cycler": Identity("VxI Oracle 1", emulated=False)}
    cycler.mute = True
    with pytest.raises(DeviceError):
        bench.read()
    cycler.mute, cycler.name = False, ["Acme", "Kiln", "1"]
    with pytest.raises(DeviceError, match="now 'Acme Kiln 1' answers"):
        bench.read()


def test_a_device_may_refuse_or_ignore_the_question_of_its_name(modbus_rig, line, cycler):
    chamber = watlow()
    ignores = line("rtu", lambda request: None if request[1] == 43 else chamber.rtu(request))
    rig = modbus_rig(
        cycler=("oracle-200e", cycler), chamber=("watlow-f4", (ignores.url, 1)), timeout="200 ms"
    )
    assert rig.bench("a").identify() == {
        "cycler": Identity("oracle-200e (unnamed)", emulated=False),
        "chamber": Identity("watlow-f4 (unnamed)", emulated=False),
    }
    assert cycler.writes == chamber.writes == []


@pytest.mark.parametrize(
    ("decimals", "units", "shown", "degc", "wanted", "word"),
    [
        (1, 1, 256, 25.6, 60, 600),
        (0, 1, -5, -5, -20, 65516),
        (1, 0, 770, 25, 60, 1400),
        (2, 1, 2560, 25.6, 60, 6000),
    ],
)
def test_watlow_f4_scaling_comes_from_the_controller(bench_with, decimals, units, shown, degc, wanted, word):
    chamber = watlow()
    chamber.words |= {606: decimals, 901: units, 100: shown}
    bench = bench_with("watlow-f4", chamber)
    bench.apply(Outputs(chamber_degc=wanted))
    assert chamber.writes == [(300, word), (2000, 1)]
    assert bench.read().chamber_degc == pytest.approx(degc)
    chamber.words[101] = 1
    assert math.isnan(bench.read().chamber_degc)


def test_a_set_point_turned_by_hand_is_put_back_without_touching_the_source(bench_with, cycler):
    chamber = watlow()
    bench, wanted = bench_with("watlow-f4", chamber), bulk(chamber=60)
    bench.apply(wanted)
    chamber.words[300] = 900
    assert bench.read().drifted == "chamber: setpoint reads 90, not 60"
    bench.apply(wanted)
    assert (chamber.words[300], cycler.writes) == (600, [(BULK, 1)])


@pytest.mark.parametrize(
    ("at", "word", "cause"), [(606, 900, "no number of decimals"), (901, 7, "unknown unit")]
)
def test_a_scale_that_makes_no_sense_is_an_error(bench_with, at, word, cause):
    chamber = watlow()
    bench = bench_with("watlow-f4", chamber)
    chamber.words[at] = word
    with pytest.raises(DeviceError, match=cause):
        bench.read()


def test_watlow_f4t_floats_go_low_word_first_in_one_write(bench_with):
    chamber = Table({27586: 0, 27587: 16828, 2782: 0, 2783: 0, 6730: 15, 16594: 62, 2730: 62})
    bench = bench_with("watlow-f4t", chamber)
    assert bench.read().chamber_degc == 23.5
    chamber.words[6730] = 30
    bench.apply(Outputs(chamber_degc=60))
    writes = [each for each in chamber.requests if not each.startswith("03")]
    # 140 °F, the loop to auto, and event 1 on
    assert writes == ["10 0a de 00 02 04 00 00 43 0c", "06 0a aa 00 0a", "06 40 d2 00 3f"]


@pytest.mark.parametrize("profile", ["eurotherm-2400", "eurotherm-3200"])
def test_a_eurotherms_set_point_is_written_once_for_each_change(bench_with, profile):
    chamber = Table(
        {32770: 0x3F80, 32771: 0x20C5} | dict.fromkeys((32772, 32773, 3, 75, 199, 273, 276, 516), 0)
    )
    bench = bench_with(profile, chamber)
    assert bench.read().chamber_degc == pytest.approx(1.001)
    for _ in range(5):
        bench.apply(Outputs(chamber_degc=60))
        assert (chamber.words[273], bench.read().drifted) == (0, "")
        bench.safe()
    assert [each for each in chamber.requests if each.startswith("10")] == ["10 80 04 00 02 04 42 70 00 00"]
    assert (chamber.words[273], chamber.words[3]) == (1, 0)
    chamber.words[75] = 1 << 5
    assert math.isnan(bench.read().chamber_degc)


def test_a_eurotherm_in_standby_raises_an_alarm(bench_with):
    chamber = Table(dict.fromkeys((32770, 32771, 32772, 32773, 3, 75, 273, 276, 516), 0) | {199: 1})
    assert "standby" in bench_with("eurotherm-2400", chamber).read().alarm


def test_a_thermostat_on_the_cyclers_mains_relay(bench_with, cycler):
    bench = bench_with(keys=RATINGS + ", thermostat: 60 degC")
    bench.apply(bulk(chamber=60))
    bench.apply(discharge(65, chamber=60))
    assert [each for each in cycler.writes if each[0] == MAINS] == [(MAINS, 1)]
    with pytest.raises(DeviceError, match="thermostat is at 60"):
        bench.apply(Outputs(chamber_degc=40))
    bench.apply(OFF)
    assert cycler.words[MAINS] == 0


def test_a_program_is_started_last_and_only_once(bench_with, cycler):
    bench, wanted = bench_with(), firmware(cycles=10)
    bench.apply(wanted)
    assert cycler.writes[-3:] == [(DISCONNECT, 10000), (CYCLES, 10), (PROGRAM, 1)]
    cycler.words |= {LOAD: 1, PHASE: 2}
    bench.apply(wanted._replace(ceiling_v=13.0))
    reading = bench.read()
    assert (reading.firmware_phase, reading.drifted, cycler.writes[-1]) == ("discharge", "", (PROGRAM, 1))
    cycler.words = oracle().words
    assert "program has stopped" in bench.read().drifted


OVEN = """
registers:
  chamber_temperature: {address: 10, table: input, type: int32, word_order: low_first, scale: 0.001}
  setpoint: {address: 20, scale: 0.5, offset: -40}
  run: {address: 21, bit: 2}
  estop: {address: 30, table: discrete, invert: true}
  watchdog: {address: 22}
chamber: {on: {run: 1}, off: {run: 0}, range: [0 degC, 80 degC]}
heartbeat: {to: watchdog, timeout: 10 s}
"""


def test_a_user_adds_a_chamber_with_one_file(bench_with, modbus_rig, tmp_path):
    (tmp_path / "oven.yaml").write_text(OVEN)
    oven = Table({10: 70_250 & 0xFFFF, 11: 1, 20: 0, 21: 0b1001, 22: 0, 30: 1})
    bench = bench_with("oven.yaml", oven)
    bench.apply(Outputs(chamber_degc=60))
    assert (oven.words[20], oven.words[21]) == (200, 0b1101)
    beats = [(bench.read()[3:5], oven.words[22]) for _ in range(2)]
    assert beats == [((70.25, False), 3), ((70.25, False), 4)]
    oven.words[30] = 0
    assert bench.read().estop
    assert (bench.safe(), oven.words[21]) == ([], 0b1001)
    rig = modbus_rig(cycler=("oracle-200e", oracle()), oven=("oven.yaml", oven))
    assert rig.backstops("a")["oven"] == (
        "nothing; it holds its last set-point until someone switches it off "
        "(its `heartbeat` is written, but nothing verifies that a watchdog is armed)"
    )


def test_probe_writes_nothing_and_points_out_what_is_implausible(modbus_rig, cycler):
    cycler.words |= {CURRENT: 100, THERMISTOR: 0}
    meter, chamber, mute = Table({0: 6400, 1: 250}), watlow(), watlow()
    del chamber.words[2000]
    mute.mute = True
    probed = modbus_rig(
        "[{name: a, devices: [cycler, meter, chamber]}]",
        cycler=("oracle-200e", cycler),
        meter=("modbus-meter", meter),
        chamber=("watlow-f4", chamber),
        spare=("watlow-f4", mute),
        timeout="300 ms",
    ).probe()
    values = {(device.name, each.name): each for device in probed for each in device.values}
    assert (values["cycler", "voltage"].raw, values["cycler", "voltage"].scaled) == ("2560", 12.8)
    assert {key for key, each in values.items() if each.doubt} == {
        ("cycler", "current"),
        ("cycler", "battery_temperature"),
        ("meter", "voltage"),
        ("chamber", "power"),
    }
    assert [each.error for each in probed] == ["", "", "", "spare: no reply within 0.3 s"]
    assert cycler.writes == meter.writes == chamber.writes == []
