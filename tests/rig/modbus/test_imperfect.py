"""A user's own charger and load, which round, lag and lose replies."""

import pytest

from orchestrator.rig.protocols import DeviceError, DeviceReading
from tests.rig.drives import charge, discharge, firmware
from tests.rig.wire import Table, oracle

VOLTS, AMPS, SET_VOLTS, SET_AMPS, OUTPUT = range(5)
CHARGER = """
registers:
  voltage: {address: 0, scale: 0.001}
  current: {address: 1, type: int16, scale: 0.001}
  set_voltage: {address: 2, scale: 0.001}
  set_current: {address: 3, scale: 0.001}
  output: {address: 4}
current_noise: 5 mA
supplies:
  out: {max_current: 20 A, current: set_current, ceiling: set_voltage, on: {output: 1}, off: {output: 0}}
"""
LOAD = CHARGER.replace("ceiling:", "cutoff:")
SOON = {"timeout": "0.3 s"}


class Flawed(Table):
    """Keeps set-points in `steps`, and shows a write only after `lag` more requests."""

    def __init__(self, words=(3700, 0, 0, 0, 0), steps=None, lag=0):
        super().__init__(enumerate(words))
        self.steps, self.lag, self._due = steps or {}, lag, []
        self.lose_request = self.lose_reply = None  # once, for the PDU that begins so

    def pdu(self, request):
        if self.lose_request and request.hex(" ").startswith(self.lose_request):
            self.lose_request = None
            return None
        self.words |= {at: word for due, at, word in self._due if due == len(self.requests)}
        before, written = dict(self.words), len(self.writes)
        reply = super().pdu(request)
        for at, word in self.writes[written:]:
            if at not in self.stuck:
                step, self.words[at] = self.steps.get(at, 1), before[at]
                self._due.append((len(self.requests) + self.lag, at, round(word / step) * step))
        if self.lose_reply and request.hex(" ").startswith(self.lose_reply):
            self.lose_reply = reply = None
        return reply


@pytest.mark.parametrize(("amps", "volts"), [(0.037, 4.18), (0.015, 1.47), (3.26, 14.42)])
def test_coarse_steps_are_no_refusal_and_no_drift(device_on, amps, volts):
    table = Flawed(steps={SET_VOLTS: 50, SET_AMPS: 25})
    device = device_on(CHARGER, table.tcp)
    device.supplies[0].deliver(charge(amps, volts))
    assert table.words[SET_AMPS] != amps * 1000
    assert (table.words[OUTPUT], device.read().drifted) == (1, "")
    table.words[SET_VOLTS] += 200
    assert "set_voltage reads" in device.read().drifted


@pytest.mark.parametrize(
    ("at", "word", "keys"),
    [(SET_VOLTS, 4350, {}), (SET_AMPS, 250, {}), (SET_VOLTS, 4220, {"resolution": {"voltage": "10 mV"}})],
)
def test_a_read_back_far_from_what_was_written_keeps_the_output_off(device_on, at, word, keys):
    table = Flawed()
    table.words[at], table.stuck = word, {at}
    with pytest.raises(DeviceError, match="did not hold a setting"):
        device_on(CHARGER, table.tcp, **keys).supplies[0].deliver(charge(0.5, 4.2))
    assert (OUTPUT, 1) not in table.writes


def test_a_change_within_the_tolerance_is_still_written(device_on):
    table = Flawed()
    supply = device_on(CHARGER, table.tcp).supplies[0]
    supply.deliver(charge(1, 4.2))
    supply.deliver(charge(1, 4.19))
    assert table.writes[-1] == (SET_VOLTS, 4190)


def test_late_settings_are_asked_again_and_written_once(device_on):
    table = Flawed(lag=4)
    device = device_on(CHARGER, table.tcp, settle="20 s")
    assert device.supplies[0].deliver(charge(1, 4.2)) > 0.01  # the pauses between four read-backs
    assert (table.words[OUTPUT], device.read().drifted) == (1, "")
    device.off()
    assert table.words[OUTPUT] == 0
    assert table.writes == [(SET_VOLTS, 4200), (SET_AMPS, 1000), (OUTPUT, 1), (OUTPUT, 0)]


