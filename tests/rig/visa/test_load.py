"""The Rigol DL3021 and a user's own load, line by line."""

import pytest

from orchestrator.rig.protocols import DeviceError, DeviceReading
from tests.rig.visa.scripted import HANG_UP, discharge

IDN = "*IDN? -> RIGOL TECHNOLOGIES,DL3021,DL3A204800938,00.01.05.00.01"
CLEAN = 'SYST:ERR? -> 0,"No error"'
SENSE = ":SOUR:SENS? -> 0"
SET_UP = f"{CLEAN} \n :SOUR:SENS 0 \n {SENSE} \n {CLEAN}"
OFF = f":SOUR:INP:STAT OFF \n :SOUR:INP:STAT? -> 0 \n {CLEAN}"
ON = f":SOUR:INP:STAT ON \n :SOUR:INP:STAT? -> 1 \n {CLEAN}"
INTACT = """
    :SOUR:INP:STAT? -> 0
    :SOUR:SENS? -> 0
    :SOUR:BATT:VST? -> 10.500000
    :SOUR:BATT:LEV:IMM? -> 3.250000
    :SOUR:BATT:RANG? -> 4.000000
    :SOUR:BATT:VEN? -> 1
    :SOUR:BATT:CEN? -> 0
    :SOUR:BATT:TEN? -> 0
"""


def start(span):
    return f"""
        :SOUR:CURR:LEV:IMM 0
        :SOUR:FUNC:MODE BATT
        :SOUR:BATT:LEV:IMM 0
        :SOUR:BATT:RANG {span}
        :SOUR:BATT:RANG? -> {span}.000000
        :SOUR:BATT:VEN 1
        :SOUR:BATT:VEN? -> 1
        :SOUR:BATT:CEN 0
        :SOUR:BATT:CEN? -> 0
        :SOUR:BATT:TEN 0
        :SOUR:BATT:TEN? -> 0
        {CLEAN}
        :SOUR:BATT:VST 10.5
    """


def level(amps):
    return f":SOUR:BATT:LEV:IMM {amps} \n :SOUR:BATT:LEV:IMM? -> {amps:.6f} \n {CLEAN}"


def armed(span, amps):
    return f"{start(span)} :SOUR:BATT:VST? -> 10.500000 \n {level(amps)}"


def measure(volts, amps):
    return f":MEAS:VOLT? -> {volts:.6f} \n :MEAS:CURR? -> {amps:.6f} \n {CLEAN}"


def poll(volts, amps, state):
    return f"{measure(volts, amps)} \n :SOUR:INP:STAT? -> {state} \n {SENSE}"


def found_off(volts):
    return f"{measure(volts, 0)} \n :SOUR:INP:STAT? -> 0 \n :SOUR:INP:STAT? -> 0"


def remeasure(volts):
    return f"{SET_UP} \n {OFF} \n :MEAS:VOLT? -> {volts:.6f} \n :MEAS:CURR? -> 0.000000 \n {CLEAN}"


@pytest.fixture
def idle(wired):
    load, peer = wired("rigol-dl3021")
    with peer.expects(IDN, SET_UP, OFF):
        load.stop()
    return load, peer


@pytest.fixture
def running(idle):
    load, peer = idle
    with peer.expects(armed(4, 3.25), ON):
        load.deliver(discharge(3.25, 10.5))
    return load, peer


def seen_at(load, peer, volts):
    with peer.expects(poll(volts, 3.25, 1), ":SOUR:BATT:LEV:IMM? -> 3.250000"):
        return load.read()


def test_a_discharge_reads_negative(running):
    assert seen_at(*running, 12.4) == DeviceReading(12.4, -3.25)


def test_only_what_changed_is_sent(running):
    load, peer = running
    with peer.expects(level(1.5)):
        load.deliver(discharge(3.25, 10.5))
        load.deliver(discharge(3.25, 10.5)._replace(current_a=-1.5))


def test_the_range_changes_with_the_input_off(running):
    load, peer = running
    with peer.expects(OFF, armed(40, 10), ON):
        load.deliver(discharge(10, 10.5))


