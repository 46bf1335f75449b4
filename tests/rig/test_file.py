import re
from contextlib import suppress
from random import Random

import pytest

from orchestrator.campaign.load import load
from orchestrator.errors import BadInput
from orchestrator.rig.file import PROFILES, load_rig, parse_rig
from orchestrator.rig.modbus.options import Address, parse_url
from orchestrator.rig.rig import Rig
from orchestrator.shipped import shipped

RIGS = {path.stem: path.read_text() for path in sorted((shipped("deploy") / "rigs").glob("*.yaml"))}
MAP = (PROFILES / "oracle-200e.yaml").read_text()


def line_of(text, part):
    return text[: text.index(part)].count("\n") + 1


def mistakes(text, folder=None):
    with pytest.raises(BadInput) as caught:
        Rig(parse_rig(text, "rig.yaml", folder))
    return caught.value.problems


def test_the_reference_rig_can_run_the_reference_campaign(shared):
    rig = load_rig(shared / "examples/rig.yaml")
    assert (rig.station, rig.poll_every_s, rig.speed, rig.reconnect_within_s) == ("am1", 1, 1, 60)
    assert Rig(rig).problems(load(shared / "examples/aging.yaml"), "a") == []


@pytest.mark.parametrize("name", RIGS)
def test_every_shipped_rig_says_what_stops_each_source(name):
    rig = parse_rig(RIGS[name], name)
    for channel in rig.channels:
        backstops = Rig(rig).backstops(channel.name)
        assert backstops
        assert all(backstops.values())


def test_chamber_mates():
    assert Rig(parse_rig(RIGS["shared-chamber"], "rig")).chamber_mates("b") == ["a"]
    assert Rig(parse_rig(RIGS["two-batteries"], "rig")).chamber_mates("b") == []
    with pytest.raises(BadInput, match="no channel `c`"):
        Rig(parse_rig(RIGS["oracle"], "rig")).bench("c")


@pytest.mark.parametrize(
    ("url", "address"),
    [
        ("rtu:///dev/ttyUSB0", Address("rtu", "/dev/ttyUSB0")),
        ("RTU:///dev/a%20b?Baud=19200&parity=e&stopbits=2", Address("rtu", "/dev/a b", 0, 19200, "E", 2)),
        ("tcp://Oven", Address("tcp", "oven", 502)),
        ("rtu+tcp://[::1]:4001/", Address("rtu+tcp", "::1", 4001)),
    ],
)
def test_addresses(url, address):
    assert parse_url(url) == address


@pytest.mark.parametrize(
    ("rig", "old", "new", "words"),
    [
        ("oracle", "station: lab1", "station: lab/1", "cannot be a name"),
        ("oracle", "name: a", "name: '+'", "cannot be a name"),
        ("oracle", "poll_every: 1 s", "poll_every: 1", "no unit"),
        ("oracle", "watlow-f4", "watlow-f5", "did you mean `watlow-f4`"),
        ("oracle", "watlow-f4", "oven.yaml", "no such file"),
        ("oracle", "watlow-f4", "rigol-dp832", "give this device `visa`"),
        ("oracle", "rigol-dl3021", "watlow-f4t", "give this device `modbus`"),
        ("oracle", "rtu:///dev/ttyUSB1?baud=9600", "rtu:///dev/ttyUSB1?baud=fast", "not a baud rate"),
        ("oracle", "rtu:///dev/ttyUSB1?baud=9600", "rtu:///dev/ttyUSB1?speed=9600", "no setting 'speed'"),
        ("oracle", "rtu:///dev/ttyUSB1", "rtu://dev/ttyUSB1", "not a Modbus address"),
        ("oracle", 'ttyUSB1?baud=9600&parity=N"', 'ttyUSB0?baud=9600&parity=n"', "`cycler` has this address"),
        ("oracle", "{current: 65 A}", "{current: -65 A}", "above zero"),
        ("oracle", "external_load: {current: 65 A}", "range: [0 degC, 5 degC]", "no use for `range`"),
        ("oracle", "[cycler, load, daq, chamber]", "[cycler, lod]", "did you mean `load`"),
        ("oracle", "[cycler, load, daq, chamber]", "[cycler, cycler]", "listed twice"),
        ("oracle", "[cycler, load, daq, chamber]", "[daq, chamber]", "add a voltmeter"),
        ("shared-chamber", '9600&parity=N", unit: 2', '19200", unit: 2', "other settings for this port"),
        ("shared-chamber", "name: b", "name:  a", "two channels"),
        ("shared-chamber", "[-20 degC, 80 degC]", "[80 degC, -20 degC]", "lowest value and then"),
        ("shared-chamber", "[cycler_b, load_b,", "[cycler_b,  load_a,", "name its relay"),
        ("two-batteries", "[meter_b, supply", "[supply", "add a voltmeter"),
        ("two-batteries", "[meter_b, supply", "[meter_a,  supply", "give each battery its own"),
        ("two-batteries", "relay: relay4", "relay:  relay1", "named twice"),
        ("two-batteries", "relay: relay4", "relay: relay44", "did you mean `relay4`"),
        ("two-batteries", "relays, relay: relay4", "load, relay: relay4", "no Modbus device"),
    ],
)
def test_a_mistake_is_named_with_its_line(rig, old, new, words, tmp_path):
    text = RIGS[rig].replace(old, new)
    lines = [each.line for each in mistakes(text, tmp_path) if words in each.message]
    assert line_of(RIGS[rig], old) in lines


