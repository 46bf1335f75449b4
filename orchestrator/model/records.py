"""What the engine hands over to be stored."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from orchestrator.model.excitation import Capture
from orchestrator.model.signals import Sensor

# step, time, elapsed_s, voltage_v, current_a, battery_degc, chamber_degc, and any other sensors by name.
# It is a bare tuple because there are millions.
Sample = tuple[int, float, float, float, float, float | None, float | None, dict[str, float] | None]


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
    sensors: list[Sensor] = field(default_factory=list)  # those that samples may name; repeats are harmless