def test_a_cut_off_that_is_not_held_keeps_the_input_off(idle):
    load, peer = idle
    refused = pytest.raises(DeviceError, match=r"unit .*VST\?` gives `0.000000` after `:SOUR:BATT:VST 10.5`")
    with peer.expects(start(4), ":SOUR:BATT:VST? -> 0.000000"), refused:
        load.deliver(discharge(3.25, 10.5))


def test_it_stops_itself_and_stays_stopped(running):
    load, peer = running
    seen_at(load, peer, 10.6)
    with peer.expects(found_off(11.7), INTACT, poll(11.9, 0, 0)):
        assert load.read() == DeviceReading(11.7, 0.0, cut_off=True)
        load.deliver(discharge(3.25, 10.5))
        assert load.read().cut_off
    with peer.expects(OFF, poll(11.9, 0, 0)):
        load.stop()
        assert not load.read().cut_off


def found_off_and_restarted(load, peer, rested_v):
    with peer.expects(found_off(rested_v), INTACT, remeasure(rested_v)):
        measured = load.read()
    assert not measured.cut_off
    assert "its input is off" in measured.drifted
    with peer.expects(armed(4, 3.25), ON):
        load.deliver(discharge(3.25, 10.5))


@pytest.mark.parametrize(("loaded_v", "rested_v"), [(11.8, 11.9), (12.6, 12.2)], ids=["watched", "PC asleep"])
def test_going_off_well_above_the_stop_voltage_is_no_cut_off_however_often(running, loaded_v, rested_v):
    seen_at(*running, loaded_v)
    for _ in range(3):
        found_off_and_restarted(*running, rested_v)


@pytest.mark.parametrize("loaded_v", [None, 10.95], ids=["collapsed at once", "fell steeply"])
def test_a_stop_between_polls_is_a_cut_off(running, loaded_v):
    load, peer = running
    if loaded_v:
        seen_at(load, peer, loaded_v)
    with peer.expects(found_off(12.7), INTACT):
        assert load.read() == DeviceReading(12.7, 0.0, cut_off=True)


def test_one_wild_reply_about_its_input_is_no_cut_off(running):
    load, peer = running
    with peer.expects(
        measure(12.4, 3.25),
        ":SOUR:INP:STAT? -> 0 \n :SOUR:INP:STAT? -> 1",
        SENSE,
        ":SOUR:BATT:LEV:IMM? -> 3.250000",
    ):
        assert load.read() == DeviceReading(12.4, -3.25)


def test_a_restart_is_no_cut_off(running):
    load, peer = running
    seen_at(load, peer, 10.6)
    with peer.expects(
        found_off(11), ":SOUR:INP:STAT? -> 0", SENSE, ":SOUR:BATT:VST? -> 0.000000 \n" * 2, remeasure(11)
    ):
        measured = load.read()
    assert measured.drifted
    assert not measured.cut_off


def test_a_turned_knob_is_noticed(running):
    load, peer = running
    with peer.expects(poll(12.4, 3.9, 1), ":SOUR:BATT:LEV:IMM? -> 3.900000 \n" * 2, remeasure(12.5)):
        assert "3.900000" in load.read().drifted


BALKS = ":SOUR:INP:STAT ON \n :SOUR:INP:STAT? -> 0"


def test_a_weak_battery_reaches_the_cut_off_before_the_input_is_read_back(idle):
    load, peer = idle
    with peer.expects(armed(4, 3.25), BALKS, CLEAN, INTACT, poll(12.9, 0, 0)):
        load.deliver(discharge(3.25, 10.5))
        assert load.read().cut_off


def test_an_input_that_is_refused_with_an_error_is_no_cut_off(idle):
    load, peer = idle
    with (
        peer.expects(armed(4, 3.25), BALKS, 'SYST:ERR? -> -221,"Conflict"', CLEAN),
        pytest.raises(DeviceError),
    ):
        load.deliver(discharge(3.25, 10.5))


def test_a_switch_that_shows_late_is_asked_again_but_not_sent_again(wired):
    load, peer = wired("rigol-dl3021", settle="20 s")
    late_on = ":SOUR:INP:STAT ON", ":SOUR:INP:STAT? -> 0 \n" * 3, ":SOUR:INP:STAT? -> 1", CLEAN
    late_off = ":SOUR:INP:STAT OFF", ":SOUR:INP:STAT? -> 1 \n" * 3, ":SOUR:INP:STAT? -> 0", CLEAN
    with peer.expects(IDN, SET_UP, OFF, armed(4, 3.25), *late_on, *late_off):
        load.deliver(discharge(3.25, 10.5))
        load.stop()
    assert load.settle_s == 20


