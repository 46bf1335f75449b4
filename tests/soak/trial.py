"""One seeded short campaign through the real drivers, on emulators with random flaws."""

import threading
from contextlib import closing
from dataclasses import dataclass, field
from random import Random

from orchestrator.control.clock import VirtualClock
from orchestrator.control.context import RunContext
from orchestrator.control.loop import ControlLoop
from orchestrator.rig.file import parse_rig
from orchestrator.rig.rig import Rig
from orchestrator.store import campaigns
from orchestrator.store.writer import Writer
from orchestrator.twin.emulators.lab import Lab
from orchestrator.twin.faults import Fault
from orchestrator.twin.flaws import Flaws
from tests.support import ROOT, compiled, rows

TOLERANCE = 0.005
RIG = """
station: soak
poll_every: {poll_s} s
devices:
  load: {{profile: scpi-load.yaml, visa: "TCPIP::load.invalid::INSTR"}}
  charger: {{profile: modbus-charger.yaml, modbus: {{url: "tcp://charger.invalid"}}}}
channels: [{{name: a, devices: [{devices}]}}]
"""
CAMPAIGN = """
name: soak
battery:
  chemistry: {chemistry}
  capacity: {capacity_ah} Ah
  end_of_discharge: {end_v} V
  bulk: {{current: {charge_c}C, voltage: {charge_v} V}}
limits:
  undervoltage: [{{below: {under_v} V, for: {delay_s} s}}]
  overvoltage: {over_v} V
  battery_temperature: 55 degC
sample_every: {sample_s} s
steps:
  - discharge: {{current: {discharge_c}C, for: 5 min}}
  - bulk_charge: {{until: {{current_below: C/20}}}}
  - rest: 2 min
  - capacity_check: {discharge_c}C
  - bulk_charge: {{until: {{current_below: C/20}}}}
  - capacity_check: {discharge_c}C
"""
# Each cell's voltages: end of discharge, charge, undervoltage, overvoltage.
CELLS = {
    "lithium-ion": (3.0, 4.2, 2.7, 4.3),
    "lfp": (2.5, 3.65, 2.2, 3.8),
    "lead-acid": (1.75, 2.4, 1.55, 2.55),
}
FAULTS = (
    *("runaway", "voltage_jump", "temperature_jump", "battery_reversed", "battery_absent"),
    *("relay_welded", "relay_dead", "thermistor_open", "thermistor_short", "thermometer_frozen"),
    *("voltmeter_frozen", "sense_lead_loose", "comms_loss"),
)
# The program cannot switch these off. It must say so instead.
UNSWITCHABLE = ("relay_welded", "comms_loss")
ENDS = ("finished", "tripped", "paused")


@dataclass
class Truth:
    """What the battery really went through in one spell on the load."""

    soc: float
    drawn_ah: float
    last_soc: float = 0.0


@dataclass
class Outcome:
    seed: int
    fault: str
    status: str = ""
    cause: str = ""
    errors: list[float] = field(default_factory=list)  # of each valid capacity, as a share of the truth
    problems: list[str] = field(default_factory=list)


def draw_campaign(random):
    chemistry = random.choice(list(CELLS))
    cells = random.choice((3, 6) if chemistry == "lead-acid" else (1, 1, 4))
    end_v, charge_v, under_v, over_v = (round(cells * volts, 2) for volts in CELLS[chemistry])
    fastest_c = 0.4 if chemistry == "lead-acid" else 1.5
    return CAMPAIGN.format(
        chemistry=chemistry,
        capacity_ah=round(random.uniform(2.4, 12), 1),
        charge_c=round(random.uniform(0.25, fastest_c), 2),
        discharge_c=round(random.uniform(0.25, fastest_c), 2),
        delay_s=random.choice((0, 10)),
        sample_s=random.choice((60, 600)),
        **{"end_v": end_v, "charge_v": charge_v, "under_v": under_v, "over_v": over_v},
    )


