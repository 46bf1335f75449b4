import os
import re

import pytest
from pytest import approx

from orchestrator.twin.emulators.models import INSTRUMENTS
from tests.twin.emulators.clients import SMALL, Wire, address, one_device

ENDINGS = {"hameg-hm8143": b"\r", "agilent-e5270b": b"\r\n"}
PROBES = "battery: {channel: 101, sensor: K}, chamber: {channel: 102, sensor: K}"


@pytest.mark.parametrize("profile", INSTRUMENTS)
def test_each_says_that_it_is_an_emulator(profile):
    with one_device(profile) as lab:
        fields = Wire(lab, ending=ENDINGS.get(profile, b"\n")).ask("*idn?").split(",")
        assert fields[3 if profile == "hameg-hm8143" else 2].strip() == "EMULATOR"
        assert lab.live() == set()


@pytest.mark.parametrize(
    "header", [":SOURce:CURRent:LEVel:IMMediate", "sour:curr:lev:imm", "CURR", ":Current:Imm"]
)
def test_headers_may_be_long_or_short(header):
    with one_device("rigol-dl3021") as lab:
        load = Wire(lab)
        load.send(f"{header} 1.5")
        assert (load.ask(":SOUR:CURR:LEV:IMM?"), load.error()) == ("1.500000", 0)


@pytest.mark.parametrize(
    ("command", "code"),
    [
        ("CURRE 1", -113),  # neither the long form nor the short
        ("NOTHING?", -113),
        ("CURR:VON 1;INP 1", -113),  # this means CURR:INP
        ("CURR", -109),
        ("CURR 1,2", -109),
        ("CURR one", -104),
        ("CURR #11x", -104),
        ("CURR nan", -222),
        ("CURR 5", -222),  # in the 4 A range
        ("INP MAYBE", -224),
        ("INP ON;:CURR:RANG MAX", -221),
        ("\xff\x00?", -113),
    ],
)
def test_a_refused_command_leaves_only_an_error(command, code):
    with one_device("rigol-dl3021") as lab:
        load = Wire(lab)
        load.send(command)
        assert (load.error(), load.ask("SYST:ERR?"), load.number("CURR?")) == (code, '0,"No error"', 0)


def test_the_error_queue_is_ten_deep():
    with one_device("keysight-34970a") as lab:
        meter = Wire(lab)
        meter.send(*["WRONG"] * 12)
        assert [meter.error() for _ in range(10)] == [-113] * 9 + [-350]
        assert meter.ask("SYST:ERR?") == '+0,"No error"'


def test_the_load_reads_discharge_as_positive_once_a_second():
    with one_device("rigol-dl3021") as lab:
        load = Wire(lab)
        load.send(":SOUR:FUNC:MODE FIX", ":SOUR:FUNC CURR", ":SOUR:CURR:LEV:IMM 2", ":SOUR:INP:STAT ON")
        assert (load.ask(":SOUR:FUNC?"), load.number(":MEAS:CURR?")) == ("CC", approx(2, abs=0.002))
        load.send(":SOUR:CURR:LEV:IMM 3")
        lab.advance(0.5)
        assert (load.number(":MEAS:CURR?"), lab.cells["a"].current_a) == (approx(2, abs=0.002), -3)
        lab.advance(0.5)
        lab.devices["it"].stray_zero = True
        assert (load.number(":MEAS:CURR?"), load.line()) == (approx(3, abs=0.002), "0")


def test_von_starts_the_load_but_never_stops_it():
    with one_device("rigol-dl3021", battery=SMALL) as lab:
        load = Wire(lab)
        load.send(":SOUR:CURR:VON 14", ":SOUR:CURR 1", ":SOUR:INP:STAT ON")
        assert lab.live() == set()
        load.send(":SOUR:CURR:VON 11")
        lab.advance(7200)
        assert lab.live() == {"it"}
        assert lab.cells["a"].voltage_v < 10


@pytest.mark.parametrize(
    ("stop", "least_ah", "most_ah"),
    [("VST 11;VEN 1", 0.4, 1.3), ("CST 123;CEN 1", 0.1229, 0.1231), ("TIM 36;TEN 1", 0.0099, 0.0101)],
)
def test_battery_mode_stops_with_nobody_connected(stop, least_ah, most_ah):
    with one_device("rigol-dl3021", battery=SMALL) as lab:
        Wire(lab).send(
            ":SOUR:FUNC:MODE BATT", ":SOUR:BATT:LEV:IMM 1", f":SOUR:BATT:{stop}", ":SOUR:INP:STAT ON"
        )
        lab.advance(7200)
        assert lab.live() == set()
        assert least_ah < lab.cells["a"].discharged_ah < most_ah
        assert Wire(lab).ask(":SOUR:INP:STAT?") == "0"


