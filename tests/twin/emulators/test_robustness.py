"""Whatever a faulty driver sends, an emulator refuses or obeys it, and its battery stays a number."""

import json
import math
import re
import struct
from random import Random

import pytest

from orchestrator.twin.emulators.models import INSTRUMENTS, UNITS
from orchestrator.twin.emulators.scpi import Scpi, _table
from tests.twin.emulators.clients import Modbus, Wire, one_device

KEYS = {
    "keysight-u2300a": "output: {channel: 201, gain: 1 A/V}, voltage: {channel: 101, gain: 2 V/V}",
    "keysight-34970a": "battery: {channel: 101, sensor: K}",
}
PARAMETERS = [
    *[
        "0",
        "1",
        "-1",
        "2.5",
        "13",
        "1e9",
        "nan",
        "inf",
        "MAX",
        "ON",
        "OFF",
        "CH1",
        "N",
        "VOLT",
        "CURR",
        "BATT",
        "HIMP",
        "TC",
        "K",
        "C",
        "SOUR",
    ],
    *["(@101)", "(@101,102)", "(@201)", "(@9:1)", '"defbuffer1"', "#14abcd", ""],
]
PLAIN = [
    "SU1:{}",
    "SI1:{}",
    "OP1",
    "SF",
    "MU1",
    "MI1",
    "STA",
    "CN",
    "CL 1",
    "DV 1,0,{},{}",
    "DI 1,0,{},{},1",
    "TV 1",
]


def check(lab, caplog):
    lab.advance(0.01)
    assert math.isfinite(lab.cells["a"].voltage_v)
    assert not caplog.records
    json.dumps(lab.snapshot(), allow_nan=False)


@pytest.mark.slow
@pytest.mark.parametrize("profile", INSTRUMENTS)
def test_random_commands(profile, caplog):
    random, model = Random(1), INSTRUMENTS[profile]
    headers = issubclass(model, Scpi) and [re.sub(r"\[.*?\]", "", each.header) for each in _table(model)]
    with one_device(profile, KEYS.get(profile, "")) as lab:
        wire = Wire(lab, ending=b"\r" if profile == "hameg-hm8143" else b"\n")
        for _ in range(100):
            for _ in range(20):
                if headers:
                    parameters = random.choices(PARAMETERS, k=random.choice([0, 0, 1, 1, 1, 2, 3]))
                    wire.send(f"{random.choice(headers)} {','.join(parameters)}")
                else:
                    wire.send(random.choice(PLAIN).format(*random.choices([0, 0.05, -0.05, 13, "1E99"], k=2)))
            check(lab, caplog)
        assert not wire.silent()


@pytest.mark.parametrize("profile", [*UNITS, "modbus-relays", "modbus-meter"])
def test_random_requests(profile, caplog):
    random = Random(1)
    addresses = [*range(27), 199, 273, 276, 300, 516, 525, 602, 606, 901, 2000, 2782, 32772, 32774, 65535]
    with one_device(profile, "external_load: {current: 65 A}" * (profile == "oracle-200e")) as lab:
        unit = Modbus(lab)
        for _ in range(400):
            function, count = random.choice([1, 3, 4, 5, 6, 6, 6, 15, 16, 16, 43, 99]), random.randrange(4)
            request = struct.pack(">BHHB", function, random.choice(addresses), count, 2 * count)
            request += random.choice([random.randbytes(2 * count), b"\x7f\xc0\0\0"])
            assert unit.request(request[: random.choice([3, 5, 99, 99])])[0] & 0x7F == function
            check(lab, caplog)