def trial(engine, seed, faulty):
    random = Random(seed)
    program = compiled(draw_campaign(random))
    devices = random.choice(("load, charger", "charger, load"))
    rig = parse_rig(
        RIG.format(poll_s=random.choice((0.5, 1)), devices=devices), "rig", ROOT / "deploy/profiles"
    )
    faults = []
    if faulty:
        kind = FAULTS[seed % len(FAULTS)]
        faults = [Fault(kind, 0.0 if kind == "battery_reversed" else random.uniform(0, 5400))]
    outcome, spells = Outcome(seed, faults[0].kind if faults else ""), []
    with Lab(program.battery, rig, faults, seed, flaws=Flaws.draw(seed), timeout_s=0.1) as lab:
        run, state = _drive(engine, program, lab, rig, spells)
        outcome.status, outcome.cause = state.status, state.cause
        _check_end(outcome, state, lab, program.battery.capacity_ah)
    checks = rows(engine, "SELECT * FROM steps WHERE run = :run AND capacity_ah IS NOT NULL", run=run.id)
    _check_capacities(outcome, checks, spells)
    return outcome


def _record_spells(bench, cell, spells):
    """A spell lasts from when the program switches the load on until it next switches anything."""
    apply, on = bench.apply, [False]

    def recording(outputs):
        if on[0]:
            spells[-1].drawn_ah += cell.discharged_ah
            spells[-1].last_soc = cell.soc
        on[0] = outputs.current_a < 0
        if on[0]:
            spells.append(Truth(cell.soc, -cell.discharged_ah))
        return apply(outputs)

    bench.apply = recording


def _drive(engine, program, lab, like, spells):
    rig_file, clock = (
        parse_rig(lab.rig_text(), "rig", ROOT / "deploy/profiles"),
        VirtualClock(lab.leap, 1.8e9),
    )
    with engine.begin() as connection:
        run = campaigns.create_run(connection, program, like.station, "a", "soak", "running")
    with closing(Rig(rig_file, clock.now)) as rig, closing(Writer(engine)) as writer:
        _record_spells(rig.bench("a"), lab.cells["a"], spells)
        loop = ControlLoop(run, program, RunContext(rig.bench("a"), clock, writer, rig_file, twin=dict))
        loop.drive(threading.Event(), ENDS)
    return run, loop.machine.state


def _check_end(outcome, state, lab, rated_ah):
    live, cell = lab.live(), lab.cells["a"]
    if not outcome.fault and state.status != "finished":
        outcome.problems.append(f"false trip: {state.cause}: {state.detail}")
    if state.cause == "internal":
        outcome.problems.append(state.detail)
    if live and not (outcome.fault in UNSWITCHABLE and state.still_live):
        outcome.problems.append(f"left on without a word: {live}")
    if outcome.fault == "battery_reversed" and cell.charged_ah + cell.discharged_ah:
        outcome.problems.append("a source was on the reversed battery")
    # A frozen thermometer on a battery at a steady temperature may rightly go unnoticed.
    noticeable = outcome.fault in lab.world.faults and outcome.fault != "thermometer_frozen"
    if noticeable and state.status != "tripped":
        outcome.problems.append("the fault went unnoticed")
    if cell.discharged_ah - cell.charged_ah > 1.55 * rated_ah:
        outcome.problems.append(f"{cell.discharged_ah - cell.charged_ah:.1f} Ah were drawn")


def _check_capacities(outcome, checks, spells):
    if not outcome.fault and [(each.valid, each.flags) for each in checks] != [(True, "")] * 2:
        outcome.problems.append(f"not two clean checks: {[(each.flags, each.reason) for each in checks]}")
    for check in checks:
        if not check.valid:
            continue
        truth = min(spells, key=lambda each: abs(each.drawn_ah - check.capacity_ah))
        outcome.errors.append(check.capacity_ah / truth.drawn_ah - 1)
        if abs(outcome.errors[-1]) > TOLERANCE:
            outcome.problems.append(f"{check.capacity_ah:.4f} Ah is valid, but {truth.drawn_ah:.4f} is true")
        if truth.soc < 0.8 or truth.last_soc > 0.5:
            outcome.problems.append(f"a check from {truth.soc:.0%} to {truth.last_soc:.0%} charge is valid")
