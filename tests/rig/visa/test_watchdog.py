"""The EA PSB and the Keysight RP7900, line by line."""

import pytest

from orchestrator.errors import BadInput
from orchestrator.rig.file import PROFILES
from orchestrator.rig.protocols import DeviceError, DeviceReading
from tests.rig.visa.scripted import build, charge, discharge

CLEAN = 'SYST:ERR? -> 0,"No error"'
EXPIRED = "unit: its watchdog expired and switched its output off"

EA_IDN = "*IDN? -> EA Elektro-Automatik GmbH&Co.KG, PSB 10080-340, 2105110001, V3.06 10.05.2022"
EA_REMOTE = "SYST:LOCK:OWN? -> REMOTE"
EA_OFF = f"OUTP OFF \n OUTP? -> OFF \n {CLEAN}"
EA_IDLE = f"{CLEAN} \n SYST:LOCK ON \n {EA_REMOTE} \n {CLEAN} \n {EA_OFF}"
EA_RESTING = "MEAS:VOLT? -> 12.80V \n MEAS:CURR? -> 0.0 A"
EA_START = f"{EA_RESTING} \n SYST:CONF:MODE UIP \n POW 1500 \n SINK:POW 1500 \n VOLT:PROT 88 \n {CLEAN}"
EA_ARM = """
    POW:STAG:AFT:REM? -> AUTO
    SYST:COMM:MON:TIM? -> 10
    SYST:COMM:MON:ACT? -> OFF
    POW:STAG:AFT:REM OFF
    POW:STAG:AFT:REM? -> OFF
    SYST:COMM:MON:ACT ON
"""
EA_DRIVING = "OUTP? -> ON \n STAT:QUES:COND? -> 3072 \n POW:STAG:AFT:REM? -> OFF \n SYST:COMM:MON:TIM? -> 10"
EA_ON = f"""
    SYST:COMM:MON:ACT? -> ON
    {CLEAN}
    VOLT 10.5
    VOLT? -> 10.50V
    CURR 0
    CURR? -> 0.0A
    SINK:CURR 20.04
    SINK:CURR? -> 20.0A
    {CLEAN}
    OUTP ON
    OUTP? -> ON
    {CLEAN}
"""


@pytest.fixture
def ea(wired):
    supply, peer = wired("ea-psb")
    with peer.expects(EA_IDN, EA_IDLE, EA_START, EA_ARM, EA_ON):
        supply.deliver(discharge(20.04, 10.5))
    return supply, peer


def test_ea_is_armed_with_only_what_differs_and_then_sinks(ea):
    supply, peer = ea
    poll = "MEAS:VOLT? -> 12.41V \n MEAS:CURR? -> -20.0A"
    with peer.expects(EA_REMOTE, poll, EA_REMOTE, EA_DRIVING, "SYST:COMM:MON:ACT? -> ON \n CURR? -> 0.0A"):
        supply.watchdog.feed()
        assert supply.read() == DeviceReading(12.41, -20.0)
    assert supply.backstop == "its watchdog switches it off 10 s after the PC goes silent"


def test_ea_is_made_idle_as_soon_as_its_watchdog_is_disarmed(ea):
    supply, peer = ea
    poll = EA_REMOTE, EA_RESTING, EA_REMOTE, EA_DRIVING
    with peer.expects(*poll, "SYST:COMM:MON:ACT? -> OFF \n" * 2, EA_IDLE, EA_RESTING):
        assert "its watchdog is not armed" in supply.read().drifted


def test_ea_stays_off_if_its_watchdog_does_not_read_back(wired):
    supply, peer = wired("ea-psb")
    script = EA_IDN, EA_IDLE, EA_START, EA_ARM, "SYST:COMM:MON:ACT? -> OFF"
    with peer.expects(*script), pytest.raises(DeviceError, match="its watchdog is not armed"):
        supply.deliver(discharge(20, 10.5))


def test_eas_expiry_is_seen_before_remote_mode_is_taken_again_and_is_given_once(ea):
    supply, peer = ea
    signs = "SYST:LOCK:OWN? -> NONE \n" * 2, "STAT:OPER:COND? -> 128 \n" * 2
    idle_poll = EA_RESTING, EA_REMOTE, "OUTP? -> OFF"
    with peer.expects(*signs, EA_IDLE, *idle_poll, *idle_poll):
        assert supply.read() == DeviceReading(12.8, 0.0, drifted=EXPIRED, watchdog_expired=EXPIRED)
        assert not supply.read().watchdog_expired


