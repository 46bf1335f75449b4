"""Watchdogs and permit relays through the real drivers, judged by what the emulated battery really saw."""

import threading

import pytest

from orchestrator.errors import BadInput
from orchestrator.model.excitation import Prbs
from orchestrator.model.program import Drive
from orchestrator.model.signals import OFF, Outputs
from orchestrator.rig import permit
from orchestrator.rig.file import parse_rig
from orchestrator.rig.protocols import DeviceError
from orchestrator.rig.rig import Rig
from orchestrator.rig.visa.daq import Daq
from orchestrator.shipped import shipped
from tests.rig.batteries import SMALL
from tests.rig.drives import bulk, charge, discharge, firmware

MODULES = ["icpdas-et7060", "wago-750"]
PERMIT_RIG = (shipped("deploy") / "rigs/oracle-permit.yaml").read_text()
SHARED = (
    "\nchannels:\n  - name: a\n    devices: [cycler_a, load_a, chamber]\n  - name: b\n",
    """
  io: {profile: icpdas-et7060, modbus: {url: "tcp://192.0.2.30"}}
channels:
  - name: a
    devices: [cycler_a, load_a, chamber]
    permit: {device: io, relay: relay1}
  - name: b
    permit: {device: io, relay: relay1}
""",
)


def poll(lab, *benches, seconds=1):
    """As the loop does. Returns the last readings."""
    for _ in range(seconds):
        lab.advance(1)
        readings = [each.read() for each in benches]
        for each in benches:
            each.feed_watchdogs()
    return readings[0] if len(benches) == 1 else readings


@pytest.fixture
def shared_permit(station):
    lab, rig, a = station("shared-chamber", change=SHARED)
    b = rig.bench("b")
    for bench in (a, b):
        bench.claim(discharge(5))
        bench.apply(discharge(5))
    assert lab.live() == {"load_a", "load_b"}
    return lab, a, b


@pytest.mark.parametrize(
    ("name", "module", "outputs"),
    [
        ("oracle-permit", "icpdas-et7060", bulk(chamber=40)),
        ("oracle-permit", "wago-750", discharge(5, chamber=40)),
        ("riden-and-inputs", "icpdas-et7060", charge(1, 14.4)),
        ("ea-psb", "", charge(1, 14.4)),
        ("keysight-rp7900", "", discharge(2)),
    ],
)
def test_no_current_flows_ten_seconds_after_the_pc_goes_silent(station, name, module, outputs):
    lab, _, bench = station(name, SMALL, change=("icpdas-et7060", module))
    bench.apply(outputs)
    assert poll(lab, bench, seconds=12).drifted == ""
    lab.advance(9.5)
    live = lab.live()
    assert live and lab.cells["a"].current_a
    lab.advance(0.6)
    assert (lab.live(), lab.cells["a"].current_a) == (set(), 0)

    lab.history.clear()
    reading = poll(lab, bench)
    assert reading.watchdog_expired and reading.drifted and not reading.cut_off
    assert bench.safe() == []
    assert (poll(lab, bench).watchdog_expired, lab.history) == ("", [])
    bench.apply(outputs)
    assert (poll(lab, bench, seconds=2).drifted, lab.live()) == ("", live)


@pytest.mark.parametrize("module", MODULES)
def test_a_loop_that_reads_but_does_not_feed_loses_its_permit(station, module):
    lab, _, bench = station("oracle-permit", change=("icpdas-et7060", module))
    bench.apply(discharge(5))
    expiries = [lab.advance(1) or bench.read().watchdog_expired for _ in range(13)]
    assert (len(list(filter(None, expiries))), lab.live()) == (1, set())


@pytest.mark.parametrize("module", MODULES)
def test_a_pulled_cable_is_recorded_as_an_expiry_once_it_is_back(station, module):
    lab, _, bench = station("oracle-permit", change=("icpdas-et7060", module))
    bench.apply(discharge(5))
    poll(lab, bench)
    lab.unplug("io")
    with pytest.raises(DeviceError):
        bench.read()
    assert [each[:27] for each in bench.safe()] == ["io relay1 may still be live"]
    lab.advance(15)
    lab.replug("io")
    assert bench.safe() == []
    assert bench.read().watchdog_expired


@pytest.mark.parametrize("module", MODULES)
def test_a_module_that_has_restarted_is_armed_again(station, module):
    lab, _, bench = station("oracle-permit", change=("icpdas-et7060", module))
    bench.apply(discharge(5))
    lab.power_cycle("io")
    assert poll(lab, bench).drifted
    bench.apply(discharge(5))
    assert (poll(lab, bench).drifted, lab.live()) == ("", {"load"})
    lab.advance(10.1)
    assert lab.live() == set()


def test_the_permit_does_not_close_on_a_source_that_cannot_be_switched_off(station):
    lab, _, bench = station("oracle-permit")
    bench.apply(discharge(5))
    lab.unplug("load")
    assert bench.safe() and lab.live() == set()
    with pytest.raises(DeviceError, match="load may still be live"):
        bench.apply(Outputs(chamber_degc=40))
    assert lab.live() == set()


def test_the_permit_is_closed_through_a_rest_and_opens_a_welded_relay(station):
    lab, rig, bench = station("oracle-permit")
    closed = rig.wiring("a").permit.device.is_closed
    bench.apply(OFF)
    assert closed(["input1"]) == [False]
    bench.apply(discharge(65))
    lab.inject("relay_welded")
    bench.apply(OFF)
    assert (closed(["input1"]), lab.live()) == ([True], {"cycler external load"})
    assert (bench.safe(), lab.live()) == ([], set())


