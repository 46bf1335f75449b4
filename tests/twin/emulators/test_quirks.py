"""The real drivers against flaws, watchdogs and documented quirks, judged by what the battery really saw."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from orchestrator.model.excitation import Prbs
from orchestrator.model.program import Drive
from orchestrator.model.signals import OFF, Outputs
from orchestrator.rig.file import parse_rig
from orchestrator.twin.emulators.lab import DEFAULT_RIG
from orchestrator.twin.flaws import Flaws
from tests.twin.emulators.driven import apply, driven, steady

EXAMPLES = Path(__file__).parents[3] / "deploy" / "profiles"
LOAD = 'load: {profile: scpi-load.yaml, visa: "TCPIP::load.invalid::INSTR"}'
CHARGER = 'charger: {profile: modbus-charger.yaml, modbus: {url: "tcp://charger.invalid"}}'
CYCLER = 'cycler: {profile: oracle-200e, modbus: {url: "%s"}}'


def rig_of(*devices, keys="", listed=None, folder=EXAMPLES):
    names = listed or ", ".join(each.partition(":")[0] for each in devices)
    text = (
        f"station: s\ndevices: {{{', '.join(devices)}}}\nchannels: [{{name: a, devices: [{names}], {keys}}}]"
    )
    return parse_rig(text, "rig.yaml", folder)


def visa(profile, keys=""):
    return f'it: {{profile: {profile}, visa: "TCPIP::it.invalid::INSTR", {keys}}}'


def modbus(profile):
    return f'it: {{profile: {profile}, modbus: {{url: "tcp://it.invalid"}}}}'


WATCHED = {
    **{
        profile: lambda profile=profile: rig_of(
            LOAD, modbus(profile), listed="load", keys="permit: {device: it, relay: relay1, feedback: input1}"
        )
        for profile in ("icpdas-et7060", "wago-750")
    },
    **{profile: lambda profile=profile: rig_of(visa(profile)) for profile in ("ea-psb", "keysight-rp7900")},
}


@pytest.mark.parametrize("profile", WATCHED)
def test_a_fed_watchdog_holds_and_an_unfed_one_stops_the_current_in_ten_seconds(profile):
    with driven(WATCHED[profile]()) as (lab, rig):
        bench, cell = rig.bench("a"), lab.cells["a"]
        apply(bench, steady(-18))
        for _ in range(10):
            lab.advance(4)
            assert bench.read().current_a == approx(-18, abs=0.05)
            bench.feed_watchdogs()
        lab.advance(600)
        assert (lab.live(), cell.current_a, cell.discharged_ah) == (set(), 0, approx(0.25, rel=0.002))
        assert bench.read().watchdog_expired
        assert (bench.safe(), lab.live()) == ([], set())
        apply(bench, steady(-18))
        assert cell.current_a == approx(-18, abs=0.01)


def test_safe_switches_off_an_ea_that_was_left_on_out_of_remote_mode():
    with driven(rig_of(visa("ea-psb"))) as (lab, rig):
        apply(rig.bench("a"), steady(-5))
        lab.devices["it"].state["remote"] = False
        assert (rig.safe(), lab.live()) == ([], set())


@pytest.mark.parametrize(
    ("profile", "left"),
    [
        ("keithley-2460", {"VOLT four wire": True, "CURR four wire": True}),
        ("keithley-2460", {"terminals": "REAR"}),
        ("rigol-dl3021", {"sense": True}),
    ],
)
def test_an_instrument_left_on_the_wrong_terminals_is_put_right(profile, left):
    with driven(rig_of(visa(profile)), left={"it": left}) as (lab, rig):
        apply(rig.bench("a"), steady(-1))
        lab.advance(1)
        assert rig.bench("a").read()[:2] == approx((lab.cells["a"].voltage_v, -1), abs=0.002)


@pytest.mark.parametrize("profile", ["riden-rd6006", "riden-rd6018"])
def test_a_riden_charges_at_the_current_asked(profile):
    with driven(rig_of(LOAD, modbus(profile))) as (lab, rig):
        bench = rig.bench("a")
        for outputs, seconds in ((steady(-20), 900), (steady(2.5), 1), (OFF, 1)):
            apply(bench, outputs)
            lab.advance(seconds)
            assert (bench.read().current_a, lab.cells["a"].current_a) == approx(
                [outputs.current_a] * 2, abs=0.011
            )


def test_cell_voltages_and_thermometers_come_through_an_input_module():
    cells = [
        f"cell{n}: {{device: it, input: ai{n}, sensor: 2.5 V, measures: cell_voltage}}" for n in range(6)
    ]
    lid = "lid: {device: it, input: ai6, sensor: K, measures: battery_temperature}"
    keys = f"sensors: {{{', '.join([*cells, lid])}}}"
    with driven(rig_of(LOAD, CHARGER, modbus("icpdas-et7019z"), listed="load, charger", keys=keys)) as (
        lab,
        rig,
    ):
        apply(rig.bench("a"), steady(-20))
        lab.inject("weak_cell")
        lab.inject("second_thermometer_hot")
        lab.advance(5400)
        cell, read = lab.cells["a"], {each.name: x for each, x in rig.bench("a").read().sensors.items()}
        assert [read[f"cell{n}_v"] for n in range(6)] == approx(cell.cell_voltages, abs=2e-4)
        assert read["cell5_v"] < read["cell0_v"] - 0.1
        assert read["lid_degc"] == approx(cell.degc + 60, abs=0.1)


def test_every_flaw_of_links_and_settings_at_once_fails_no_poll():
    flaws = Flaws(lost_after=30, late_after=30, garbled_after=30, busy_after=30, readback_lag_s=0.5)
    with driven(rig_of(LOAD, CHARGER), flaws=flaws, timeout_s=0.2) as (lab, rig):
        bench = rig.bench("a")
        for outputs in (steady(-20), steady(1), OFF):
            apply(bench, outputs)
            for _ in range(20):
                lab.advance(30)
                reading = bench.read()
                assert (reading.current_a, reading.drifted) == (approx(outputs.current_a, abs=0.01), "")
        assert min(each.link_errors.count for each in lab.devices.values()) >= 3


@pytest.mark.parametrize("code", [6, 11], ids=["busy", "a gateway's silent target"])
def test_one_passing_exception_fails_no_poll(code):
    with driven(rig_of(CYCLER % "tcp://c.invalid")) as (lab, rig):
        lab.refuse("cycler", code)
        assert rig.bench("a").identify()["cycler"].emulated
        lab.refuse("cycler", code)
        assert rig.bench("a").read().voltage_v == approx(lab.cells["a"].voltage_v, abs=0.015)


@pytest.mark.parametrize("unit", [0, 255])
def test_a_device_reached_directly_may_be_unit_0_or_255(unit):
    with driven(rig_of(LOAD, CHARGER.replace('invalid"', f'invalid", unit: {unit}'))) as (lab, rig):
        apply(rig.bench("a"), steady(1))
        assert lab.live() == {"charger charger"}


@pytest.mark.parametrize("settings", ["baud=115200", "baud=115200&echo=1"])
def test_a_serial_bus_keeps_the_gap_between_frames_and_may_echo(settings):
    with driven(rig_of(CYCLER % f"rtu:///nowhere?{settings}"), serial=True) as (lab, rig):
        apply(rig.bench("a"), steady(1))
        assert (lab.live(), lab.buses["cycler"].hasty) == ({"cycler charger"}, 0)


def test_a_charger_that_takes_only_function_16_and_a_load_with_a_bare_identity(tmp_path):
    for name, line in (
        ("modbus-charger.yaml", "write_function: 16"),
        ("scpi-load.yaml", "identity: TENMA 72 *"),
    ):
        (tmp_path / name).write_text(f"{(EXAMPLES / name).read_text()}\n{line}\n")
    with driven(rig_of(LOAD, CHARGER, folder=tmp_path)) as (lab, rig):
        assert rig.bench("a").identify()["load"].text == "TENMA 72 EMULATOR"
        apply(rig.bench("a"), steady(1))
        assert lab.live() == {"charger charger"}


@pytest.mark.parametrize("profile", ["eurotherm-2400", "eurotherm-3200"])
def test_a_eurotherm_with_no_remote_input_heats(profile):
    with driven(parse_rig(DEFAULT_RIG.replace("watlow-f4", profile), "rig.yaml")) as (lab, rig):
        lab.devices["chamber"].has_remote_input = False
        apply(rig.bench("a"), Outputs(chamber_degc=40))
        assert (lab.live(), rig.bench("a").read().drifted) == ({"heater"}, "")


def test_a_sequence_plays_whole_on_the_daqs_second_output():
    shape = Prbs(6, 10, -4, 0, 2)
    with driven(parse_rig(DEFAULT_RIG.replace("channel: 201", "channel: 202"), "rig.yaml")) as (lab, rig):
        apply(rig.bench("a"), Outputs(Drive(-4, 0, shape, cutoff_v=10.5), activation=1))
        lab.advance(shape.duration_s * 1.1 + 1)
        capture = rig.bench("a").read().capture
        middles = np.searchsorted(capture.time_s, (np.arange(2 * 63) + 0.4) / 10)
        assert capture.current_a[middles] == approx(shape.levels() * 2, abs=0.005)
