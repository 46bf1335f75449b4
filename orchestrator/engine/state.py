"""All that a run must remember to go on after a restart.

It is stored as JSON. A new field needs a default, so that the state of an older release still loads.
"""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

Status = Literal["running", "paused", "tripped", "finished", "aborted"]
NO_TREND = (0.0, 0.0, math.nan, math.nan)


@dataclass(slots=True)
class Progress:
    """The step in hand. Its times run only while it is live: not in a pause, a wait or a gap."""

    number: int
    kind: str
    label: str
    counters: dict[str, int]
    started: float  # Unix time
    duration_s: float = 0.0
    charge_ah: float = 0.0
    discharge_ah: float = 0.0
    charge_wh: float = 0.0
    discharge_wh: float = 0.0
    unseen_ah: float = 0.0  # the most that may have moved in its gaps; never part of the counts
    flags: list[str] = field(default_factory=list)
    ended_by: str = ""  # of the last phase that ran
    timeout_from_s: float = 0.0
    phase: int = 0
    phase_s: float = 0.0
    phase_ah: float = 0.0
    gain: float = 1.0  # of a sequence, turned down because it passed the ceiling
    held_s: dict[str, float] = field(default_factory=dict)  # for how long each end condition has held
    trend: list[float] = field(default_factory=lambda: list(NO_TREND))  # see `conditions`
    firmware_phase: str = ""
    firmware_cycles: int = 0  # that the cycler has completed in this program
    reason: str = ""  # why its result is not valid
    zero_a: float | None = None  # the ammeter's offset, which was subtracted from its currents

    def next_phase(self) -> None:
        self.phase += 1
        self.phase_s = self.phase_ah = 0.0
        self.held_s.clear()

    def forget_history(self) -> None:
        """Nothing is held, and no slope is taken, across an interruption."""
        self.held_s.clear()
        self.trend[:] = NO_TREND

    def flag(self, name: str) -> None:
        if name not in self.flags:
            self.flags.append(name)


@dataclass(slots=True)
class Pass:
    """The place in one open loop."""

    start: int  # index of its Loop instruction
    count: int = 1
    idle: int = 1  # passes begun since a step last took any time


@dataclass(slots=True)
class Guard:
    """The interlocks' memory."""

    timers_s: dict[str, float] = field(default_factory=dict)
    setpoint_degc: float | None = None
    coolest_degc: float = math.inf  # of the battery, since the set-point last changed


@dataclass(slots=True)
class State:
    status: Status = "running"
    cause: str = ""  # of a trip, as one word
    detail: str = ""
    still_live: str = ""  # what could not be shown to be off
    pause_after_step: bool = False
    pause_after_ack: bool = False  # someone may be working on a paused rig, and `ack` is no `resume`
    stopped: bool = False  # the last process left everything off, and did not simply die
    position: int = -1  # index of the instruction in hand
    loops: list[Pass] = field(default_factory=list)
    steps: int = 0  # begun so far
    step: Progress | None = None
    elapsed_s: float = 0.0
    chamber_degc: float | None = None
    capacity_ah: float | None = None  # last measured
    depth_ah: float = 0.0  # taken out since the battery was last full
    resistance_ohm: dict[str, list[float]] = field(default_factory=dict)  # first and last, by measurement
    guard: Guard = field(default_factory=Guard)
    time: float = 0.0  # Unix time of the last reading, then its values
    voltage_v: float = math.nan
    current_a: float = 0.0
    rested_s: float = 0.0

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "State":
        state = cls(**stored)
        state.loops = [Pass(**each) for each in stored["loops"]]
        state.step = stored["step"] and Progress(**stored["step"])
        state.guard = Guard(**stored["guard"])
        return state
