"""The tables of a comparison."""

from dataclasses import dataclass
from typing import Annotated

from orchestrator.errors import BadInput
from orchestrator.results.batteries import RunId, Simulated
from orchestrator.results.tabular import Shown, TabulatedResult, tabulate

ConditionNumber = Annotated[int, Shown("Condition")]
Temperature = Annotated[float | None, Shown("Aged at, °C", 1, 1)]


@dataclass(frozen=True)
class ComparedRun:
    run: RunId
    name: Annotated[str, Shown("Campaign")]
    battery: Annotated[str, Shown("Battery")]
    condition: ConditionNumber
    temperature_degc: Temperature
    age: Annotated[float | None, Shown("Age", 1, 0)]  # at its last reference test
    age_unit: Annotated[str, Shown("In")]  # "cycles", or "days" of storage
    first_capacity_ah: Annotated[float | None, Shown("First, Ah")]
    last_capacity_ah: Annotated[float | None, Shown("Last, Ah")]
    retention: Annotated[float | None, Shown("Kept, %", 100, 1)]
    end_of_life_cycle: Annotated[int | None, Shown("End of life, cycle")]
    end_of_life_observed: Annotated[bool, Shown("Reached")]
    simulated: Simulated


@dataclass(frozen=True)
class ComparedTest:
    """One reference test of one run."""

    run: int
    condition: int
    step: int
    age: float
    age_unit: str
    capacity_ah: float
    retention: float
    resistance_ohm: float | None
    simulated: bool


@dataclass(frozen=True)
class ComparedSpectrumPoint:
    run: int
    condition: int
    when: str  # "first" or "last"
    step: int
    label: str
    mode: str
    frequency_hz: float
    real_ohm: float
    imag_ohm: float
    simulated: bool


@dataclass(frozen=True)
class ConditionMean:
    """The mean and the standard deviation, at one age, of the batteries under one condition."""

    condition: int
    age: float
    age_unit: str
    batteries: int
    retention_mean: float | None
    retention_sd: float | None
    resistance_mean_ohm: float | None
    resistance_sd_ohm: float | None
    simulated: bool


@dataclass(frozen=True)
class ConditionSummary:
    condition: ConditionNumber
    description: Annotated[str, Shown("What")]
    batteries: Annotated[int, Shown("Runs")]
    temperature_degc: Temperature
    age: Annotated[float | None, Shown("At age", 1, 0)]  # the highest that all of them reached
    age_unit: Annotated[str, Shown("In")]
    retention_mean: Annotated[float | None, Shown("Kept, %", 100, 1)]
    retention_sd: Annotated[float | None, Shown("Standard deviation, %", 100, 2)]
    simulated: bool


@dataclass(frozen=True)
class Acceleration:
    """One condition, beside the coolest that differs from it in temperature alone."""

    condition: ConditionNumber
    reference_condition: Annotated[int, Shown("Beside")]
    temperature_degc: Annotated[float, Shown("Aged at, °C", 1, 1)]
    loss: Annotated[float, Shown("To lose, %", 100, 1)]
    age_at_loss: Annotated[float, Shown("It took")]
    age_unit: Annotated[str, Shown("In")]
    acceleration_factor: Annotated[float, Shown("Acceleration factor")]
    activation_energy_kj_per_mol: Annotated[float | None, Shown("Activation energy, kJ/mol")]
    stderr_kj_per_mol: Annotated[float | None, Shown("Standard error, kJ/mol")]
    simulated: bool


COMPARISON_TABLES = {
    "runs": ComparedRun,
    "fade": ComparedTest,
    "spectra": ComparedSpectrumPoint,
    "conditions": ConditionSummary,
    "means": ConditionMean,
    "acceleration": Acceleration,
}


@dataclass(frozen=True)
class ComparisonTables:
    runs: list[ComparedRun]
    fade: list[ComparedTest]
    spectra: list[ComparedSpectrumPoint]
    conditions: list[ConditionSummary]
    means: list[ConditionMean]
    acceleration: list[Acceleration]
    findings: list[str]

    @property
    def simulated(self) -> bool:
        return any(each.simulated for each in self.runs)

    def table(self, name: str) -> TabulatedResult:
        if name not in COMPARISON_TABLES:
            raise BadInput(f"a comparison has no table {name!r}; choose from {', '.join(COMPARISON_TABLES)}")
        return tabulate(COMPARISON_TABLES[name], getattr(self, name))
