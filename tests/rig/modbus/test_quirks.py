"""Where real devices and adapters differ from the plain protocol."""

import math
import time
from itertools import pairwise

import pytest
from pydantic import ValidationError

from orchestrator.errors import BadInput
from orchestrator.rig.modbus.errors import Garbled, Silent
from orchestrator.rig.modbus.link import ModbusLink
from orchestrator.rig.modbus.options import parse_url
from orchestrator.rig.protocols import DeviceError, DeviceReading
from tests.rig.drives import charge
from tests.rig.wire import Table, rtu, script

METER = "registers:\n  voltage: {address: 0, scale: 0.001}\n"
OVEN = "registers: {setpoint: {address: 1}, run: {address: 2}}\nchamber: {on: {run: 1}, off: {run: 0}}\n"


def test_opening_a_relay_writes_even_if_it_reads_open(device_on):
    table = Table({0: 0})
    device_on("modbus-relays", table.tcp).switch("relay1", False)
    assert table.requests == ["05 00 00 00 00", "01 00 00 00 01"]


@pytest.mark.parametrize("code", [6, 11], ids=["busy", "gateway"])
def test_a_passing_exception_does_not_cost_a_device_its_name(device_on, code):
    table, refusals = Table({0: 0}, ["Acme", "T1", "1"]), []

    def answer(request):
        return refusals.pop() if refusals and request[1] == 43 else table.rtu(request)

    device = device_on(METER, answer, "rtu")
    for _ in range(2):
        refusals.append(rtu(bytes([1, 0xAB, code])))
        assert device.identify().text == "Acme T1 1"


def test_a_device_that_once_gave_a_name_is_always_asked(device_on):
    table = Table({0: 0})
    device, names = device_on(METER, table.tcp), []
    for table.name in (["Acme", "T1", "1"], None, ["Acme", "T1", "1"]):
        names.append(device.identify().text)
    assert names == ["Acme T1 1", "mine (unnamed)", "Acme T1 1"]


def test_a_map_may_choose_function_16(device_on):
    table = Table({1: 0, 2: 1})
    device_on(OVEN + "write_function: 16", table.tcp).off()
    assert table.requests[0] == "10 00 02 00 01 02 00 00"


@pytest.mark.parametrize("unit", [0, 255])
def test_tcp_takes_unit_0_and_255(device_on, unit):
    heard = []
    device = device_on(
        METER, lambda request: heard.append(request) or Table({0: 5}).tcp(request), modbus={"unit": unit}
    )
    assert device.read().voltage_v == 0.005
    assert heard == [bytes.fromhex(f"0001 0000 0006 {unit:02x} 03 0000 0001")]


def test_a_serial_bus_takes_unit_0_only_where_the_map_says_so(device_on):
    with pytest.raises(BadInput, match="broadcast"):
        device_on(METER, None, "rtu+tcp", modbus={"unit": 0})
    with pytest.raises(ValidationError, match="1 to 247"):
        device_on(METER, None, "rtu+tcp", modbus={"unit": 255})
    replies = {rtu("00 03 0000 0001"): rtu("00 03 02 0005")}
    assert (
        device_on(METER + "answers_unit_0: true", replies.get, "rtu", modbus={"unit": 0}).read().voltage_v
        == 0.005
    )


def test_an_adapters_echo_is_dropped_and_is_no_acknowledgement(line, closing):
    read, write = rtu("01 03 0000 0001"), rtu("01 06 0000 0001")
    far = line("rtu", script(read + rtu("01 03 02 0005"), write + write, write))
    link = closing(ModbusLink(parse_url(far.url + "&echo=1")))
    assert link.read(1, "holding", 0, 1, 5) == [5]
    link.write(1, "holding", 0, [1], 5)
    with pytest.raises(Silent):
        link.write(1, "holding", 0, [1], 0.15)


def test_an_echo_that_is_not_declared_is_named(line, closing):
    link = closing(ModbusLink(parse_url(line("rtu", lambda request: request).url)))
    with pytest.raises(Garbled, match="echo=1"):
        link.read(1, "holding", 0, 1, 0.15)


@pytest.mark.parametrize(("more", "least_s"), [("", 0.00175), ("pause: 30 ms", 0.03)])
def test_frames_are_kept_apart(device_on, more, least_s):
    table, times = Table({0: 5}), []
    device = device_on(
        METER + more, lambda request: times.append(time.monotonic()) or table.rtu(request), "rtu"
    )
    for _ in range(5):
        device.read()
    assert min(after - before for before, after in pairwise(times)) >= least_s


