"""The 2460, 66332A, HM8143, E5270B, DP832 and 34970A, line by line."""

import math

import pytest

from orchestrator.model.excitation import Tones
from orchestrator.model.program import Drive
from orchestrator.model.signals import Outputs
from orchestrator.rig.protocols import DeviceError, DeviceReading
from tests.rig.visa.scripted import charge, discharge

CLEAN = 'SYST:ERR? -> +0,"No error"'
SINE = Drive(-0.1, 0.1, Tones((0.01,), (0.1,)), ceiling_v=4.2, cutoff_v=3.0)


def sine(amps):
    return Outputs(SINE, amps, 4.2)


K_CLEAN = 'SYST:ERR? -> 0,"No error;0;0 0"'
K_HIMP = "OUTP:CURR:SMOD HIMP \n OUTP:VOLT:SMOD HIMP"
K_OFF = f"{K_HIMP} \n OUTP OFF \n OUTP? -> 0 \n OUTP:CURR:SMOD? -> HIMP \n OUTP:VOLT:SMOD? -> HIMP"
K_READ = 'READ? "defbuffer1", SOUR, READ'
K_IDN = "*IDN? -> KEITHLEY INSTRUMENTS,MODEL 2460,04686198,1.7.16a"
K_SET_UP = f"""
    *LANG? -> SCPI
    {K_CLEAN}
    OUTP:CURR:SMOD HIMP
    OUTP:VOLT:SMOD HIMP
    ROUT:TERM FRON
    ROUT:TERM? -> FRON
    SENS:CURR:RSEN ON
    SENS:CURR:RSEN? -> 1
    SENS:VOLT:RSEN ON
    SENS:VOLT:RSEN? -> 1
    SOUR:VOLT:READ:BACK ON
    {K_CLEAN}
"""
K_TO_IDLE = f"""
    {K_HIMP}
    OUTP OFF
    SOUR:FUNC CURR
    SOUR:FUNC? -> CURR
    SOUR:CURR 0
    SOUR:CURR? -> 0.000000E+00
    SOUR:CURR:RANG 0.001
    SENS:FUNC "VOLT"
    SENS:VOLT:RANG 20
    SOUR:CURR:VLIM 20
"""
K_IDLE = f"{K_TO_IDLE} SOUR:CURR:VLIM? -> 2.000000E+01 \n OUTP ON \n OUTP? -> 1 \n {K_CLEAN}"
K_RESTING = f"{K_READ} -> 0.000000E+00,3.799885E+00"
K_WATCH_IDLE = "OUTP? -> 1 \n SOUR:FUNC? -> CURR \n ROUT:TERM? -> FRON"


def k_start(span, volts, amps):
    return f"""
        {K_RESTING}
        OUTP:CURR:SMOD HIMP
        OUTP:VOLT:SMOD HIMP
        OUTP OFF
        SOUR:FUNC VOLT
        SOUR:FUNC? -> VOLT
        SENS:FUNC "CURR"
        SENS:CURR:RANG:AUTO ON
        SOUR:VOLT:ILIM 0.001
        SOUR:VOLT 0
        SOUR:VOLT:RANG {span}
        {K_CLEAN}
        {k_volts(volts)}
        {k_amps(amps)}
        {K_CLEAN}
        OUTP ON
        OUTP? -> 1
        {K_CLEAN}
    """


def k_volts(volts):
    return f"SOUR:VOLT {volts} \n SOUR:VOLT? -> {volts:.6E}"


def k_amps(amps):
    return f"SOUR:VOLT:ILIM {amps} \n SOUR:VOLT:ILIM? -> {float(amps):.6E}"


def k_poll(volts, amps, limit):
    watch = "OUTP? -> 1 \n SOUR:FUNC? -> VOLT \n ROUT:TERM? -> FRON \n SENS:CURR:RSEN? -> 1"
    return f"{K_READ} -> {volts:.6E},{amps:.6E} \n {watch} \n SOUR:VOLT:ILIM? -> {limit}"


@pytest.fixture
def keithley(wired):
    smu, peer = wired("keithley-2460", features=["four_wire"])
    with peer.expects(K_IDN, K_SET_UP, K_IDLE, K_RESTING, K_WATCH_IDLE, "SENS:VOLT:RSEN? -> 1"):
        assert smu.read() == DeviceReading(3.799885, 0.0)
    return smu, peer


