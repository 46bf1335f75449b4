"""All that a run must remember to go on after a restart.

It is stored as JSON. A new field needs a default, so that the state of an older release still loads.
"""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from orchestrator.engine import lifecycle
from orchestrator.engine.flow_memory import FlowMemory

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
    trend: list[float] = field(default_factory=lambda: list(NO_TREND))  # of the voltage; see `gauges`
    firmware_phase: str = ""
    firmware_cycles: int = 0  # that the cycler has completed in this program
    reason: str = ""  # why its result is not valid
    zero_a: float | None = None  # the ammeter's offset, which was subtracted from its currents
    # What its verdict and its backstop go by.
    unfilled_ah: float = 0.0  # the state's, as it began
    undelivered_s: float = 0.0  # with a current that was not the one commanded
    held_up_s: float = 0.0  # in pauses, trips and waits after it had begun
    interrupted_degc: float | None = None  # the battery's temperature as the last of those began
    loaded_v: float = 0.0  # at the last poll that did not end it
    tapered_a: float = math.inf  # the last current, if the source was holding its voltage then
    exempt_ah: float = 0.0  # net charge that does not count towards `step_charge`
    wild_samples: int = 0

    @property
    def net_ah(self) -> float:
        return self.charge_ah - self.discharge_ah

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
class Zero:
    """What one ammeter reads while every source is off."""

    readings: int = 0
    mean_a: float = 0.0
    variance: float = 0.0
    reported: bool = False

    @property
    def error_a(self) -> float:
        """The standard error of the mean."""
        return math.sqrt(max(self.variance, 0.0) / max(self.readings - 1, 1))


@dataclass(slots=True)
class State:
    status: lifecycle.Status = "running"  # only `change` assigns it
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
    faults: dict[str, str] = field(default_factory=dict)  # further causes since the trip, with their details
    zeros: dict[str, Zero] = field(default_factory=dict)  # by ammeter
    unfilled_ah: float = 0.0  # taken out since a charge last ran to its end
    invalid_checks: int = 0  # capacity checks in a row that a fault has made invalid
    layout: str = ""  # the fingerprint of the program that `position` counts in
    welded: str = ""  # names a source that was found welded on; it is part of `still_live` until `ack`
    flow: FlowMemory = field(default_factory=FlowMemory)

    def change(self, change: lifecycle.Change) -> None:
        """Raises Failure if the run's status does not allow it."""
        self.status = lifecycle.after(self.status, change)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "State":
        state = cls(**stored)
        state.loops = [Pass(**each) for each in stored["loops"]]
        state.step = stored["step"] and Progress(**stored["step"])
        state.guard = Guard(**stored["guard"])
        state.flow = FlowMemory.from_json(stored.get("flow", {}))
        state.zeros = {name: Zero(**each) for name, each in stored.get("zeros", {}).items()}
        if (
            state.step and "exempt_ah" not in stored["step"]
        ):  # it may be a float charge that has run for weeks
            state.step.exempt_ah = state.step.net_ah
        return state
