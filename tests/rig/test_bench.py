"""The bench through the real drivers, judged by what the emulated battery really saw."""

import threading
from contextlib import suppress
from random import Random

import pytest

from orchestrator.model.excitation import Prbs, Tones
from orchestrator.model.program import Drive
from orchestrator.model.signals import OFF, Outputs
from orchestrator.rig.protocols import DeviceError
from tests.rig.batteries import CELL, SMALL
from tests.rig.drives import bulk, charge, discharge, firmware


def prbs(clock_hz=8, low_a=-4, high_a=4):
    shape = Prbs(5, clock_hz, low_a, high_a, 2)
    return Outputs(
        Drive(low_a, high_a, shape, ceiling_v=13.65, cutoff_v=9.35), low_a, 13.65, None, activation=1
    )


def put(bench, outputs):
    assert bench.claim(outputs) == ""
    bench.apply(outputs)


def never_two(lab):
    return all(len(live - {"heater"}) <= 1 for _, live in lab.history)


@pytest.mark.parametrize("serial", [False, True])
def test_each_drive_goes_to_the_first_supply_that_can_deliver_it(station, serial):
    lab, _, bench = station("oracle", serial=serial)
    assert all(each.emulated for each in bench.identify().values())
    for outputs, source in [
        (discharge(65), "cycler external load"),
        (bulk(), "cycler bulk charger"),
        (charge(5, 13.65), "cycler charger"),
        (discharge(3.25), "load"),
        (discharge(5), "load"),
        (prbs(0.5, -4, 0), "daq"),
    ]:
        bench.apply(outputs._replace(chamber_degc=60))
        lab.advance(60)
        reading, cell = bench.read(), lab.cells["a"]
        assert lab.live() == {source, "heater"}
        assert reading[:4] == pytest.approx(
            (cell.voltage_v, cell.current_a, cell.degc, cell.chamber.degc), abs=0.16
        )
        assert reading.drifted == ""
    assert (bench.safe(), lab.live(), never_two(lab)) == ([], set(), True)


def test_a_small_discharge_is_measured_by_the_load(station):
    lab, _, bench = station("oracle")
    bench.apply(discharge(3.25))
    for _ in range(20):
        lab.advance(10)
        assert bench.read().current_a == pytest.approx(-3.25, abs=0.01)  # the shunt's step is 0.049 A


def test_a_welded_relay_shows_through_the_loads_finer_reading(station):
    lab, _, bench = station("oracle")
    bench.apply(discharge(65))
    lab.inject("relay_welded")
    bench.apply(discharge(3.25))
    lab.advance(2)
    assert bench.read().current_a == pytest.approx(-68.25, abs=0.15)


def test_a_sequence_is_played_once_however_often_it_is_applied(station):
    lab, _, bench = station("oracle")
    wanted, captures = prbs(), []
    for second in range(12):
        bench.apply(wanted._replace(current_a=(-1) ** second * 4, ceiling_v=13.65 + second / 500))
        lab.advance(1)
        captures += filter(None, [bench.read().capture])
    assert [each.shape for each in captures] == [wanted.drive.shape]


@pytest.mark.parametrize("amps", [65, 10])
def test_a_source_stops_by_itself_at_the_cut_off_while_nobody_polls(station, amps):
    lab, _, bench = station("oracle")
    bench.apply(discharge(amps, 11.5))
    lab.advance(8 * 3600)
    assert lab.live() == set()
    assert 5 < lab.cells["a"].discharged_ah < 65
    if amps == 65:  # the load cannot say why it is off, once the battery has recovered
        assert bench.read()[6:8] == (True, "")


@pytest.mark.parametrize("device", ["cycler", "load", "chamber"])
def test_a_restarted_device_is_noticed_and_put_right(station, device):
    lab, _, bench = station("oracle")
    wanted = discharge(5, chamber=40)
    bench.apply(wanted)
    bench.read()
    lab.power_cycle(device)
    lab.advance(1)
    assert bench.read().drifted.startswith(device)
    bench.apply(wanted)
    assert (lab.live(), bench.read().drifted) == ({"load", "heater"}, "")


@pytest.mark.parametrize("serial", [False, True])
def test_a_cable_pulled_and_put_back(station, serial):
    lab, _, bench = station("oracle", serial=serial)
    wanted = bulk(chamber=60)
    bench.apply(wanted)
    lab.unplug("cycler")
    with pytest.raises(DeviceError, match="cycler"):
        bench.read()
    assert [sentence[:24] for sentence in bench.safe()] == ["cycler may still be live"]
    assert lab.live() == {"cycler bulk charger"}
    lab.replug("cycler")
    assert "bulk_relay reads 1, not 0" in bench.read().drifted
    bench.apply(wanted)
    assert (lab.live(), bench.read().drifted) == ({"cycler bulk charger", "heater"}, "")


