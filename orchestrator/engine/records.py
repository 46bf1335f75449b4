"""What the engine hands over to be stored."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from orchestrator.analysis.excitation import Capture
from orchestrator.engine.state import Progress

# step, time, elapsed_s, voltage_v, current_a, battery_degc, chamber_degc: a bare tuple, as there are millions
Sample = tuple[int, float, float, float, float, float | None, float | None]


class Event(NamedTuple):
    time: float
    elapsed_s: float
    kind: str
    detail: str
    data: dict[str, Any]


@dataclass(slots=True)
class Records:
    samples: list[Sample] = field(default_factory=list)
    steps: list[dict[str, Any]] = field(default_factory=list)  # a later row replaces one of the same number
    captures: list[tuple[int, Capture]] = field(default_factory=list)  # with its step's number
    events: list[Event] = field(default_factory=list)


def step_row(step: Progress, ended_by: str, capacity_ah: float | None = None) -> dict[str, Any]:
    """A row of the `steps` table. `ended_by` is empty while the step is in hand."""
    return {
        "step": step.number,
        "kind": step.kind,
        "label": step.label,
        "counters": dict(step.counters),
        "started": step.started,
        "duration_s": step.duration_s,
        "charge_ah": step.charge_ah,
        "discharge_ah": step.discharge_ah,
        "charge_wh": step.charge_wh,
        "discharge_wh": step.discharge_wh,
        "unseen_ah": step.unseen_ah,
        "capacity_ah": capacity_ah,
        "ended_by": ended_by,
        "flags": " ".join(step.flags),
    }