def test_a_battery_is_in_one_chamber():
    text = RIGS["oracle"].replace("    external_load", "    thermostat: 60 degC\n    external_load")
    assert "keep one of cycler chamber, chamber" in mistakes(text)[0].message


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("on: {bulk_relay: 1}", "on: {bulk_rely: 1}", "did you mean `bulk_relay`"),
        ("on: {bulk_relay: 1}", "on: {bulk_relay: 70000}", "does not fit"),
        ("estop: {address", "E-Stop: {address", "write `estop`"),
        ("address: 0, scale: 0.005", "address: 0, scale: 0", "scale is zero"),
        ("address: 4, bit: 0", "address: 4, bit: 0, table: coil", "one bit already"),
        ("address: 6}", "address: 6, degrees: phase}", "needs `names` from degC"),
        ("  charger:\n    max_current: 10 A", "  charger:", "`max_current`"),
        ("  on: {chamber_relay: 1}", "  on: {chamber_relay: 1}\n  colour: red", "unknown key"),
    ],
)
def test_a_mistake_in_a_users_map_is_named_in_that_file(old, new, words, tmp_path):
    (tmp_path / "mine.yaml").write_text(MAP.replace(old, new))
    (problem,) = mistakes(RIGS["oracle"].replace("oracle-200e", "mine.yaml"), tmp_path)
    assert words in problem.message
    assert problem.file == str(tmp_path / "mine.yaml")
    assert problem.line - line_of(MAP, old) in (0, 1)


def test_a_map_whose_off_switches_nothing_off_is_refused(tmp_path):
    (tmp_path / "mine.yaml").write_text(MAP.replace("off: {load_relay: 0}", "off: {bulk_relay: 0}"))
    (problem,) = mistakes(RIGS["oracle"].replace("oracle-200e", "mine.yaml"), tmp_path)
    assert "`off` must give another value" in problem.message


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_rig_file_as_windows_saves_it(encoding, tmp_path):
    text = RIGS["oracle"].replace("14.4 V", "'14,4 V'").replace("degC", "°C").replace("profile:", "Profile:")
    (tmp_path / "rig.yaml").write_text(text, encoding, newline="\r\n")
    assert load_rig(tmp_path / "rig.yaml").devices == parse_rig(RIGS["oracle"], "rig").devices


def damaged(text, random):
    parts = re.split(r"([\s,:{}\[\]]+)", re.sub("#.*", "", text))
    for _ in range(random.randint(1, 2)):
        junk = [
            "",
            "-1",
            "0",
            "1e999",
            ".nan",
            "[]",
            "{}",
            "null",
            "true",
            "\0",
            "é",
            "9" * 30,
            "a.yaml",
            "::",
        ]
        parts[random.randrange(0, len(parts), 2)] = random.choice([*junk, *random.sample(parts, 14)])
    return "".join(parts)


def test_damaged_files_load_or_are_refused_in_words(tmp_path):
    random, loaded = Random(1), 0
    mine = """station: s
devices: {c: {profile: m.yaml, modbus: {url: 'rtu:///none'}}}
channels: [{name: a, devices: [c]}]"""
    for round_ in range(120):
        (tmp_path / "m.yaml").write_text(damaged(MAP, random))
        text = mine if round_ % 3 == 0 else damaged(random.choice(list(RIGS.values())), random)
        with suppress(BadInput):
            Rig(parse_rig(text, "rig.yaml", tmp_path))
            loaded += 1
    assert 0 < loaded < 60