def test_2460_discharges_as_a_voltage_source_and_opens_its_relay(keithley):
    smu, peer = keithley
    with peer.expects(k_start(7, 3, 6), k_poll(3.5, -6, 6), K_IDLE, K_OFF, K_CLEAN):
        smu.deliver(discharge(6, cutoff_v=2.5, floor_v=3.0))
        assert smu.read() == DeviceReading(3.5, -6.0)
        smu.stop()
        smu.off()


@pytest.mark.parametrize(("floor_v", "cut_off"), [(None, True), (3.0, False)])
def test_2460_settling_is_a_cut_off_unless_a_taper_was_asked_for(keithley, floor_v, cut_off):
    smu, peer = keithley
    with peer.expects(k_start(20, 3, 2), f"{K_READ} -> 3.0004,-1.2", k_poll(3.0004, -1.2, 2)):
        smu.deliver(discharge(2, cutoff_v=3.0, floor_v=floor_v))
        assert smu.read().cut_off is cut_off


def test_2460_passes_through_zero_without_its_relay_or_an_overshoot(keithley):
    smu, peer = keithley
    with peer.expects(k_start(20, 4.2, "1E-06")):
        smu.deliver(sine(0.0))
    for amps, *lines in [
        (0.05, k_amps(0.05)),
        (-0.01, k_amps(0.01), k_volts(3)),
        (0.0, k_amps("1E-06")),
        (0.08, k_volts(4.2), k_amps(0.08)),
    ]:
        with peer.expects(*lines, K_CLEAN):
            smu.deliver(sine(amps))
            smu.deliver(sine(amps))


def test_2460_does_not_drain_a_battery_that_is_above_the_ceiling(keithley):
    smu, peer = keithley
    with peer.expects(k_start(20, 3.7, "1E-06"), k_poll(3.702, -1e-6, "1E-06")):
        smu.deliver(charge(2, 3.7))
        smu.read()
    with peer.expects(
        k_poll(3.69, 1e-6, "1E-06").replace("VOLT:ILIM? -> 1E-06", "FUNC? -> VOLT"), k_amps(2), K_CLEAN
    ):
        smu.read()


def test_2460_does_not_steer_by_a_wild_voltage(keithley):
    smu, peer = keithley
    with peer.expects(k_start(20, 4.2, 2), f"{K_READ} -> 65.5,2", k_poll(3.9, 2, 2)):
        smu.deliver(charge(2, 4.2))
        assert smu.read() == DeviceReading(65.5, 2.0)


def test_2460_is_set_up_again_after_a_reset(keithley):
    smu, peer = keithley
    with peer.expects(
        k_start(20, 4.2, 2), f"{K_READ} -> 0,0 \n" * 2, "OUTP? -> 0 \n" * 2, K_SET_UP, K_IDLE, K_RESTING
    ):
        smu.deliver(charge(2, 4.2))
        measured = smu.read()
    assert measured.voltage_v == 3.799885
    assert "its output is off" in measured.drifted


def test_2460_without_sense_leads_has_remote_sense_switched_off_and_watched(wired):
    smu, peer = wired("keithley-2460")
    set_up = K_SET_UP.replace("RSEN ON", "RSEN OFF").replace("RSEN? -> 1", "RSEN? -> 0"), K_IDLE, K_RESTING
    with peer.expects(K_IDN, *set_up, K_WATCH_IDLE, "SENS:VOLT:RSEN? -> 1 \n" * 2, *set_up):
        assert "RSEN?` gives `1`" in smu.read().drifted


def test_2460_stays_off_if_its_voltage_limit_is_not_held(wired):
    smu, peer = wired("keithley-2460", features=["four_wire"])
    script = K_TO_IDLE, "SOUR:CURR:VLIM? -> 7.35", K_OFF, K_CLEAN
    with peer.expects(K_IDN, K_SET_UP, *script), pytest.raises(DeviceError, match="VLIM"):
        smu.read()


def test_2460_must_speak_scpi(wired):
    smu, peer = wired("keithley-2460", timeout="0.2 s")
    unheeded = K_HIMP, "OUTP OFF \n OUTP?", K_IDN, "OUTP?", K_IDN, "OUTP?"
    with (
        peer.expects(K_IDN, "*LANG? -> TSP", *unheeded),
        pytest.raises(DeviceError, match=r"send \*LANG SCPI"),
    ):
        smu.read()


def hp_set_up(remote=""):
    return f"""
        *IDN? -> HEWLETT-PACKARD,66332A,0,A.01.03
        SYST:LANG? -> SCPI
        {CLEAN}
        {remote}
        CURR:PROT:STAT 0
        VOLT:PROT 22
        SENS:CURR:RANG 5
        SENS:SWE:TINT 15.6E-6
        SENS:SWE:POIN 2565
        {CLEAN}
    """


