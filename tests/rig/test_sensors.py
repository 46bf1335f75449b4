"""Every thermometer, voltmeter and ammeter of a channel, against tables of registers."""

import math

import pytest

from orchestrator.errors import BadInput
from orchestrator.model.signals import Sensor
from orchestrator.rig.protocols import PartialReading
from tests.rig.batteries import SMALL
from tests.rig.drives import charge, discharge
from tests.rig.wire import Table
from tests.support import campaign, compiled

MILLIVOLTS, DECIKELVIN, MILLIAMPS = range(3)
METER = """
registers:
  voltage: {address: 0, scale: 0.001}
  battery_temperature: {address: 1, type: int16, scale: 0.1}
"""
CHARGER = (
    METER
    + """\
  current: {address: 2, type: int16, scale: 0.001}
  volts: {address: 3, scale: 0.001}
  amps: {address: 4, scale: 0.001}
  output: {address: 5}
current_noise: 50 mA
supplies: {out: {max_current: 20 A, current: amps, ceiling: volts, on: {output: 1}, off: {output: 0}}}
"""
)
INPUTS = "registers:\n" + "".join(f"  in{n}: {{address: {n}, scale: 0.01}}\n" for n in range(4))
SECOND_V = Sensor("charger_voltage_v", "voltage")
SECOND_DEGC = Sensor("charger_battery_degc", "battery_temperature")


@pytest.fixture
def tables():
    return {
        "meter": Table({MILLIVOLTS: 12600, DECIKELVIN: 250}),
        "charger": Table({MILLIVOLTS: 12610, DECIKELVIN: 800, MILLIAMPS: 30, 3: 0, 4: 0, 5: 0}),
        "inputs": Table({0: 210, 1: 211, 2: 2650, 3: 630}),
    }


@pytest.fixture
def rig_with(modbus_rig, tables, tmp_path):
    """Channel `a` has a meter and a charger, and these further keys. `more` follows it in the file."""
    for name, text in (("meter", METER), ("charger", CHARGER), ("inputs", INPUTS)):
        (tmp_path / f"{name}.yaml").write_text(text)

    def make(keys="", more="", **options):
        devices = {name: (f"{name}.yaml", table) for name, table in tables.items()}
        return modbus_rig(f"\n- {{name: a, devices: [meter, charger], {keys}}}\n{more}", **options, **devices)

    return make


def tap(name, number, more="measures: cell_voltage"):
    return f"{name}: {{device: inputs, input: in{number}, {more}}}"


def test_second_sensors_need_no_line_in_the_rig_file(rig_with):
    bench = rig_with().bench("a")
    reading = bench.read()
    assert reading[:3] == (12.6, 0.0, 25.0)
    assert reading.sensors == pytest.approx({SECOND_V: 12.61, SECOND_DEGC: 80.0})
    assert bench.capabilities.sensors == (SECOND_V, SECOND_DEGC)
    assert (reading.ammeters, reading.ammeter, reading.source_v) == ({"charger": 0.03}, "", None)


def test_a_reading_with_no_sensor_wired_can_be_ignored(rig_with):
    reading = rig_with("ignore: [meter_battery_degc, charger_voltage_v]").bench("a").read()
    assert (reading.battery_degc, reading.sensors) == (80.0, {})


def test_a_source_that_is_cut_off_while_idle_is_a_voltmeter_only_while_on(rig_with, tables):
    bench, words = rig_with().bench("a"), tables["charger"].words
    words[MILLIVOLTS] = 0
    assert SECOND_V not in bench.read().sensors
    bench.apply(charge(5, 14.4))
    words |= {MILLIVOLTS: 13000, MILLIAMPS: 5000}
    reading = bench.read()
    assert (reading.sensors[SECOND_V], reading.source_v, reading.ammeter) == (13.0, 13.0, "charger")
    bench.safe()
    words |= {MILLIVOLTS: 7000, MILLIAMPS: 0}  # its output capacitor is running down
    assert SECOND_V not in bench.read().sensors


def test_calibration_and_lead_resistance_are_applied(rig_with, tables):
    calibration = """calibration:
  meter: {battery_temperature: {offset: -0.4 K, date: 2026-03-01}}
  charger: {current: {gain: -1.25, offset: 100 mA}, voltage: {gain: 1.01}}"""
    bench = rig_with("lead_resistance: {charger: 100 mOhm}", calibration).bench("a")
    bench.apply(charge(5, 14.4))
    tables["charger"].words |= {MILLIVOLTS: 13000, MILLIAMPS: -4000}
    reading = bench.read()
    assert reading[:3] == pytest.approx((12.6, 5.1, 24.6))
    assert (reading.source_v, reading.sensors[SECOND_V]) == pytest.approx((13.13, 13.13 - 0.51))


