"""Each flaw alone, as a bare client sees it."""

import struct
from dataclasses import fields
from itertools import pairwise
from random import Random
from statistics import mean, stdev

import pytest
from pytest import approx

from orchestrator.rig.file import parse_rig
from orchestrator.twin.emulators.lab import Lab
from orchestrator.twin.emulators.link_errors import CLEAN_REQUESTS, LinkErrors
from orchestrator.twin.flaws import Flaws
from tests.twin.emulators.clients import BATTERY, Modbus, one_device
from tests.twin.emulators.own_rig import CEILING, CURRENT, DECIKELVIN, MILLIAMPS, MILLIVOLTS, OUTPUT

NOMINAL_V = 1.15 * 10.5


def test_a_seed_gives_the_same_flaws_and_each_flaw_is_sometimes_there_and_sometimes_not():
    drawn = [Flaws.draw(seed) for seed in range(40)]
    assert Flaws.draw(3) == drawn[3] != drawn[4]
    for field in fields(Flaws):
        assert {bool(getattr(each, field.name)) for each in drawn} == {True, False}


def test_noise_has_its_size(own_rig):
    rig = own_rig(voltage_noise=1e-3)
    volts = rig.polls("MEAS:VOLT?", 200)
    assert stdev(volts) == approx(1e-3 * NOMINAL_V, rel=0.2)
    assert mean(volts) == approx(rig.cell.voltage_v, abs=0.003)


def test_a_coarse_meter_reads_the_same_at_rest(own_rig):
    rig = own_rig(voltage_step=0.05 / NOMINAL_V, temperature_step_k=0.5)
    rig.cell.degc = 20.2
    assert {rig.lab.advance(1) or tuple(rig.charger.read(0, 3)) for _ in range(50)} == {(13050, 0, 200)}


def test_an_offset_shows_with_and_without_current(own_rig):
    rig = own_rig(ammeter_offset=-0.7)
    zero_a = rig.load.number("MEAS:CURR?")
    rig.discharge(1, 1)
    assert zero_a == approx(0.07, rel=0.1)
    assert rig.load.number("MEAS:CURR?") == approx(1 + zero_a, abs=1e-4)


def test_the_worst_flaws_keep_a_zero_within_current_noise(own_rig):
    worst = Flaws(ammeter_offset=0.75, current_noise=1, current_step=1)
    rig = own_rig(flaws=worst)
    assert 0.07 < max(map(abs, rig.polls("MEAS:CURR?", 300))) <= 0.1
    assert 35 < max(rig.charger.read(MILLIAMPS)[0] for _ in range(300)) <= 50
    with one_device("oracle-200e", flaws=worst) as lab:
        cycler = Modbus(lab)
        cycler.write(7, 0)
        assert max(abs(cycler.read(1)[0]) for _ in range(500)) * 200 / 4096 <= 0.15


def test_a_lagging_meter_catches_up_with_time_or_when_asked_again(own_rig):
    rig = own_rig(meter_lag_s=0.5)
    rig.load.ask("MEAS:CURR?")
    rig.discharge(5, 0)
    assert [round(rig.load.number("MEAS:CURR?")) for _ in range(2)] == [0, 5]
    rig.discharge(9, 0.4)
    assert round(rig.load.number("MEAS:CURR?")) == 5
    rig.lab.advance(0.2)
    assert round(rig.load.number("MEAS:CURR?")) == 9


def test_wild_samples_are_lone_and_of_every_kind(own_rig):
    rig = own_rig(wild_every=40)
    rig.discharge(30, 1800)
    rig.charge(5, 14.4)
    polls = [rig.charger.read(0, 3) for _ in range(1200)]
    wild = [
        (index, place, word)
        for index, words in enumerate(polls)
        for place, word in enumerate(words)
        if abs(word - polls[0][place]) > 100
    ]
    assert {each[1:] for each in wild} == {
        *((MILLIVOLTS, word) for word in (0, 32767)),
        *((MILLIAMPS, word) for word in (0, 32767, -32768)),
        *((DECIKELVIN, word) for word in (-150, 850)),
    }
    assert min(after[0] - before[0] for before, after in pairwise(wild)) > 10


def test_a_setting_reads_back_as_the_nearest_dac_step(own_rig):
    rig = own_rig(voltage_dac_step=0.05 / NOMINAL_V, current_dac_step=0.025 / 20)
    rig.discharge(30, 1800)
    rig.charge(1.234, 14.38)
    assert rig.charger.read(CEILING, 2) == [14400, 1225]
    assert rig.cell.current_a == approx(1.225)