def test_a_lost_measurement_switches_nothing(wired):
    load, peer = wired("rigol-dl3021", timeout="0.3 s")
    with peer.expects(IDN, SET_UP, OFF, armed(4, 3.25), ON):
        load.deliver(discharge(3.25, 10.5))
    with peer.expects(":MEAS:VOLT?", IDN, poll(12.4, 3.25, 1), ":SOUR:BATT:LEV:IMM? -> 3.250000"):
        assert load.read() == DeviceReading(12.4, -3.25)


def test_a_closed_connection_switches_nothing(running):
    load, peer = running
    peer.hang_up()
    with peer.expects(IDN, poll(12.4, 3.25, 1), ":SOUR:BATT:LEV:IMM? -> 3.250000"):
        assert load.read() == DeviceReading(12.4, -3.25)
    with peer.expects(poll(12.4, 3.25, 1), ":SOUR:BATT:RANG? -> 4"):
        assert load.read() == DeviceReading(12.4, -3.25)


@pytest.mark.parametrize("stray", [b"\n0\n", b"\n0"])
def test_its_stray_zero_is_never_an_answer(running, stray):
    load, peer = running
    measures = (b":MEAS:VOLT?", b"12.400000" + stray), (b":MEAS:CURR?", b"-0.000067" + stray)
    with peer.expects(*measures, CLEAN, ":SOUR:INP:STAT? -> 1", SENSE, ":SOUR:BATT:LEV:IMM? -> 3.250000"):
        assert load.read() == DeviceReading(12.4, 0.000067)


def test_off_is_the_first_command_and_is_read_back(wired):
    load, peer = wired("rigol-dl3021")
    stuck = ":SOUR:INP:STAT OFF \n :SOUR:INP:STAT? -> 1"
    with (
        peer.expects(IDN, stuck, CLEAN, SET_UP, stuck, CLEAN),
        pytest.raises(DeviceError, match="gives `1` after"),
    ):
        load.off()
    with peer.expects(OFF):
        load.off()


def test_off_tries_a_new_connection_if_the_old_one_is_dead(wired):
    load, peer = wired("rigol-dl3021", timeout="0.3 s")
    with peer.expects(IDN, (b":SOUR:INP:STAT OFF", HANG_UP), IDN, OFF):
        load.identify()
        load.off()


def test_probe_only_asks(wired):
    load, peer = wired("rigol-dl3021")
    asks = (
        f":MEAS:VOLT? -> 12.400000 \n {CLEAN} \n :MEAS:CURR? -> 3.250000 \n {CLEAN} \n :SOUR:INP:STAT? -> 1"
    )
    with peer.expects(IDN, asks, SENSE):
        assert load.probe() == [
            ("voltage_v", "12.400000", 12.4),
            ("current_a", "3.250000", -3.25),
            (":SOUR:INP:STAT?", "1", None),
            (":SOUR:SENS?", "0", None),
        ]


BARE = """
kind: source
model: EL1
does: discharge
backstop: its cut-off
envelope: [{current: 30 A, up_to: 60 V}]
positive: discharge
off: [{send: INP OFF, ask: "INP?", reply: 0}]
levels: ["VOLT:OFF {volts}", "CURR {amps}"]
on: [INP ON]
measure: [{ask: "MEAS?", reply: "{volts},{amps}"}]
"""


def test_a_profile_with_no_watch_and_no_read_back_tells_a_late_switch_from_a_cut_off(wired):
    load, peer = wired("mine", text=BARE, settle="20 s")
    start = "*IDN? -> ACME,EL1,1 \n INP OFF \n INP? -> 0 \n VOLT:OFF 10.5 \n CURR 3 \n INP ON"
    with peer.expects(start, "MEAS? -> 10.9,3", "INP? -> 0 \n" * 4, "INP? -> 1"):
        load.deliver(discharge(3, 10.5))
        assert load.read() == DeviceReading(10.9, -3.0)
    with peer.expects("MEAS? -> 11.8,0", "INP? -> 0 \n" * 2):
        assert load.read() == DeviceReading(11.8, 0.0, cut_off=True)
