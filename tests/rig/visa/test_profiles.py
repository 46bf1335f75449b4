"""A user's own profile, its mistakes, and each shipped instrument's envelope."""

import re
from pathlib import Path

import pytest
from pydantic import ValidationError

from orchestrator.errors import BadInput
from orchestrator.model.excitation import Prbs
from orchestrator.model.program import Drive, Firmware
from orchestrator.rig.protocols import DeviceReading
from tests.rig.visa.scripted import build, charge, discharge

MANUAL = (Path(__file__).parents[3] / "docs" / "visa.md").read_text(encoding="utf-8")
SUPPLY = re.findall(r"(?s)```yaml\n(# profile\n.*?)```", MANUAL)[0]


def test_a_user_adds_a_supply_with_the_one_file_that_the_manual_shows(wired):
    supply, peer = wired("my-supply", text=SUPPLY)
    clean = 'SYST:ERR? -> 0,"No error"'
    off = f"OUTP OFF \n OUTP? -> 0 \n {clean}"
    levels = f"VOLT 14.400 \n VOLT? -> 14.4 \n CURR 8.000 \n CURR? -> 8 \n {clean}"
    poll = "MEAS:VOLT? -> 13.1 \n MEAS:CURR? -> 7.99 \n OUTP? -> 1 \n CURR? -> 8"
    on = f"OUTP ON \n OUTP? -> 1 \n {clean}"
    with peer.expects("*IDN? -> ACME,PS3010,1,1", clean, "SYST:REM", clean, off, levels, on, poll, off):
        supply.deliver(charge(8, 14.4))
        assert supply.read() == DeviceReading(13.1, 7.99)
        supply.stop()
    assert supply.refusal(charge(11, 14.4).drive, 15) == "it gives 10 A at most at 15 V, not 11 A"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("kind: source", "kind: sauce", "must be `source`, `daq` or `thermometer`"),
        ("levels:", "levls:", "did you mean `levels`"),
        ("{volts:.3f}", "{volt}", "did you mean `volts`"),
        ("{volts:.3f}", "{volts.__class__}", "stray brace"),
        ("{volts:.3f}", "{volts:>999999999}", "stray brace"),
        ("{volts:.3f}", "14", "must send `{volts}`"),
        ("SYST:REM", '"SYST:REM\\nOUTP ON"', "one line"),
        ("SYST:REM", "SYST:REM?", "use `ask`"),
        ("SYST:REM", "INST {channel}", "needs a list of `channels`"),
        ("if: driving", "if: drivng", "did you mean `driving`"),
        ('"MEAS:CURR?", reply: "{amps}"', '"MEAS:CURR?", reply: "*"', "holds `{amps}`"),
        (", reply: 0}", "}", "`ask` and `reply` go together"),
        ("send: OUTP OFF,", "send: OUTP OFF, if: driving,", "`off` has no condition `driving`"),
        ("send: OUTP OFF,", "send: OUTP OFF, if: serial,", "must send a command, with no `if`"),
        ('"MEAS:CURR?",', '"MEAS:CURR?", if: idle,', "holds `{amps}`"),
        ("if: idle", "send: OUTP OFF", "`watch` may only `ask`"),
        ("10 A", "10", "has no unit"),
    ],
)
def test_a_mistake_is_named_with_its_line(old, new, message):
    assert old in SUPPLY
    with pytest.raises(BadInput, match=r"mine\.yaml:\d+: .*" + re.escape(message)):
        build("mine", text=SUPPLY.replace(old, new))


@pytest.mark.parametrize(
    ("profile", "options", "message"),
    [
        ("rigol-dl3021", {"channel": 1}, "no use for `channel`"),
        ("rigol-dl3021", {"serial": {"baud": 300}}, "for an ASRL resource"),
        ("rigol-dp832", {"channel": 3}, "must be one of 1, 2"),
        ("hp-66332a", {"features": ["rely"]}, "did you mean `relay`"),
        ("keithley-2460", {"max_voltage": "200 V"}, "100 V at most"),
        ("agilent-e5270b", {"return_channel": 1}, "must differ"),
        ("keysight-u2300a", {}, "a DAQ needs `output`"),
        ("keysight-34970a", {}, "needs `battery` or `chamber`"),
        ("keysight-34970a", {"battery": {"channel": 101, "sensor": "K;*RST"}}, "unknown sensor"),
    ],
)
def test_options_must_suit_the_profile(profile, options, message):
    with pytest.raises(BadInput, match="unit: .*" + re.escape(message)):
        build(profile, **options)


@pytest.mark.parametrize("visa", ["192.168.1.5", "/dev/ttyUSB0", "TCPIP::host::SOCKET", ""])
def test_a_resource_must_look_like_one(visa):
    with pytest.raises(ValidationError, match="TCPIP::"):
        build("rigol-dl3021", visa)


@pytest.mark.parametrize(
    ("profile", "drive", "volts", "reason"),
    [
        ("rigol-dl3021", discharge(12, 10.5).drive, 15, ""),
        ("rigol-dl3021", discharge(14, 10.5).drive, 15, "200 W at most, not 210 W"),
        ("rigol-dl3021", discharge(41, 3).drive, 4.2, "40 A at most"),
        ("rigol-dl3021", charge(1, 14).drive, 15, "cannot charge"),
        ("rigol-dl3021", Drive(-4, 0, Prbs(6, 32, -4, 0, 3)), 15, "clock of 0.5 Hz at most"),
        ("rigol-dp832", discharge(1, 10.5).drive, 15, "cannot discharge"),
        ("rigol-dp832", charge(3, 14.4).drive, 15, ""),
        ("rigol-dp832", charge(3.1, 14.4).drive, 15, "3 A at most"),
        ("keithley-2460", charge(7, 4.2).drive, 4.3, ""),
        ("keithley-2460", charge(6, 8.4).drive, 8.6, "5 A at most"),
        ("keithley-2460", discharge(5, 10.5).drive, 15, "4 A at most"),
        ("keithley-2460", charge(1, 28).drive, 29, "raise its `max_voltage`"),
        ("keithley-2460", Drive(-1, 1, firmware=Firmware("cycle_group")), 15, "no programs"),
        ("hp-66332a", discharge(5, 10.5).drive, 15, ""),
        ("hp-66332a", charge(1, 28).drive, 29, "up to 20.475 V"),
        ("hameg-hm8143", discharge(2.1, 3).drive, 4.3, "2 A at most"),
        ("hameg-hm8143", discharge(0.0001, 3).drive, 4.3, "steps of 0.001 A"),
        ("agilent-e5270b", charge(0.1, 4.2).drive, 4.3, ""),
        ("agilent-e5270b", charge(1, 4.2).drive, 4.3, "0.1 A at most"),
    ],
)
def test_envelopes(profile, drive, volts, reason):
    refusal = build(profile).supplies[0].refusal(drive, volts)
    assert reason in refusal
    assert bool(refusal) == bool(reason)