def test_a_setting_acts_at_once_but_reads_back_late(own_rig):
    rig = own_rig(readback_lag_s=0.5)
    rig.charge(2, 14.4)
    assert rig.lab.live() == {"charger out"}
    assert [rig.charger.read(CURRENT, 2) for _ in range(3)] == [[0, 0], [0, 0], [2000, 1]]
    rig.charger.write(OUTPUT, 0)
    rig.lab.advance(0.5)
    assert rig.charger.read(OUTPUT) == [0]


def test_on_a_real_clock_only_time_ends_a_late_read_back(own_rig):
    rig, now = own_rig(readback_lag_s=0.5), [0.0]
    rig.lab.follow(lambda: now[0])
    rig.charge(2, 14.4)
    assert [rig.charger.read(OUTPUT) for _ in range(5)] == [[0]] * 5
    now[0] = 0.6
    assert rig.charger.read(OUTPUT) == [1]


def test_a_soft_start_rises_steadily(own_rig):
    rig = own_rig(soft_start_s=6)
    rig.discharge(30, 1800)
    rig.charge(12, 14.4)
    amps = [rig.lab.advance(1) or rig.cell.current_a for _ in range(8)]
    assert amps == approx([2, 4, 6, 8, 10, 12, 12, 12], abs=0.35)


def test_with_no_remote_sense_a_charger_tapers_under_its_ceiling(own_rig):
    rig = own_rig(lead_drop=0.06)
    rig.discharge(30, 1800)
    rig.charge(20, 13.5)
    rig.lab.advance(60)
    assert 10 < rig.cell.current_a < 19.5
    assert rig.charger.read(MILLIVOLTS) == [approx(13500, abs=2)]
    assert 13.5 - rig.cell.voltage_v == approx(0.06 * NOMINAL_V * rig.cell.current_a / 20, abs=1e-3)


def test_at_a_knee_the_load_stops_before_any_poll_sees_its_cut_off(own_rig):
    rig, last_v = own_rig(knee=0.04), None
    rig.discharge(65, 0, cutoff_v=10.5)
    while rig.load.ask("INP?") == "1":
        last_v = rig.load.number("MEAS:VOLT?")
        rig.lab.advance(10)
    assert last_v == approx(1.045 * 10.5, abs=0.05)
    assert rig.lab.live() == set()


def test_a_lost_reply_never_comes_and_the_next_does(own_rig):
    load = own_rig(lost_after=1).load
    assert [load.ask("INP?") for _ in range(CLEAN_REQUESTS)] == ["0"] * CLEAN_REQUESTS
    load.send("FUNC?")
    assert load.silent()
    assert load.ask("INP?") == "0"


def test_a_late_reply_comes_in_front_of_the_next(own_rig):
    load = own_rig(late_after=1).load
    assert [load.ask("INP?") for _ in range(CLEAN_REQUESTS)] == ["0"] * CLEAN_REQUESTS
    load.send("FUNC?")
    assert load.silent()
    assert (load.ask("INP?"), load.line()) == ("CURR", "0")


def test_a_garbled_reply_is_one_line_of_noise(own_rig):
    load = own_rig(garbled_after=1).load
    assert [load.ask("INP?") for _ in range(CLEAN_REQUESTS + 2)][-3:] == ["0", "\x95", "0"]


def test_a_busy_device_does_not_do_the_write(own_rig):
    charger = own_rig(busy_after=1).charger
    for _ in range(CLEAN_REQUESTS):
        charger.read(OUTPUT)
    assert charger.request(struct.pack(">BHH", 6, OUTPUT, 1)) == b"\x86\x06"
    assert charger.read(OUTPUT) == [0]


def test_link_errors_are_lone_and_a_long_run_meets_few():
    errors = LinkErrors(Flaws(lost_after=100, late_after=100, garbled_after=100), Random(1), modbus=True)
    when = [request for request in range(200_000) if errors.next_request()]
    assert 12 <= len(when) <= 21
    assert min(after - before for before, after in pairwise(when)) > CLEAN_REQUESTS


@pytest.mark.parametrize("timeout_s", [None, 0.05])
def test_the_written_rig_has_the_given_timeout(timeout_s):
    with Lab(BATTERY, timeout_s=timeout_s) as lab:
        devices = parse_rig(lab.rig_text(), "rig.yaml").devices
    assert (devices["cycler"].modbus.timeout, devices["load"].timeout) == (timeout_s or 1, timeout_s or 2)
