"""`safe`, `probe` and `check` as people give them, on emulated rigs."""

import json
import time
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from typer.testing import CliRunner

from orchestrator.cli.app import app
from orchestrator.errors import BadInput, Failure
from orchestrator.rig.file import load_rig, parse_rig
from orchestrator.rig.rig import Rig
from orchestrator.shipped import shipped
from orchestrator.twin.emulators.lab import Lab
from orchestrator.twin.flaws import Flaws
from tests.rig.batteries import SMALL
from tests.rig.drives import charge, discharge
from tests.support import campaign

RIGS = shipped("deploy") / "rigs"
RIG = Path("rig.yaml")
SPEED = 30


@pytest.fixture
def lab_of(tmp_path, monkeypatch):
    """A ready rig on emulators, with its file in rig.yaml. A process that died has left `outputs` on."""
    monkeypatch.chdir(tmp_path)
    with ExitStack() as stack:

        def make(name, outputs=None, **options):
            lab = stack.enter_context(Lab(SMALL, load_rig(RIGS / f"{name}.yaml"), **options))
            RIG.write_text(lab.rig_text(SPEED))
            if outputs:
                with closing(Rig(load_rig(RIG))) as rig:
                    rig.bench("a").claim(outputs)
                    rig.bench("a").apply(outputs)
                lab.advance(2)
                assert lab.live()
            return lab

        yield make


def invoke(words, **options):
    return CliRunner().invoke(app, words, catch_exceptions=False, **options)


def failure(words, **options):
    with pytest.raises(Failure) as caught:
        invoke(words, **options)
    assert not isinstance(caught.value, BadInput)
    return str(caught.value)


@pytest.mark.parametrize(
    ("name", "outputs", "away", "words"),
    [
        ("supply-and-load", discharge(5), "thermometer", "channel a: -5.00 A still flows"),
        ("two-batteries", discharge(5), None, "channel a or b: -5.00 A still flows"),
        ("supply-and-load", discharge(5), "load", "channel a: the current was not checked"),
    ],
)
def test_safe_does_not_say_off_while_a_welded_relay_passes_current(lab_of, name, outputs, away, words):
    lab = lab_of(name, outputs)
    lab.inject("relay_welded")
    if away:
        lab.unplug(away)
    assert words in failure("safe --rig rig.yaml")


def test_safe_needs_no_thermometer(lab_of):
    lab = lab_of("supply-and-load", charge(1, 14.4))
    lab.unplug("thermometer")
    assert "is off, and was read back" in invoke("safe --rig rig.yaml").output
    assert lab.live() == set()


@pytest.mark.parametrize(
    ("old", "new", "doubted"),
    [
        ("poll_every", "pol_every", ""),
        ("devices:\n  supply", "devises:\n  supply", ""),
        ("rigol-dp832", "rigol-dp8", "supply"),
        ("profile: rigol-dl3021", "profile: rigol-dl3021\n    timeout: soon", "load"),
        ("profile: rigol-dl3021", "profile: rigol-dl3021\n    features: [four_wire", "load"),
        ("station: lab1", "station: [lab1", ""),
        ("  supply:\n    profile", "  load:\n    profile", ""),
        ("  - meter_a\n", "", ""),
        ("- name: b", "- name: b: c", ""),
    ],
)
def test_safe_switches_off_whatever_is_wrong_with_the_rig_file(lab_of, old, new, doubted):
    lab = lab_of("two-batteries", discharge(5))
    assert old in RIG.read_text()
    RIG.write_text(RIG.read_text().replace(old, new))
    message = failure("safe --rig rig.yaml")
    assert lab.live() == set()
    assert "rig.yaml:" in message and "The current was not checked" in message
    assert "relays relay2" in message.partition("switched off and read back")[2]
    assert [
        line.split()[0] for line in message.splitlines() if "may still be live" in line
    ] == doubted.split()


def test_safe_switches_off_whatever_is_wrong_with_the_daemon_file(lab_of):
    lab = lab_of("supply-and-load", discharge(5))
    Path("daemon.yaml").write_text("rig: rig.yaml\ndb: run.db\ndigest_at: 8 oclock\n")
    assert "daemon.yaml:3" in failure("safe --config daemon.yaml")
    assert lab.live() == set()


def test_exercise_switches_nothing_on_without_consent(lab_of):
    changes = []
    lab_of("supply-and-load", on_change=lambda _, live: changes.extend(live))
    for answer in ("n\n", ""):
        assert "Nothing was switched on" in failure("probe --rig rig.yaml --exercise", input=answer)
    assert changes == []


@pytest.mark.slow
def test_the_lines_that_exercise_prints_remove_an_ammeters_offset(lab_of):
    lab = lab_of("keithley-2460", flaws=Flaws(ammeter_offset=0.9))
    began = time.monotonic()
    lab.follow(lambda: (time.monotonic() - began) * SPEED)
    output = invoke("probe --rig rig.yaml --exercise", input="y\n").output
    RIG.write_text(RIG.read_text() + output.partition("into the rig file:")[2])
    assert parse_rig(RIG.read_text(), "rig.yaml").calibration["smu"]["current"].date
    found = json.loads(invoke("probe --rig rig.yaml --exercise --yes --json").stdout)["exercise"]
    assert (found["problems"], found["rig_lines"], lab.live()) == ([], [], set())
    assert found["sources"][0]["zero_a"] == pytest.approx(0, abs=2e-4)


def test_check_names_the_backstops_and_what_the_rig_is_too_slow_for(tmp_path):
    path = tmp_path / "c.yaml"
    path.write_text(campaign("discharge: {current: 65 A, for: 0.15 s}"))
    assert "Warnings" not in invoke(["check", str(path)]).output
    output = invoke(["check", str(path), "--rig", str(RIGS / "oracle.yaml")]).output
    assert "`limits.step_charge`" in output
    assert "c.yaml:20: this discharge holds a current for 0.15 s" in output
    found = json.loads(invoke(["check", str(path), "--rig", str(RIGS / "oracle.yaml"), "--json"]).output)
    assert [each["line"] for each in found["warnings"]] == [20]