CAMPAIGN = """name: test
battery: {name: b, chemistry: lead-acid, capacity: 65 Ah, end_of_discharge: 10.5 V,
  bulk: {current: 30 A, voltage: 14.7 V}, float: {current: 5 A, voltage: 13.65 V}}
limits: {undervoltage: [{below: 9 V}], overvoltage: 15.6 V, battery_temperature: 190 degC}
procedures:
  odd:
    - STEP
steps: [do: odd, do: odd]
"""
THERMOSTAT = (
    RIGS["oracle"]
    .replace("daq, chamber]", "daq]")
    .replace("    external_l", "    thermostat: 60 degC\n    external_l")
)


@pytest.mark.parametrize(
    ("rig", "step", "words"),
    [
        (RIGS["oracle"], "discharge: {current: 50 A}", "external load: it is fixed at 65 A; load: it "),
        (
            RIGS["oracle"],
            "bulk_charge: {for: 1 h}",
            "fixed at 14.4 V and -18 mV/°C; cycler charger: 30 A is more",
        ),
        (RIGS["oracle"], "chamber: {setpoint: 160 degC}", "its range is -50 to 150 °C"),
        (RIGS["shared-chamber"], "chamber: {setpoint: 90 degC}", "its range is -20 to 80 °C"),
        (THERMOSTAT, "chamber: {setpoint: 40 degC}", "its thermostat is at 60 °C"),
        (RIGS["keithley-2460"], "chamber: {setpoint: 40 degC}", "it has no chamber"),
        (
            RIGS["keithley-2460"],
            "prbs: {mode: bipolar, amplitude: 1 A, clocks: [8 Hz, 32 Hz]}",
            "2 Hz or less",
        ),
    ],
    ids=lambda value: value[:20],
)
def test_a_step_beyond_the_rig_is_named_once_with_each_reason(rig, step, words, tmp_path):
    (tmp_path / "c.yaml").write_text(CAMPAIGN.replace("STEP", step))
    (problem,) = Rig(parse_rig(rig, "rig")).problems(load(tmp_path / "c.yaml"), "a")
    assert (problem.file, problem.line) == (str(tmp_path / "c.yaml"), 7)
    assert words in problem.message


def test_a_temperature_limit_needs_a_thermometer(tmp_path):
    (tmp_path / "c.yaml").write_text(CAMPAIGN.replace("STEP", "rest: {for: 1 h}"))
    rig = Rig(parse_rig(RIGS["keithley-2460"].replace("smu, thermometer]", "smu]"), "rig"))
    (problem,) = rig.problems(load(tmp_path / "c.yaml"), "a")
    assert "no battery thermometer" in problem.message


NAMED_SENSOR = """\
station: s
devices:
  load: {profile: rigol-dl3021, visa: "GPIB0::5::INSTR"}
  scanner:
    profile: keysight-34970a
    visa: "GPIB0::9::INSTR"
    battery: {channel: 101, sensor: K}
  module: {profile: icpdas-et7019z, modbus: {url: "tcp://192.0.2.1"}}
channels:
  - name: a
    devices: [load, scanner]
    sensors:
      lid: {device: scanner, input: 102, sensor: K, measures: battery_temperature}
      post: {device: scanner, input: 103, sensor: K, measures: battery_temperature}
"""


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("103, sensor: K", "103, sensor: Q", "unknown sensor `Q`"),
        ("103, sensor: K", "103", "unknown sensor"),
        ("input: 103", "input: ai3", "not a channel number"),
        ("input: 103", "input: 101", "two sensors use its input 101"),
        ("scanner, input: 103", "load, input: 103", "has no inputs for `sensors`"),
        ("scanner, input: 103", "module, input: ai99", "there is no input"),
        ("post:", "lid_degc:", "sensors are named `lid_degc`"),
        ("post:", "LID:", "sensors are named `lid_degc`"),
    ],
)
def test_a_mistake_in_a_named_sensor_has_that_sensors_line(old, new, words):
    (problem,) = mistakes(NAMED_SENSOR.replace(old, new))
    assert words in problem.message
    assert problem.line == line_of(NAMED_SENSOR, "post:")


def test_a_device_and_its_named_sensors_each_get_their_own_line():
    lines = [each.line for each in mistakes(NAMED_SENSOR.replace("sensor: K", "sensor: Q"))]
    assert lines == [line_of(NAMED_SENSOR, part) for part in ("keysight-34970a", "lid:", "post:")]