@pytest.mark.parametrize("profile", ["watlow-f4", "watlow-f4t", "eurotherm-2400", "eurotherm-3200"])
def test_every_chamber_controller(station, profile):
    lab, _, bench = station("oracle", change=("watlow-f4", profile))
    chamber = lab.cells["a"].chamber
    for degc in (60, None, 60, -20):
        bench.apply(Outputs(chamber_degc=degc))
        lab.advance(600)
        assert chamber.setpoint_degc == (degc and pytest.approx(degc))
        assert bench.read()[3:8:4] == (pytest.approx(chamber.degc, abs=0.2), "")
    assert (bench.safe(), lab.live()) == ([], set())
    assert lab.devices["chamber"].state.get("eeprom_writes", 2) == 2


@pytest.mark.parametrize("name", ["oracle", "oracle-permit", "riden-and-inputs", "ea-psb", "keysight-rp7900"])
def test_probe_switches_nothing_and_doubts_nothing_on_a_sound_rig(station, name):
    lab, rig, _ = station(name)
    probed = rig.probe()
    assert [each.error for each in probed] == [""] * len(lab.devices)
    assert [value for each in probed for value in each.values if value.doubt] == lab.history == []


@pytest.mark.parametrize(
    ("name", "amps"),
    [
        ("keithley-2460", 1),
        ("hp-66332a", 1),
        ("hameg-hm8143", 1),
        ("agilent-e5270b", 0.09),
        ("supply-and-load", 1),
    ],
)
def test_a_current_that_changes_sign(station, name, amps):
    lab, _, bench = station(name, CELL)
    bench.read()
    bench.apply(discharge(amps, 3.0))
    lab.advance(1800 / amps)
    bench.read()
    drive = Drive(-amps, amps, Tones((0.005,), (amps,)), ceiling_v=4.2, cutoff_v=3.0)
    for share in (0, 0.5, 1, 0.2, -0.3, -1, 0, 0.4):
        bench.apply(Outputs(drive, share * amps, 4.2))
        lab.advance(2)
        reading = bench.read()
        assert lab.cells["a"].current_a == pytest.approx(share * amps, abs=0.005)
        assert (reading.current_a, reading.drifted) == (pytest.approx(share * amps, abs=0.01), "")
    assert (bench.safe(), lab.live(), never_two(lab)) == ([], set(), True)


@pytest.mark.slow
@pytest.mark.parametrize(("battery", "amps", "floor_v"), [(CELL, 1, 3.2), (CELL, 2.4, 3.7), (SMALL, 3, 11.5)])
@pytest.mark.parametrize("poll_s", [1, 10])
def test_a_plain_load_is_tapered_at_the_floor(station, battery, amps, floor_v, poll_s):
    lab, _, bench = station("supply-and-load", battery)
    cell = lab.cells["a"]
    bench.apply(discharge(amps, 0.85 * floor_v, floor_v=floor_v))
    while cell.voltage_v > floor_v * 1.003:
        lab.advance(poll_s)
    seen_v = []
    while len(seen_v) < 150 and -bench.read().current_a > amps / 10:
        lab.advance(poll_s)
        seen_v.append(cell.voltage_v)
    assert -cell.current_a < 0.9 * amps
    assert seen_v == pytest.approx([floor_v] * len(seen_v), rel=0.01)


def test_a_new_take_of_a_tapered_discharge_starts_at_the_full_current(station):
    lab, _, bench = station("supply-and-load", CELL)
    wanted = discharge(2.4, 3.0, floor_v=4.15)
    bench.apply(wanted)
    for _ in range(20):
        lab.advance(1)
        bench.read()
    bench.apply(wanted)
    assert lab.cells["a"].current_a > -2
    bench.apply(wanted._replace(activation=1))
    assert lab.cells["a"].current_a == pytest.approx(-2.4)


SINK = """
registers:
  current: {address: 0, type: float32}
  level: {address: 2, scale: 0.001}
  stop_at: {address: 3, scale: 0.01}
  input: {address: 0, table: coil}
current_noise: 5 mA
supplies:
  sink: {max_current: 20 A, current: level, cutoff: stop_at, on: {input: 1}, off: {input: 0}}
"""