HP_RESTING = "MEAS:VOLT?;CURR? -> 1.26012E+1;-5.18516E-3"
HP_ON = f"OUTP ON \n OUTP? -> 1 \n {CLEAN}"
HP_IDLE = f"CURR 0 \n CURR? -> 0.00000E+0 \n {HP_RESTING} \n VOLT 12.6 \n VOLT? -> 1.26000E+1 \n {HP_ON}"


def test_66332a_on_rs232(wired):
    supply, peer = wired("hp-66332a", terminal=True, replies_end=b"\r\n")
    levels = f"VOLT 14.395 \n VOLT? -> 1.43950E+1 \n CURR 5 \n CURR? -> 5.00016E+0 \n {CLEAN}"
    with peer.expects(hp_set_up("SYST:REM"), HP_IDLE, HP_RESTING, levels, HP_ON):
        supply.deliver(charge(5, 14.396))
        supply.deliver(charge(5, 14.397))  # the same 5 mV step
    poll = "MEAS:VOLT?;CURR? -> 1.3E+1;9.91E37 \n OUTP? -> 1 \n STAT:QUES:COND? -> 1024 \n CURR? -> 5.00016"
    with peer.expects(poll):
        measured = supply.read()
    assert math.isnan(measured.current_a)
    assert not measured.alarm
    with peer.expects("MEAS:VOLT?;CURR? -> 13;0 \n OUTP? -> 1 \n STAT:QUES:COND? -> 16 \n VOLT? -> 14.395"):
        assert "protection has tripped" in supply.read().alarm


def test_66332a_without_a_relay_is_left_idle_as_off_would_drain_the_battery(wired):
    supply, peer = wired("hp-66332a")
    with peer.expects(hp_set_up(), HP_IDLE):
        supply.off()


def test_a_source_that_ignores_off_gets_its_setup_and_then_off_again(wired):
    supply, peer = wired("hp-66332a", terminal=True, features=["relay"])
    off = "CURR 0 \n OUTP OFF \n OUTP? -> {0} \n OUTP:REL OFF \n OUTP:REL? -> {0} \n" + CLEAN
    identity, set_up = hp_set_up("SYST:REM").strip().split("\n", 1)
    with peer.expects(identity, off.format(1), set_up, off.format(0)):
        supply.off()


def test_66332a_with_a_relay_opens_it(wired):
    supply, peer = wired("hp-66332a", features=["relay"])
    off = "CURR 0 \n OUTP OFF \n OUTP? -> 0 \n OUTP:REL OFF \n OUTP:REL? -> 0"
    with peer.expects("*IDN? -> HEWLETT-PACKARD,66332A,0,A.01.03", off, CLEAN):
        supply.off()


@pytest.mark.parametrize("replies_end", [b"\r", b"\n", b"\r\n"])
def test_hm8143(wired, replies_end, monkeypatch):
    waits = []
    monkeypatch.setattr("orchestrator.rig.visa.instrument.time.sleep", waits.append)
    supply, peer = wired("hameg-hm8143", terminal=True, ends=b"\r", replies_end=replies_end, channel=2)
    script = """
        *IDN? -> HAMEG Instruments, HM8143,2.45
        CF
        SI2:0.000
        RI2 -> I2: 0.000A
        STA -> OP0 --- --- RM1
        OP1
        STA -> OP1 CV1 CC2 RM1
        MU2 -> U2:03.80V
        MI2 -> I2=+0.000A
        SU2:03.80
        RU2 -> U2:03.80V
        MU2 -> U2:03.80V
        MI2 -> I2=+0.000A
        SU2:03.00
        RU2 -> U2:03.00V
        SI2:0.123
        RI2 -> I2: 0.123A
        STA -> OP1 CV1 CC2 RM1
        MU2 -> U2:03.79V
        MI2 -> I2=-0.123A
        STA -> OP1 CV1 CC2 RM1
        RI2 -> I2: 0.123A
        SI2:0.000
        OP0
        STA -> OP0 --- --- RM1
    """
    with peer.expects(script):
        supply.deliver(discharge(0.1234, 3.0))
        assert supply.read() == DeviceReading(3.79, -0.123)
        supply.off()
    assert waits == [1.0]


