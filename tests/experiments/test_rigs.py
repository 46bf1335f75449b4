"""One campaign on every shipped rig, through its own drivers and emulators."""

import json
import os
import signal

import numpy as np
import pytest

from orchestrator.engine.machine import Machine
from orchestrator.errors import BadInput
from orchestrator.store.captures import read_captures
from tests.experiments.outcome import RIGS, quick_only, simulated
from tests.support import cli, compiled, rows

QUICK = ("keithley-2460", "supply-and-load")
SMALL = """\
name: small
parameters: {capacity: 4 Ah, power: 12 W}
battery:
  capacity: $capacity
  end_of_discharge: 10.5 V
  bulk: {current: 0.45C, voltage: 14.4 V}
limits: {undervoltage: 9.6 V, overvoltage: 15 V, battery_temperature: 50 degC}
sample_every: 30 s
steps:
  - discharge: {current: 0.45C, for: 40 min}
  - rest: 2 min
  - charge: {current: 0.25C, for: 3 min}
  - charge: {current: 0.45C, voltage: 13.8 V, until: {current_below: 0.25C}, timeout: 2 h}
  - discharge: {power: $power, for: 3 min}
  - profile: {file: drive.csv, sample_every: 3 s}  # one reading of a coarse ammeter may be 8 % off
  - capacity_check: 0.45C
  - rest: 1 min
  - discharge: {current: 0.45C, voltage: 10.6 V, until: {current_below: 0.3C}, timeout: 2 h}
"""
CELL = """\
name: cell
battery:
  chemistry: lithium-ion
  capacity: 2400 mAh
  end_of_discharge: 3 V
  bulk: {current: 1 A, voltage: 4.2 V}
limits: {undervoltage: 2.75 V, overvoltage: 4.3 V, battery_temperature: 55 degC}
sample_every: 1 min
steps:
  - discharge: {current: 1 A, for: 58 min}
  - rest: 1 h
"""
SWEEP = "  - sine_sweep: {frequencies: [500 mHz, 50 mHz, 5 mHz], periods: 3, max_current: 500 mA}\n"


@pytest.mark.parametrize("rig", quick_only(sorted(path.stem for path in RIGS.glob("*.yaml")), QUICK))
def test_the_same_campaign_runs_on_every_rig(tmp_path, rig):
    ah = 0.2 if rig == "agilent-e5270b" else 4  # it gives 100 mA
    (tmp_path / "drive.csv").write_text(f"0,{-0.4 * ah}\n60,{0.2 * ah}\n90,0\n100,{-0.1 * ah}\n160,0\n")
    (tmp_path / "small.yaml").write_text(SMALL)
    program = compiled(tmp_path / "small.yaml", {"capacity": f"{ah} Ah", "power": f"{3 * ah} W"})
    run = simulated(program, tmp_path / "run.db", rig)

    assert (run.run.status, run.events("trip", "gap", "drift")) == ("finished", [])
    ends = "time time time current_below time time voltage_below time current_below"
    assert [(each.ended_by, each.flags) for each in run.steps] == [(end, ()) for end in ends.split()]
    assert run.summary["discharge_ah"] == pytest.approx(run.cell().discharged_ah, rel=0.002)
    assert run.summary["charge_ah"] == pytest.approx(run.cell().charged_ah, rel=0.01)
    steady, _, _, tapered_up, power, profile, check, _, tapered_down = run.steps
    assert steady.discharge_ah == pytest.approx(0.3 * ah, rel=0.005)
    assert 0.25 < tapered_up.current_a / ah < 0.43
    assert 0.3 < -tapered_down.current_a / ah < 0.44
    [(lowest_v,)] = rows(run.engine, "SELECT min(voltage_v) FROM samples WHERE step = 9")
    assert lowest_v == pytest.approx(10.6, abs=0.05)
    assert power.discharge_wh == pytest.approx(3 * ah / 20, rel=0.005)
    assert (profile.charge_ah, profile.discharge_ah) == pytest.approx((ah / 600, ah / 120), rel=0.05)
    assert check.capacity_ah == check.discharge_ah > 0.3 * ah