def test_a_status_may_be_healthy_at_a_value_other_than_zero(device_on):
    text = """registers:
      chamber_temperature: {address: 0, invalid_if: error, healthy: 61}
      error: {address: 1}"""
    table = Table({0: 25, 1: 61})
    device = device_on(text, table.tcp)
    assert device.read().chamber_degc == 25
    table.words[1] = 65
    assert math.isnan(device.read().chamber_degc)


@pytest.mark.parametrize("profile", ["eurotherm-2400", "eurotherm-3200"])
@pytest.mark.parametrize(("remote", "written"), [(0x8000, []), (1, [(276, 0)])], ids=["absent", "in use"])
def test_a_eurotherms_remote_set_point_is_left_only_if_it_is_in_use(device_on, profile, remote, written):
    table = Table(dict.fromkeys((32770, 32771, 32772, 32773, 3, 75, 199, 516), 0) | {273: 1, 276: remote})
    device = device_on(profile, table.tcp)
    device.chamber.set(60)
    assert (table.writes[2:], device.read().drifted) == ([*written, (273, 0)], "")


def test_a_device_that_refuses_off_is_given_its_setup(device_on):
    table = Table({1: 0, 2: 1, 3: 0})
    table.refuses = {2}
    table.on_write = lambda at, word: table.refuses.clear()
    device_on(
        OVEN.replace("run: {address", "remote: {address: 3}, run: {address") + "setup: {remote: 1}", table.tcp
    ).off()
    assert [each for each in table.requests if each[:2] == "06"] == [
        "06 00 02 00 00",
        "06 00 03 00 01",
        "06 00 02 00 00",
    ]


def riden(model):
    return Table(dict.fromkeys((8, 9, 16, 17, 18, 68), 0) | {0: model, 10: 1310, 11: 150, 34: 1, 35: 7})


@pytest.mark.parametrize(
    ("name", "model", "set_a", "amps"), [("6006", 60062, 1500, 0.15), ("6018", 60181, 150, 1.5)]
)
def test_a_riden(device_on, name, model, set_a, amps):
    table = riden(model)
    device = device_on(f"riden-rd{name}", table.rtu, "rtu", inputs={"probe": ""})
    table.words[16] = 1  # left from an earlier trip
    assert (device.read(), device.measures) == (
        DeviceReading(None, amps, inputs={"probe": -7}),
        {"current_a"},
    )
    device.supplies[0].deliver(charge(1.5, 14.4))
    assert table.writes == [(8, 1440), (9, set_a), (18, 1)]
    measured = device.read()
    assert (measured.voltage_v, "has tripped" in measured.alarm) == (13.1, True)


def test_the_wrong_riden_is_given_no_current(device_on):
    table = riden(60181)
    device = device_on("riden-rd6006", table.tcp)
    for call in (device.identify, lambda: device.supplies[0].deliver(charge(1.5, 14.4))):
        with pytest.raises(DeviceError, match="`model` reads 60181"):
            call()
    assert table.writes == []


def test_an_et7019z_is_given_its_ranges_and_again_when_they_change(device_on):
    table = Table(
        {0: 3712, 7: 0x7FFF, 427: 8, 434: 8, 559: 0x7019, 627: 1, 631: 0} | dict.fromkeys(range(595, 605), 1)
    )
    table.words |= dict.fromkeys([*range(1, 7), *range(428, 434)], 0)
    module = device_on("icpdas-et7019z", table.tcp, inputs={"ai0": "5V", "ai7": "k"}, settle="0 s")
    inputs = module.read().inputs
    assert (inputs["ai0"], math.isnan(inputs["ai7"])) == (3.712, True)
    assert table.writes == [(631, 1), (427, 0x09), (434, 0x0F)]
    table.words |= {434: 8, 7: -123}
    assert module.read() == DeviceReading(inputs={"ai0": 3.712, "ai7": -12.3})
    assert table.writes[3:] == [(434, 0x0F)]


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"ai0": ""}, "needs a `sensor`, one of 2.5 V"),
        ({"a10": "K"}, "no input"),
        ({"model": "K"}, "remove that"),
    ],
)
def test_an_input_must_suit_the_map(device_on, inputs, message):
    with pytest.raises(BadInput, match=message):
        device_on("icpdas-et7019z", None, inputs=inputs)