def e5270b_poll(high="000BV+3.795850E+00", amps="008BI-50.00000E-03"):
    return f"""
        TV 2,0 -> 000BV+9.999999E+00
        TV 2,0 -> {high}
        TV 4,0 -> 000DV+9.999999E+00
        TV 4,0 -> 004DV-150.0000E-06
        TI 2,0 -> 000BI+9.999999E+00
        TI 2,0 -> {amps}
    """


def test_e5270b_between_two_channels(wired):
    smu, peer = wired("agilent-e5270b", ends=b"\r\n", replies_end=b"\r\n", channel=2, return_channel=4)
    clean = "ERR? -> 0,0,0,0"
    idle = f"CN 2 \n DI 2,0,0,20,1 \n CN 4 \n DV 4,0,0,0.1 \n {clean}"
    connect = f"*IDN? -> Agilent Technologies,E5270B,0,B.01.08 \n {clean} \n FMT 21 \n {clean}"
    with peer.expects(connect, idle, e5270b_poll(), "DV 2,0,3,0.05", clean, e5270b_poll()):
        smu.deliver(sine(-0.05))
        assert smu.read() == DeviceReading(pytest.approx(3.796), -0.05)
    with peer.expects(e5270b_poll("000Bz+3.795850E+00", "001BI+1.000000E-01")):
        measured = smu.read()
    assert math.isnan(measured.voltage_v)
    assert math.isnan(measured.current_a)
    with peer.expects("DV 2,0,4.2,0.05 \n ERR? -> 120,0,0,0", clean), pytest.raises(DeviceError, match="120"):
        smu.deliver(sine(0.05))
    with peer.expects(clean, "CL 2 \n CL 4", clean):
        smu.off()


def test_dp832(wired):
    supply, peer = wired("rigol-dp832", channel=2)
    off = f":OUTP CH2,OFF \n :OUTP? CH2 -> OFF \n {CLEAN}"
    script = f"""
        *IDN? -> RIGOL TECHNOLOGIES,DP832,DP8C174504862,00.01.14
        {CLEAN}
        {off}
        :INST:NSEL 2
        :OUTP:OCP OFF
        :OUTP:OVP:VAL 17.28
        :OUTP:OVP ON
        :OUTP:OVP:CLEAR
        {CLEAN}
        :SOUR2:VOLT 14.4
        :SOUR2:VOLT? -> 14.400
        :SOUR2:CURR 0.5
        :SOUR2:CURR? -> 0.500
        {CLEAN}
        :OUTP CH2,ON
        :OUTP? CH2 -> ON
        {CLEAN}
        :MEAS:ALL? CH2 -> 12.0010,0.4998,5.998
        :OUTP? CH2 -> ON
        :INST:NSEL 2
        :OUTP:OVP:QUES? -> NO
        :SOUR2:CURR? -> 0.500
        {off}
        :OUTP? CH2 -> OFF
    """
    with peer.expects(script):
        supply.deliver(charge(0.5, 14.4))
        assert supply.read() == DeviceReading(12.001, 0.4998)
        supply.stop()
        assert supply.read() == DeviceReading()
    assert not supply.measures


def test_34970a(wired):
    probes = {"battery": {"channel": 103, "sensor": "k"}, "chamber": {"channel": 101, "sensor": "PT100"}}
    meter, peer = wired("keysight-34970a", terminal=True, replies_end=b"\r\n", **probes)
    set_up = f"""
        {CLEAN}
        CONF:TEMP TC,K,(@103)
        UNIT:TEMP C,(@103)
        TEMP:TRAN:TC:RJUN:TYPE INT,(@103)
        TEMP:TRAN:TC:CHEC ON,(@103)
        TEMP:TRAN:TC:CHEC? (@103) -> 1
        {CLEAN}
        CONF:TEMP RTD,85,(@101)
        CONF? (@101) -> "TEMP RTD,85,+1.000000E+00,+3.000000E-06"
        UNIT:TEMP C,(@101)
        {CLEAN}
    """
    read = "ROUT:SCAN (@103) \n READ? -> {} \n ROUT:SCAN (@101) \n READ? -> +2.29800000E+01"
    with peer.expects("*IDN? -> HEWLETT-PACKARD,34970A,0,13-2-2", set_up, read.format("+2.31500000E+01")):
        assert meter.read() == DeviceReading(battery_degc=23.15, chamber_degc=22.98)
    with peer.expects("TEMP:TRAN:TC:CHEC? (@103) -> 0 \n" * 2, set_up, read.format("+9.90000000E+37")):
        assert math.isnan(meter.read().battery_degc)
