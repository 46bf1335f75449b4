"""What a run stored, beside what its simulated battery really was."""

from dataclasses import dataclass

import numpy as np
import pytest

from orchestrator.results.queries.history import read_steps
from orchestrator.results.queries.measurements import read_measured, read_spectra
from orchestrator.results.text.summary import summary
from orchestrator.rig.file import load_rig
from orchestrator.service.foreground import Job
from orchestrator.store.campaigns import program_of
from orchestrator.store.database import open_database
from orchestrator.store.runs import find_run
from orchestrator.twin.faults import parse_fault
from orchestrator.twin.lithium_ion import BY_WEAR, MIDDLE_SLOPE_V
from orchestrator.twin.world import World
from tests.support import ROOT, rows

RIGS = ROOT / "deploy" / "rigs"


def quick_only(cases, quick):
    """All the cases, with those that are not among `quick` marked slow."""
    return [pytest.param(each, marks=() if each in quick else pytest.mark.slow) for each in cases]


@dataclass
class Outcome:
    engine: object

    def __post_init__(self):
        with self.engine.connect() as connection:
            self.run = find_run(connection, "last")
            self.battery = program_of(connection, self.run.id).battery
            self.steps = list(read_steps(connection, self.run.id, self.battery))
            self.measured = list(read_measured(connection, self.run.id, self.steps).values())
            self.spectra = read_spectra(connection, self.run.id)
        self.summary = summary(self.engine, self.run.id)

    def events(self, *kinds):
        return [row for row in rows(self.engine, "SELECT * FROM events ORDER BY id") if row.kind in kinds]

    def cell(self, index=0):
        """The simulated battery as the run left it."""
        cell = World(self.battery).add_cell()
        cell.restore(self.run.twin["world"]["cells"][index])
        return cell

    def lithium_ion(self, hz):
        """The true impedance from 40 to 80 %, with the slope of the open-circuit voltage as a capacitor."""
        cell = self.cell()
        farad = 3600 * self.battery.capacity_ah * BY_WEAR(cell.wear)[0] / MIDDLE_SLOPE_V
        return cell.circuit.impedance(hz) + 1 / (2j * np.pi * hz * farad)

    def error(self, measured, circuit):
        """The worst point of a spectrum, as a share of the true impedance."""
        spectrum = self.spectra[measured.step]
        true = np.array([circuit(hz) for hz in spectrum.frequency_hz])
        return abs(spectrum.impedance_ohm / true - 1).max()


def simulated(program, db, rig=None, channel=None, faults=(), **job):
    """As `run --simulate --rig deploy/rigs/RIG.yaml` does."""
    engine = open_database(db, create=True)
    job = Job(program, engine, faults=[parse_fault(each) for each in faults], **job)
    job.on_emulators(rig and load_rig(RIGS / f"{rig}.yaml"), channel)
    return Outcome(engine)