def test_a_contactor_that_does_not_follow_its_relay_keeps_everything_off(station, monkeypatch):
    monkeypatch.setattr(permit, "CONTACTOR_S", 0.01)
    lab, *_ = station("oracle-permit")
    miswired = Rig(parse_rig(lab.rig_text().replace("feedback: input1", "feedback: input2"), "rig"))
    with pytest.raises(DeviceError, match="did not close"):
        miswired.bench("a").apply(discharge(5))
    miswired.close()
    assert lab.history == []


def test_a_cyclers_program_does_not_run_on_behind_an_open_permit(station):
    lab, _, bench = station("oracle-permit")
    bench.apply(firmware())
    assert poll(lab, bench).firmware_phase == "charge"
    assert bench.safe(keep_firmware=True) == []
    assert (lab.live(), bench.read().firmware_phase) == (set(), "")


@pytest.mark.parametrize("module", MODULES)
def test_a_slow_upload_to_the_daq_does_not_starve_the_watchdog(station, module, monkeypatch):
    lab, _, bench = station("oracle-permit", change=("icpdas-et7060", module))
    fed, feed, deliver = threading.Semaphore(0), bench.feed_watchdogs, Daq.deliver

    def upload_for_a_while(daq, outputs):
        for _ in range(4):
            lab.advance(4)
            while fed.acquire(blocking=False):
                pass
            assert fed.acquire(timeout=30) and fed.acquire(timeout=30)  # the second began after the advance
        return deliver(daq, outputs)

    monkeypatch.setattr("orchestrator.rig.bench.FEEDS_IN_A_TIMEOUT", 500)
    monkeypatch.setattr(bench, "feed_watchdogs", lambda: (feed(), fed.release()))
    monkeypatch.setattr(Daq, "deliver", upload_for_a_while)
    bench.apply(Outputs(Drive(-4, 4, Prbs(5, 8, -4, 4, 2), ceiling_v=13.65, cutoff_v=9.35), -4, 13.65))
    assert (poll(lab, bench).drifted, lab.live()) == ("", {"daq"})


def test_a_shared_permit_stays_closed_for_the_channel_that_still_runs(shared_permit):
    lab, a, b = shared_permit
    assert a.safe() == []
    assert (poll(lab, b, seconds=12).drifted, lab.live()) == ("", {"load_b"})


def test_a_shared_permit_opens_for_a_source_that_cannot_be_reached(shared_permit):
    lab, a, b = shared_permit
    lab.unplug("load_a")
    assert a.safe() and lab.live() == set()
    assert "channel a opened the permit" in poll(lab, b).drifted
    with pytest.raises(DeviceError, match="is kept open, because load_a"):
        b.apply(discharge(5))
    lab.replug("load_a")
    lab.history.clear()
    b.apply(discharge(5))
    assert lab.history == [("b", {"load_b"})]


def test_one_channels_polls_do_not_keep_a_frozen_channel_live(shared_permit):
    lab, a, b = shared_permit
    assert "channel a did not feed" in poll(lab, b, seconds=11).watchdog_expired
    assert lab.live() == set()
    b.apply(discharge(5))
    assert lab.live() == {"load_b"}
    with pytest.raises(DeviceError, match="did not feed"):
        a.apply(discharge(5))
    assert a.read().watchdog_expired


def test_only_a_watchdog_that_will_be_armed_is_promised():
    def backstops(text):
        return Rig(parse_rig(text, "rig")).backstops("a")

    promise = "the permit relay (io relay1) opens within 10 s, unless another program polls io"
    assert set(backstops(PERMIT_RIG).values()) == {promise}
    plain = PERMIT_RIG.replace("icpdas-et7060", "modbus-relays").replace("watchdog: 10 s", "")
    assert "permit" not in str(backstops(plain.replace(", feedback: input1", "")))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("poll_every: 1 s", "poll_every: 6 s", "give it `watchdog: 12 s` or more, or shorten `poll_every`"),
        ("profile: rigol-dl3021", "profile: rigol-dl3021\n    timeout: 5 s", "the `timeout` of `load`"),
        ("relay: relay1", "relay: input2", "no relay `input2`"),
        ("feedback: input1", "feedback: inpt1", "did you mean `input1`"),
        ("device: io", "device: load", "no Modbus device"),
    ],
)
def test_a_permit_that_could_not_work_is_refused(old, new, words):
    with pytest.raises(BadInput, match=words):
        Rig(parse_rig(PERMIT_RIG.replace(old, new), "rig"))


def test_a_module_that_closes_its_relay_when_traffic_returns_finds_the_sources_off(station, monkeypatch):
    lab, _, bench = station("oracle-permit")
    module = lab.devices["io"]
    execute = module.execute

    def close_again_and_execute(request):
        monkeypatch.undo()
        module.wiring.close_relays("io", {"relay1"})
        live_at_first_request.append(module.wiring.live("a"))
        return execute(request)

    bench.apply(bulk(chamber=40))
    lab.advance(11)
    live_at_first_request = []
    monkeypatch.setattr(module, "execute", close_again_and_execute)
    assert bench.read().watchdog_expired
    assert (live_at_first_request, lab.live()) == ([set()], set())
