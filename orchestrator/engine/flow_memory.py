"""What loops, branches, measured values and chamber ramps remember. It is stored with the run's state."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(slots=True)
class LoopMemory:
    """The run's totals as one loop began, and what has happened in it."""

    elapsed_s: float = 0.0
    time: float = 0.0  # Unix time
    throughput_ah: float = 0.0
    net_ah: float = 0.0
    met: str = ""  # the name of a condition that a reading of this pass has met
    left_at: tuple[int, int] = (-1, 0)  # once it has ended: the index of its Loop, and its last pass


@dataclass(slots=True)
class FlowMemory:
    values: dict[str, float] = field(default_factory=dict)  # measured and saved, by name
    throughput_ah: float = 0.0  # in and out, over the steps that have ended
    net_ah: float = 0.0
    last_step_ah: float = 0.0  # net
    loops: list[LoopMemory] = field(default_factory=list)  # one for each of `State.loops`
    last_loop: LoopMemory | None = None  # the outermost one that ended last; an amendment may continue it
    # For each `if` with `every`, by the index of its first copy:
    taken_s: dict[str, float] = field(default_factory=dict)  # the elapsed time when it was last taken
    reached: dict[str, int] = field(default_factory=dict)  # how often it has been reached since then
    ramp_k_per_s: float = 0.0  # zero unless the chamber is on a ramp
    ramp_degc: float | None = None  # how far the ramp has come

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "FlowMemory":
        memory = cls(**stored)
        memory.loops = [_loop(each) for each in stored.get("loops", ())]
        memory.last_loop = _loop(last) if (last := stored.get("last_loop")) else None
        return memory


def _loop(stored: dict[str, Any]) -> LoopMemory:
    loop = LoopMemory(**stored)
    loop.left_at = (loop.left_at[0], loop.left_at[1])  # JSON has no tuples
    return loop
