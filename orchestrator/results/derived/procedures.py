"""The procedures that are recognised in a run's steps, for the report, `analyze run` and `export`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from orchestrator.results.derived import duty, life, open_circuit, pulse_power, sweeps
from orchestrator.results.health.assessment import AssessedRun, Health
from orchestrator.results.tabular import TabulatedResult, tabulate


@dataclass(frozen=True)
class Procedure:
    title: str
    row_type: type
    rows: Callable[[AssessedRun], Iterable[Any]]  # none, if the run did not do this
    findings: Callable[[Sequence[Any]], Iterable[str]] = lambda _: ()


@dataclass(frozen=True)
class ProcedureResult:
    procedure: Procedure
    rows: Sequence[Any]

    @property
    def findings(self) -> list[str]:
        return list(self.procedure.findings(self.rows))

    @property
    def table(self) -> TabulatedResult:
        return tabulate(self.procedure.row_type, self.rows)


# By the name of the exported table.
PROCEDURES = {
    "hppc": Procedure("Pulse power", pulse_power.PulsePower, pulse_power.pulse_powers, pulse_power.findings),
    "gitt": Procedure(
        "Titration", open_circuit.Titration, open_circuit.titrations, open_circuit.titration_findings
    ),
    "pseudo_ocv": Procedure(
        "Open-circuit voltage",
        open_circuit.PseudoOcv,
        open_circuit.pseudo_ocvs,
        open_circuit.pseudo_ocv_findings,
    ),
    "drive_cycles": Procedure("Drive cycle", duty.DriveLap, duty.drive_laps, duty.drive_findings),
    "storage": Procedure("Storage", life.StoragePeriod, life.storage_periods, life.storage_findings),
    "reference_tests": Procedure(
        "Reference tests", life.ReferenceTest, life.reference_tests, life.reference_findings
    ),
    "recharges": Procedure("Charge factor", duty.Recharge, duty.recharges, duty.recharge_findings),
    "sweeps": Procedure("Sweeps", sweeps.SweepLevel, sweeps.sweep_levels, sweeps.sweep_findings),
    "modes": Procedure("Modes side by side", sweeps.ModePair, sweeps.mode_pairs),
    "thermal_age": Procedure("Age at 20 °C", life.ThermalAge, life.thermal_age, life.thermal_findings),
}
# Those that a run may exist for. The others come with any cycling.
PURPOSES = ("storage", "hppc", "gitt", "pseudo_ocv", "drive_cycles", "sweeps")


def procedure_results(data: AssessedRun, names: Iterable[str] = PROCEDURES) -> dict[str, ProcedureResult]:
    """Of the procedures that the run did."""
    found = {name: ProcedureResult(PROCEDURES[name], list(PROCEDURES[name].rows(data))) for name in names}
    return {name: each for name, each in found.items() if each.rows}


def main_findings(health: Health, results: Mapping[str, ProcedureResult]) -> list[str]:
    """What the run was for. In a long cycling test that is the fade, and a pulse or a sweep is a detail."""
    names = ["storage"] if len(health.fade) > 2 else PURPOSES
    return [line for name in names if name in results for line in results[name].findings]