@pytest.mark.parametrize("limit", ["CURR:VLIM 12", "CURR:ILIM 9", "CURR 20"])  # the last is over 200 W
def test_the_load_trips(limit):
    with one_device("rigol-dl3021") as lab:
        Wire(lab).send("CURR:RANG MAX", "CURR 10", "INP ON", limit)
        assert lab.live() == {"it"}
        lab.advance(1)
        assert lab.live() == set()


def test_the_dp832_charges_through_one_channel_and_cannot_sink():
    with one_device("rigol-dp832", "channel: 2", battery=SMALL) as lab:
        supply = Wire(lab)
        supply.send(":APPL CH1,12,1", ":OUTP CH1,ON")
        assert (lab.live(), supply.ask(":OUTP? CH1"), supply.ask(":OUTP? CH2")) == (set(), "ON", "OFF")
        supply.send(":SOUR2:VOLT 5", ":SOUR2:CURR 0.01", ":OUTP CH2,ON")
        assert (supply.ask(":OUTP:MODE? CH2"), lab.cells["a"].current_a) == ("CV", 0)
        supply.send(":SOUR2:VOLT 14.4")
        assert re.fullmatch(r"13\.\d{4},0\.0\d{3},0\.1\d\d", supply.ask(":MEAS:ALL? CH2"))
        assert supply.ask(":OUTP:MODE? CH2") == "CC"
        supply.send(":INST:NSEL 2", ":OUTP:OVP:VAL 13.5", ":OUTP:OVP ON")
        lab.advance(7200)
        assert (lab.live(), supply.ask(":OUTP:OVP:QUES?"), supply.error()) == (set(), "YES", 0)


def test_the_dp832_delayer_switches_off_with_nobody_connected():
    with one_device("rigol-dp832") as lab:
        delayer = ":DELAY:GROUP 1", ":DELAY:CYCLE N,1", ":DELAY:PARA 0,ON,36", ":DELAY:ENDS OFF", ":DELAY ON"
        Wire(lab).send(":APPL CH1,14.4,0.1", *delayer)
        lab.advance(100)
        assert (lab.live(), lab.cells["a"].charged_ah) == (set(), approx(0.001))


def test_the_2460_drains_the_battery_when_off_unless_told_otherwise():
    with one_device("keithley-2460") as lab:
        smu, cell = Wire(lab), lab.cells["a"]
        smu.send("SOUR:FUNC VOLT", "SENS:CURR:RANG 4", "OUTP:CURR:SMOD HIMP")  # not this function's
        assert (lab.live(), cell.current_a) == ({"it"}, approx(-0.4))
        smu.send("OUTP:VOLT:SMOD HIMP")
        assert (lab.live(), cell.current_a) == (set(), 0)
        assert smu.number("MEAS:VOLT?") == approx(0, abs=1e-3)
        smu.send("*RST", "SENS:CURR:RANG 1")
        assert (lab.live(), cell.current_a) == ({"it"}, approx(-0.1))
        assert (smu.ask("SYST:ERR?"), lab.devices["it"].state["relay_cycles"]) == ('0,"No error;0;0 0"', 1)


def test_the_2460_settles_at_its_voltage_with_nobody_connected():
    with one_device("keithley-2460", battery=SMALL) as lab:
        smu = Wire(lab)
        smu.send("SOUR:FUNC VOLT", "SOUR:VOLT:RANG 20", "SOUR:VOLT:ILIM 0.5", "SOUR:VOLT 12", "OUTP ON")
        reply = smu.ask('READ? "defbuffer1", SOUR, READ')
        assert re.fullmatch(r"1\.2\d{5}E\+01,-[45]\.\d{6}E-01", reply)
        assert smu.ask("SOUR:VOLT:ILIM:TRIP?") == "1"
        smu.send("SENS:CURR:RANG 0.1")
        assert smu.number("MEAS:CURR?") == 9.9e37
        smu.socket.close()
        lab.advance(20 * 3600)
        assert (lab.cells["a"].voltage_v, lab.cells["a"].current_a) == approx((12, 0), abs=0.02)


def test_the_2460_as_a_current_source_drains_a_battery_above_its_voltage_limit():
    with one_device("keithley-2460") as lab:
        smu = Wire(lab)
        smu.send("SOUR:FUNC CURR", "SOUR:CURR:VLIM 20", "SOUR:CURR 0", "OUTP ON")
        assert (lab.live(), smu.number("MEAS:VOLT?")) == (set(), approx(lab.cells["a"].voltage_v, abs=1e-3))
        smu.send("SOUR:CURR -0.1", "SOUR:CURR:VLIM 10.5")
        assert (smu.ask("SOUR:CURR:VLIM:TRIP?"), lab.cells["a"].current_a) == ("1", approx(-4.2))


def test_the_66332a_leaks_when_off_unless_it_has_the_relay():
    with one_device("hp-66332a") as lab:
        supply = Wire(lab)
        supply.send("OUTP:REL OFF", "SYST:REM")
        assert (supply.error(), supply.error(), lab.cells["a"].current_a) == (-241, 602, -0.015)
    with one_device("hp-66332a", "features: [relay]") as lab:
        assert (Wire(lab).ask("*OPT?"), lab.cells["a"].current_a) == ("0", 0)


