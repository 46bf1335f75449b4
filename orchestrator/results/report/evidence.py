"""What the sections of a report draw on, all from one snapshot of the database."""

from collections.abc import Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from orchestrator.results.derived.procedures import ProcedureResult, procedure_results
from orchestrator.results.formatting import counted
from orchestrator.results.health.assessment import AssessedRun
from orchestrator.results.queries.history import StepRecord
from orchestrator.results.report.timeline import Period, read_gaps

T = TypeVar("T")


class Evidence(AssessedRun):
    @cached_property
    def procedures(self) -> dict[str, ProcedureResult]:
        return procedure_results(self)

    @cached_property
    def gaps(self) -> list[Period]:
        return read_gaps(self.connection, self.run)


def step_name(step: StepRecord) -> str:
    return ", ".join(filter(None, (step.kind, step.label, counted(step.counters))))


def spread(items: Sequence[T], most: int) -> list[T]:
    """The first, the last, and evenly spaced ones between."""
    return [items[round(at)] for at in np.linspace(0, len(items) - 1, min(len(items), most))]