def test_two_bits_of_one_late_word_do_not_undo_each_other(device_on):
    text = CHARGER.replace(
        "output: {address: 4}", "output: {address: 4, bit: 0}\n  run: {address: 4, bit: 3}"
    )
    table = Flawed(lag=4)
    device = device_on(text.replace("on: {output: 1}", "on: {output: 1, run: 1}"), table.tcp, settle="20 s")
    device.supplies[0].deliver(charge(1, 4.2))
    assert table.words[OUTPUT] == 0b1001


@pytest.mark.parametrize("lost", ["lose_request", "lose_reply"])
@pytest.mark.parametrize("write", ["06 00 04 00 01", "06 00 04 00 00"], ids=["on", "off"])
def test_a_write_that_meets_silence_is_carried_out_once(device_on, lost, write):
    table = Flawed()
    setattr(table, lost, write)
    device = device_on(CHARGER, table.tcp, modbus=SOON)
    device.supplies[0].deliver(charge(1, 4.2))
    device.off()
    assert (table.writes[2:], device.retries) == ([(OUTPUT, 1), (OUTPUT, 0)], 1)


@pytest.mark.parametrize("lost", ["lose_request", "lose_reply"])
def test_a_program_whose_start_meets_silence_is_started_once(device_on, lost):
    table = Flawed(oracle().words.values())
    table.on_write = lambda at, word: table.words.update({5: word} if at == 17 else {})
    setattr(table, lost, "06 00 11 00 01")
    device = device_on("oracle-200e", table.tcp, modbus=SOON)
    device.supplies[-1].deliver(firmware())
    assert (table.writes.count((17, 1)), device.read().firmware_phase) == (1, "charge")


def test_a_poll_that_succeeds_on_retry_switches_nothing(device_on):
    table = Flawed()
    device = device_on(CHARGER, table.tcp, modbus=SOON)
    device.supplies[0].deliver(charge(1, 4.2))
    table.lose_reply = "03"
    assert device.read() == DeviceReading(3.7, 0.0)
    assert (len(table.writes), device.retries) == (3, 1)


def test_one_wild_setting_is_no_drift(device_on):
    table = Table(enumerate([3700, 0, 0, 0, 0]))

    def answer(request):
        reply = table.tcp(request)
        table.words[OUTPUT] = 1
        return reply

    device = device_on(CHARGER, answer)
    device.supplies[0].deliver(charge(1, 4.2))
    table.words[OUTPUT] = 0
    assert device.read().drifted == ""


def discharged_through(device_on, millivolts):
    table = Table(enumerate([3700, 0, 0, 0, 0]))
    device = device_on(LOAD, table.tcp)
    device.supplies[0].deliver(discharge(1, 3.0))
    for table.words[VOLTS] in millivolts:
        assert not device.read().cut_off
    table.words |= {OUTPUT: 0, VOLTS: 3500}
    return device, table


@pytest.mark.parametrize("millivolts", [[], [3400, 3300, 3130]], ids=["at once", "at the knee"])
def test_a_load_that_stops_at_its_cut_off_is_not_switched_on_again(device_on, millivolts):
    device, table = discharged_through(device_on, millivolts)
    for _ in range(2):
        assert device.read() == DeviceReading(3.5, 0.0, cut_off=True)
        device.supplies[0].deliver(discharge(1, 3.0)._replace(current_a=-0.5))
    assert table.words[OUTPUT] == 0
    device.supplies[0].deliver(discharge(0.1, 3.0))
    assert (table.words[OUTPUT], device.read().cut_off) == (1, False)


def test_a_load_that_goes_off_on_the_plateau_has_drifted(device_on):
    measured = discharged_through(device_on, [3700] * 4)[0].read()
    assert (measured.cut_off, measured.drifted) == (False, "unit: output reads 0, not 1")


def test_a_load_that_has_restarted_has_not_cut_off(device_on):
    device, table = discharged_through(device_on, [3010])
    table.words[SET_VOLTS] = 0
    assert not device.read().cut_off