def test_a_user_adds_a_modbus_load_with_one_file(station, tmp_path):
    (tmp_path / "sink.yaml").write_text(SINK)
    visa = 'rigol-dl3021\n    visa: "TCPIP::192.0.2.12::INSTR"'
    lab, _, bench = station(
        "oracle", change=(visa, f"{tmp_path}/sink.yaml\n    modbus: {{url: 'rtu:///none'}}")
    )
    bench.apply(charge(5, 14.4))
    lab.advance(1)
    assert bench.read().current_a == pytest.approx(lab.cells["a"].current_a, abs=0.15)
    bench.apply(discharge(15, 11.5))
    assert (lab.live(), bench.read().current_a) == ({"load sink"}, pytest.approx(-15))
    lab.advance(8 * 3600)
    assert (lab.live(), *bench.read()[6:8]) == (set(), True, "")


def test_the_cyclers_program_is_followed_across_a_restart_of_the_daemon(station):
    lab, rig, bench = station("oracle")
    wanted, phases = firmware(cycles=2), []
    bench.apply(wanted)
    while phases[-1:] != ["done"]:
        reading = bench.read()
        assert reading.drifted == ""
        if phases[-1:] != [reading.firmware_phase]:
            phases.append(reading.firmware_phase)
            rig.close()
            rig, live = lab.connect(), lab.live()
            bench = rig.bench("a")
            assert bench.safe(keep_firmware=True) == []
            assert lab.live() == (set() if phases[-1] == "done" else live)
            bench.apply(wanted._replace(activation=len(phases) + 1))
        lab.advance(900)
    assert phases == ["charge", "discharge", "charge", "discharge", "recharge", "done"]
    assert bench.read().firmware_phase == "done"
    bench.apply(OFF)
    assert (lab.live(), bench.read().firmware_phase) == (set(), "")


def test_a_program_outlives_another_devices_drift_but_not_safe(station):
    lab, _, bench = station("oracle")
    wanted = firmware("capacity_test", recharge=False)
    bench.apply(wanted)
    lab.history.clear()
    lab.unplug("load")
    with pytest.raises(DeviceError):
        bench.read()
    lab.replug("load")
    assert bench.read().drifted
    bench.apply(wanted)
    assert (lab.history, bench.read().firmware_phase) == ([], "discharge")
    assert bench.safe() == []
    lab.advance(4 * 3600)
    assert lab.history == [("a", set())]


def test_a_shared_chamber_stays_on_for_whoever_holds_it(station):
    lab, rig, a = station("shared-chamber", serial=True)
    b, chamber = rig.bench("b"), lab.cells["a"].chamber
    put(a, bulk(chamber=60))
    put(b, discharge(65, chamber=60))
    assert a.claim(OFF) == "chamber, which channel b wants at 60 °C"
    a.apply(OFF)
    assert a.safe() == []
    assert (lab.live("a"), lab.live("b")) == ({"heater"}, {"heater", "cycler_b external load"})
    assert a.claim(Outputs(chamber_degc=40))
    assert b.safe() == []
    assert chamber.setpoint_degc is None
    put(a, Outputs(chamber_degc=40))
    assert chamber.setpoint_degc == pytest.approx(40)
    assert (rig.safe(), lab.live()) == ([], set())


def test_two_batteries_swap_the_supply_and_the_load(station):
    lab, rig, a = station("two-batteries", SMALL)
    b, up, down = rig.bench("b"), charge(1, 14.4), discharge(2)
    with pytest.raises(DeviceError, match="has not claimed"):
        a.apply(up)
    put(a, up)
    put(b, down)
    assert (lab.live("a"), lab.live("b")) == ({"supply"}, {"load"})
    assert a.claim(down) == "load, which channel b needs"
    assert b.claim(up) == "supply, which channel a needs"  # it is still on battery a
    assert a.safe() == b.safe() == []
    put(a, down)
    put(b, up)
    lab.advance(60)
    for name, bench in (("a", a), ("b", b)):
        assert bench.read()[:2] == pytest.approx(
            (lab.cells[name].voltage_v, lab.cells[name].current_a), abs=0.01
        )
    assert b.safe() == []
    assert (lab.live("a"), lab.live("b")) == ({"load"}, set())
    assert b.read()[:2] == pytest.approx((lab.cells["b"].voltage_v, 0), abs=0.01)


def test_relays_that_drop_out_are_noticed(station):
    lab, _, a = station("two-batteries", SMALL)
    wanted = discharge(2)
    put(a, wanted)
    lab.power_cycle("relays")
    lab.advance(2)
    reading = a.read()
    assert "relays relay2 is open" in reading.drifted and not reading.cut_off
    a.apply(wanted)
    assert lab.live("a") == {"load"}


def test_after_a_crash_a_source_is_switched_off_though_its_relay_cannot_be_reached(station):
    lab, rig, a = station("two-batteries", SMALL)
    put(a, discharge(2))
    rig.close()
    lab.unplug("relays")
    assert [sentence[:13] for sentence in lab.connect().bench("a").safe()] == [
        "relays relay1",
        "relays relay2",
    ]
    assert lab.live() == set()