RP_OFF = f"OUTP OFF \n OUTP? -> 0 \n {CLEAN}"
RP_RESTING = "MEAS:VOLT? -> +1.280000E+01 \n FETC:CURR? -> -2.336919E-04"
RP_WELL = "STAT:QUES:COND? -> +0"


def rp_start(trip_v, ceiling_v, cutoff_v, amps):
    return f"""
        *IDN? -> Keysight Technologies,RP7942A,MY58000123,B.03.02
        {CLEAN}
        {RP_OFF}
        {RP_RESTING}
        OUTP:PROT:CLE
        FUNC CURR
        FUNC? -> CURR
        VOLT:PROT {trip_v}
        VOLT:PROT:LOW:STAT ON
        VOLT:PROT:LOW:STAT? -> 1
        {CLEAN}
        OUTP:PROT:WDOG:DEL? -> +60
        OUTP:PROT:WDOG? -> 0
        OUTP:PROT:WDOG:DEL 5
        OUTP:PROT:WDOG:DEL? -> +5
        OUTP:PROT:WDOG ON
        OUTP:PROT:WDOG? -> 1
        {CLEAN}
        VOLT:LIM {ceiling_v}
        VOLT:LIM? -> {ceiling_v:+.6E}
        VOLT:PROT:LOW {cutoff_v}
        VOLT:PROT:LOW? -> {cutoff_v:+.6E}
        CURR {amps}
        CURR? -> {amps:+.6E}
        {CLEAN}
        OUTP ON
        OUTP? -> 1
        {CLEAN}
    """


def test_rp7900_discharges_with_a_negative_current_until_its_under_voltage_trip(wired):
    supply, peer = wired("keysight-rp7900", watchdog="5 s")
    tripped = RP_WELL, RP_RESTING, "OUTP? -> 1", RP_WELL, "STAT:QUES2:COND? -> +64 \n" * 2
    with peer.expects(rp_start(22, 20, 10.5, -30), *tripped, RP_OFF):
        supply.deliver(discharge(30, 10.5))
        measured = supply.read()
    assert (measured.cut_off, measured.drifted, supply.holds_floor) == (True, "", False)


def test_rp7900s_expiry_shows_only_in_its_status_and_outlasts_switching_off(wired):
    supply, peer = wired("keysight-rp7900", watchdog="5 s")
    with peer.expects(rp_start(17.28, 14.4, 0, 30), RP_OFF, "STAT:QUES:COND? -> +2048 \n" * 2):
        supply.deliver(charge(30, 14.4))
        supply.off()
    with peer.expects(CLEAN, RP_OFF, RP_RESTING, "OUTP? -> 0"):
        assert supply.read().watchdog_expired == EXPIRED


def test_a_watchdog_with_its_own_feed_command(wired):
    text = (PROFILES / "keysight-rp7900.yaml").read_text() + "  feed: [KICK]\n"
    supply, peer = wired("mine", text=text, watchdog="5 s")
    start = rp_start(17.28, 14.4, 0, 30).replace("WDOG? -> 1", "WDOG? -> 1 \n KICK")
    with peer.expects(start, "KICK", CLEAN):
        supply.watchdog.feed()  # nothing is armed yet
        supply.deliver(charge(30, 14.4))
        supply.watchdog.feed()
    assert not supply.watchdog.fed_by_any_traffic


@pytest.mark.parametrize(
    ("profile", "timeout", "message"),
    [
        ("keysight-rp7900", "2 h", "from 1 s to 3600 s"),
        ("ea-psb", "2.5 s", "whole seconds"),
        ("rigol-dl3021", "10 s", "no use for `watchdog`"),
    ],
)
def test_a_timeout_that_it_cannot_keep_is_refused(profile, timeout, message):
    with pytest.raises(BadInput, match=message):
        build(profile, watchdog=timeout)


def test_a_profile_must_read_the_timeout_back():
    text = (PROFILES / "keysight-rp7900.yaml").read_text().replace('reply: "{seconds}"', 'reply: "*"')
    with pytest.raises(BadInput, match=r"mine\.yaml:\d+: `arm` must read the timeout back"):
        build("mine", text=text)