def test_the_66332a_sinks_overflows_and_comes_back_on_after_a_trip():
    with one_device("hp-66332a") as lab:
        supply = Wire(lab)
        supply.send("VOLT 10.5", "CURR 1", "OUTP ON")
        volts, amps = map(float, supply.ask("MEAS:VOLT?;CURR?").split(";"))
        assert (volts, amps) == approx((lab.cells["a"].voltage_v, -758 * 0.00132), abs=1e-3)
        supply.send("SENS:CURR:RANG 0.02")
        assert (supply.ask("STAT:OPER:COND?"), supply.ask("MEAS:CURR?")) == ("2048", "9.91000E+37")
        supply.send("CURR:PROT:STAT 1")
        lab.advance(1)
        assert (lab.live(), supply.ask("STAT:QUES:COND?")) == (set(), "2")
        supply.send("CURR:PROT:STAT 0", "OUTP:PROT:CLE")
        assert lab.live() == {"it"}


def test_replies_end_in_cr_lf_on_rs232():
    with one_device("hp-66332a", serial=True) as lab:
        port = os.open(address(lab), os.O_RDWR | os.O_NOCTTY)
        os.write(port, b"SYST:REM\nSYST:ERR?\n")
        assert os.read(port, 100) == b'+0,"No error"\r\n'
        os.close(port)


def test_the_hm8143():
    with one_device("hameg-hm8143") as lab:
        supply = Wire(lab, ending=b"\r")
        assert (supply.ask("STA"), supply.ask("MI1")) == ("OP0 --- --- RM1", "I1: 0.000A")
        supply.send("su1:10.50", "SI1:0.123", "SI1:2.500", "NONSENSE", "SI2:1.000", "OP1")
        answers = [supply.ask(each) for each in ("RU1", "RI1", "MI1", "STA")]
        assert answers == ["U1:10.50V", "I1: 0.123A", "I1=-0.123A", "OP1 CC1 CV2 RM1"]
        assert re.fullmatch(r"U1:1[23]\.\d\dV", supply.ask("MU1"))
        supply.send("SF")
        lab.advance(1)
        assert lab.live() == set()
        supply.send("CLR")
        assert supply.ask("RU1") == "U1:00.00V"


def test_the_e5270b():
    with one_device("agilent-e5270b", "channel: 2, return_channel: 4") as lab:
        smu, cell = Wire(lab, ending=b"\r\n"), lab.cells["a"]
        smu.send("*CLS", "DV 2,0,1,0.1", "CN 2", "DV 2,0,1,0.5")
        assert (smu.ask("ERR?"), smu.ask("ERR?"), cell.current_a) == ("100,200,120,0", "0,0,0,0", 0)
        smu.send("CN 4")
        assert re.fullmatch(r"CBV\+1\d\.\d{4}E\+00", smu.ask("TV 2,0"))
        assert cell.current_a == approx(-1e-4)
        smu.send("FMT 21", "DV 4,0,0,0.1", "DI 2,0,-0.05,10.5,1")
        assert re.fullmatch(r"000BI-(50\.00|49\.99)\d{3}E-03", smu.ask("TI 2,0"))
        smu.send("DI 2,0,-0.05,14,1")
        assert (smu.ask("TI 2,0")[:5], cell.current_a) == ("008BI", 0)
        smu.send("DI 2,0,-0.05,14")  # the compliance follows the current, to -14 V
        assert (lab.live(), cell.current_a) == ({"it"}, approx(-0.05))
        smu.send("CL 2")
        assert lab.live() == set()


def test_the_34970a_reads_low_until_its_junction_is_internal():
    with one_device("keysight-34970a", PROBES) as lab:
        meter = Wire(lab)
        lab.cells["a"].degc, lab.cells["a"].chamber.degc = 45, 60

        def read():
            return [float(each) for each in meter.ask("READ?").split(",")]

        meter.send("CONF:TEMP TC,K,(@101:103)", "UNIT:TEMP C,(@101:103)")
        assert read() == approx([25, 40, 0], abs=0.05)
        meter.send("TEMP:TRAN:TC:RJUN:TYPE INT,(@101:103)")
        assert read() == approx([45, 60, 20], abs=0.05)  # the open input looks plausible
        meter.send("TEMP:TRAN:TC:CHEC ON,(@101:103)")
        lab.inject("thermistor_open")
        assert re.fullmatch(r"\+9\.90000000E\+37,\+[56]\.\d{8}E\+01,\+9\.90000000E\+37", meter.ask("READ?"))
        meter.send("CONF:TEMP THER,10000,(@102)")
        assert (read(), meter.error()) == (approx([60], abs=0.05), 0)