def test_racing_channels_never_have_one_source_on_both_batteries(station):
    lab, rig, _ = station("two-batteries", SMALL)
    wrong = []

    def work(name):
        random, bench = Random(name), rig.bench(name)
        for _ in range(25):
            outputs, live = random.choice(
                [(charge(1, 14.4), {"supply"}), (discharge(2), {"load"}), (OFF, set())]
            )
            while bench.claim(outputs):
                bench.apply(OFF)
                bench.read()
            bench.apply(outputs)
            wrong.extend(filter(None, [bench.read().drifted, lab.live(name) ^ live]))
        wrong.extend(bench.safe())
        finished.append(name)

    finished, threads = [], [threading.Thread(target=work, args=[name], daemon=True) for name in "ab"]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(60)
    assert (sorted(finished), wrong, never_two(lab)) == (["a", "b"], [], True)
    now = {"a": set(), "b": set()}
    for name, now[name] in lab.history:
        assert not now["a"] & now["b"], name


@pytest.mark.parametrize("seed", range(3))
def test_random_drives_and_pulled_cables_never_put_two_sources_on(station, seed):
    lab, _, bench = station("oracle")
    random, gone = Random(seed), None
    choices = [OFF, bulk(60), charge(5, 13.65), discharge(65), discharge(5, chamber=40), prbs()]
    for _ in range(60):
        if gone and random.random() < 0.5:
            gone = lab.replug(gone)
        elif not gone and random.random() < 0.2:
            lab.unplug(gone := random.choice(list(lab.devices)))
        with suppress(DeviceError):
            random.choice([bench.read, bench.safe, *[lambda: bench.apply(random.choice(choices))] * 4])()
        lab.advance(5)
    if gone:
        lab.replug(gone)
    assert len(lab.history) > 20
    assert never_two(lab)
    assert (bench.safe(), lab.live()) == ([], set())


def test_a_channel_keeps_its_turn_at_the_chamber_through_a_short_outage(station):
    lab, rig, a = station("shared-chamber")
    b, check, hot = rig.bench("b"), discharge(5), Outputs(chamber_degc=60)

    def lose_the_load():
        lab.unplug("load_a")
        with pytest.raises(DeviceError):
            a.read()
        a.safe()
        lab.replug("load_a")

    put(a, check)
    assert b.claim(hot)
    lose_the_load()
    lab.advance(55)
    assert b.claim(hot) == "chamber, which channel a wants off"
    a.read()
    put(a, check)
    lose_the_load()
    lab.advance(70)
    assert b.claim(hot) == ""


def test_a_ramp_moves_a_shared_chamber_towards_the_temperature_claimed(station):
    lab, _, bench = station("shared-chamber")
    assert bench.claim(Outputs(chamber_degc=60)) == ""
    bench.apply(Outputs(chamber_degc=25.1))
    assert lab.cells["a"].chamber.setpoint_degc == pytest.approx(25.1)


def test_a_shared_source_is_read_once_it_is_claimed_and_until_its_current_has_stopped(station):
    lab, _, bench = station("two-batteries", SMALL)
    assert bench.read().ammeters == {}
    bench.claim(discharge(2))
    assert bench.read().ammeters == {"load": pytest.approx(0, abs=0.02)}
    bench.apply(discharge(2))
    lab.inject("relay_welded")
    bench.safe()
    lab.advance(2)
    assert bench.read().current_a == pytest.approx(-2, abs=0.02)
    lab.clear("relay_welded")
    lab.advance(2)
    assert (bench.read().current_a, bench.read().ammeters) == (0, {})


def test_a_drive_that_no_source_can_give_is_refused_in_words(station):
    _, _, bench = station("supply-and-load", SMALL)
    assert bench.refusal(discharge(2).drive) == ""
    assert bench.refusal(charge(9, 14.4).drive).startswith("channel a cannot charge at 9 A to 14.4 V: load: ")


def test_a_repeated_request_is_counted_and_switches_nothing(station):
    lab, _, bench = station("oracle")
    bench.apply(discharge(5))
    lab.garble("cycler")
    assert (bench.read().drifted, lab.live()) == ("", {"load"})
    assert bench.retries() == {"cycler": 1, "load": 0, "daq": 0, "chamber": 0}


def test_another_batterys_relay_that_was_left_closed_is_opened_before_the_source_comes_on(station):
    lab, rig, a = station("two-batteries", SMALL)
    a.apply(OFF)
    rig.bench("b")._wiring.contacts["load"].close()
    put(a, discharge(2))
    assert (lab.live("a"), lab.live("b"), a.read().drifted) == ({"load"}, set(), "")