def test_one_module_gives_sensors_to_two_channels(rig_with):
    lid, divided = tap("lid", 2, "measures: battery_temperature"), tap("voltage", 3, "gain: 2, offset: 10 mV")
    b = f"- {{name: b, devices: [inputs], sensors: {{{tap('cell1', 1)}, {divided}}}}}"
    rig = rig_with(f"sensors: {{{tap('cell1', 0)}, {lid}}}", b)
    named = {sensor.name: value for sensor, value in rig.bench("a").read().sensors.items()}
    assert (named["cell1_v"], named["lid_degc"]) == pytest.approx((2.1, 26.5))
    reading = rig.bench("b").read()
    assert reading.voltage_v == pytest.approx(12.61)
    assert reading.sensors == pytest.approx({Sensor("cell1_v", "cell_voltage"): 2.11})


@pytest.mark.parametrize(
    ("keys", "more", "words"),
    [
        (f"sensors: {{{tap('cell1', 9)}}}", "", "no input `in9`"),
        (f"sensors: {{{tap('cell1', 0)}, {tap('cell2', 0)}}}", "", "named twice"),
        (f"sensors: {{{tap('cell1', 0)}, {tap('cell1_v', 1)}}}", "", "sensors are named `cell1_v`"),
        (f"sensors: {{{tap('a/b', 0)}}}", "", "cannot name a sensor"),
        (f"sensors: {{{tap('voltage', 0)}}}", "", "name of a main reading"),
        (f"sensors: {{{tap('cell1', 0, 'gain: 2')}}}", "", "needs `measures`"),
        (f"sensors: {{{tap('voltage', 0, 'offset: 1 K')}}}", "", "such as `3 mV`"),
        ("sensors: {voltage: {device: input, input: in0}}", "", "did you mean `inputs`"),
        ("ignore: [charger_battery]", "", "did you mean `charger_battery_degc`"),
        ("lead_resistance: {inputs: 1 mOhm}", "", "not among this channel's"),
        ("lead_resistance: {charger: 20}", "", "no unit"),
        ("", "calibration: {meter: {current: {gain: 2}}}", "does not measure"),
        ("", "calibration: {charger: {current: {offset: 3 mV}}}", "such as `-4 mA`"),
        ("", "calibration: {charger: {current: {offset: 3}}}", "not an offset"),
        ("", "calibration: {charger: {current: {gain: 0}}}", "write a factor"),
        ("", "calibration: {charger: {current: {date: 3/1/26}}}", "year-month-day"),
    ],
)
def test_a_mistake_is_named_with_its_line(rig_with, keys, more, words):
    with pytest.raises(BadInput) as caught:
        rig_with(keys, more)
    assert [each.line for each in caught.value.problems if words in each.message] == [8 if more else 7]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("  overvoltage:", "  cell_overvoltage: 2.5 V\n  overvoltage:", "no cell taps to hold"),
        ("for: 1 h", "until: {cell_voltage_below: 1.7 V}", "no cell taps for this to end on"),
        ("for: 1 h", "until: {sensor: {name: lid, above: 40 degC}}", "no sensor `lid_degc`"),
    ],
)
def test_a_campaign_is_refused_without_the_sensors_that_it_names(rig_with, old, new, words):
    program = compiled(campaign("rest: {for: 1 h}").replace(old, new))
    (problem,) = rig_with().problems(program, "a")
    assert words in problem.message
    sensors = f"sensors: {{{tap('cell1', 0)}, {tap('lid', 2, 'measures: battery_temperature')}}}"
    assert rig_with(sensors).problems(program, "a") == []


def test_the_devices_that_answer_are_read_while_another_is_away(station):
    lab, _, bench = station("supply-and-load", SMALL)
    bench.apply(discharge(2))
    lab.advance(2)

    def read_without(device):
        lab.unplug(device)
        with pytest.raises(PartialReading, match=device) as caught:
            bench.read()
        lab.replug(device)
        return caught.value.reading

    reading = read_without("thermometer")
    assert (reading.current_a, reading.battery_degc) == (pytest.approx(-2, abs=0.02), None)
    reading = read_without("load")
    assert math.isnan(reading.voltage_v) and math.isnan(reading.current_a)
    assert reading.battery_degc == pytest.approx(lab.cells["a"].degc, abs=0.3)
