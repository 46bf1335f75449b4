"""A newcomer's mistakes each end in a message that says what to do."""

import pytest

from orchestrator.rig.file import load_rig
from orchestrator.store.version import software_version
from tests.service.station import give
from tests.support import ROOT, campaign, eventually, started


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_version():
    assert give("--version") == (0, f"orchestrator {software_version()}\n")


def test_a_simulation_that_the_usual_rig_cannot_do_names_the_rigs_that_can(tmp_path):
    said = give("run", ROOT / "schedules/multitone.yaml", "--simulate")
    assert said.status == 2
    assert "keithley-2460.yaml" in said.words and "oracle.yaml" not in said.words
    (tmp_path / "c.yaml").write_text(campaign("discharge: {current: 5 mA, for: 1 s}", "chamber: -60 degC"))
    assert "No ready rig can do it" in give("run", "c.yaml", "--simulate").words
    assert not list(tmp_path.glob("*.db"))


def test_a_lithium_cell_without_its_chemistry_is_told_so(tmp_path):
    (tmp_path / "c.yaml").write_text(
        "battery: {capacity: 3 Ah, end_of_discharge: 2.8 V, bulk: {current: 1 A, voltage: 4.2 V}}\n"
        "limits: {undervoltage: 2.5 V, overvoltage: 4.3 V, battery_temperature: 50 degC}\n"
        "steps: [rest: 10 s]\n"
    )
    said = give("rehearse", "c.yaml")
    assert said.status == 3 and "chemistry: lithium-ion" in said.words


@pytest.mark.parametrize(
    "line",
    [
        "init file",
        "init file/lab",
        "emulate --write-rig .",
        "emulate --write-rig none/rig.yaml",
        "emulate --write-rig rig.yaml --truth .",
        "emulate --write-rig rig.yaml --truth none/truth.csv",
    ],
)
def test_a_wrong_path_is_bad_input_and_nothing_is_written(tmp_path, line):
    (tmp_path / "file").touch()
    said = give(*line.split())
    assert said.status == 2 and "folder" in said.words
    assert [each.name for each in tmp_path.iterdir()] == ["file"]


def test_fast_emulators_give_up_on_a_lost_reply_before_it_is_a_gap(tmp_path):
    rig = tmp_path / "rig.yaml"
    with started("emulate", "--write-rig", rig, "--speed", 60):
        eventually(rig.exists)
    assert rig.read_text().count("timeout: 0.3 s") == len(load_rig(rig).devices)