@pytest.mark.parametrize(
    ("rig", "allowed"),
    [
        ("keithley-2460", 0.015),
        pytest.param("hp-66332a", 0.02, marks=pytest.mark.slow),
        pytest.param("hameg-hm8143", 0.06, marks=pytest.mark.slow),  # it reads in steps of 10 mV
    ],
)
def test_a_source_measure_unit_measures_impedance_with_no_daq(tmp_path, rig, allowed):
    prbs = "  - prbs: {amplitude: 1 A, clocks: [0.5 Hz, 0.05 Hz], bits: 4}\n"
    run = simulated(compiled(CELL + prbs + SWEEP), tmp_path / "run.db", rig)
    assert [(each.kind, each.flags) for each in run.measured] == [("prbs", ()), ("sine_sweep", ())]
    assert max(run.error(each, run.lithium_ion) for each in run.measured) < allowed


@pytest.mark.slow
def test_a_supply_and_a_load_play_only_the_sines_that_the_load_can_read(tmp_path):
    with pytest.raises(BadInput, match=r"its readings follow a sine of 0\.005 Hz at most"):
        simulated(compiled(CELL + SWEEP), tmp_path / "run.db", "supply-and-load")
    slow = SWEEP.replace("500 mHz, 50 mHz, 5 mHz", "5 mHz, 1 mHz")
    run = simulated(compiled(CELL + slow), tmp_path / "run.db", "supply-and-load")
    assert run.error(run.measured[0], run.lithium_ion) < 0.03


@pytest.mark.slow
def test_a_stopped_sweep_resumes_at_its_tone(tmp_path, monkeypatch):
    advance, sent = Machine.advance, []

    def interrupted_in_the_second_tone(machine, *poll):
        advance(machine, *poll)
        step = machine.state.step
        if not sent and step and step.phase == 1 and step.phase_s > 5:
            sent.append(os.kill(os.getpid(), signal.SIGINT))

    monkeypatch.setattr(Machine, "advance", interrupted_in_the_second_tone)
    program = compiled(CELL + SWEEP.replace("periods: 3", "periods: 6"))
    stopped = simulated(program, tmp_path / "run.db", "keithley-2460")
    assert (stopped.run.status, stopped.run.state["step"]["kind"]) == ("running", "sine_sweep")
    tone = stopped.run.state["step"]["phase"]

    run = simulated(program, tmp_path / "run.db", "keithley-2460")
    with run.engine.connect() as connection:
        played = [each.shape.frequencies_hz[0] for each in read_captures(connection, run.run.id, 3)]
    assert tone >= 1
    assert (run.run.id, run.run.status, played) == (stopped.run.id, "finished", [0.5, 0.05, 0.005])
    assert run.measured[0].sound
    assert run.error(run.measured[0], run.lithium_ion) < 0.015


@pytest.mark.slow
def test_tvi_files_go_out_and_come_back(tmp_path):
    (tmp_path / "cell.yaml").write_text(
        CELL + SWEEP.replace("500 mHz, 50 mHz, 5 mHz], ", "5 mHz], sample_every: 3 s, ")
    )
    rig = RIGS / "keithley-2460.yaml"

    def command(*arguments):
        done = cli(*arguments, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout) if "--json" in arguments else None

    assert command("run", "cell.yaml", "--simulate", "--rig", rig, "--json")["status"] == "finished"
    command("export", "last", "samples", "--format", "tvi", "-o", "Cycle.tvi")
    command("export", "last", "samples", "--format", "tvi", "--step", 3, "-o", "Sweep.tvi")
    assert np.loadtxt(tmp_path / "Cycle.tvi", delimiter="\t").shape[1] == 3
    discharge = command("analyze", "capacity", "Cycle.tvi", "--json")["discharges"][0]
    assert discharge["capacity_ah"] == pytest.approx(58 / 60, rel=0.005)
    [point] = command("analyze", "spectrum", "Sweep.tvi", "--frequency", 0.005, "--json")["points"]
    assert point["real_ohm"] == pytest.approx(0.065, rel=0.03)
