"""A rough idea of how long a run has to go, for progress bars and `status`."""

import math
from dataclasses import dataclass

from orchestrator.engine.state import State
from orchestrator.model.excitation import Prbs
from orchestrator.model.program import Branch, Condition, Loop, Phase, Program, Step

UNKNOWN_S = 3600.0  # for a phase whose length cannot be predicted, such as cooling down
HALF_A_DAY_S = 12 * 3600.0


@dataclass
class PassTime:
    """The seconds in one pass of a loop, or in the whole program."""

    whole_s: float = 0.0
    ahead_s: float = 0.0  # of those, the ones that the run has yet to spend


def remaining_s(program: Program, state: State) -> float:
    """A loop runs to its count or its time. One with neither is taken to be in its last pass."""
    capacity_ah = state.capacity_ah or program.battery.capacity_ah
    spans, shares = [PassTime()], _shares(program)
    for index, instruction in enumerate(program.instructions):
        if isinstance(instruction, Loop):
            spans.append(PassTime())
            continue
        if isinstance(instruction, Branch):
            continue
        if isinstance(instruction, Step):
            whole_s = _step_s(instruction, capacity_ah) * shares[index]
            done_s = state.step.duration_s if state.step and index == state.position else 0.0
            span = PassTime(whole_s, max(whole_s - done_s, 0.0) if index >= state.position else 0.0)
        else:
            span = _loop_time(program, instruction.start, spans.pop(), state, ahead=index > state.position)
        spans[-1].whole_s += span.whole_s
        spans[-1].ahead_s += span.ahead_s
    return spans[0].ahead_s


def _loop_time(program: Program, start: int, one_pass: PassTime, state: State, ahead: bool) -> PassTime:
    loop = program.instructions[start]
    assert isinstance(loop, Loop)
    limit_s = min((each.value for each in loop.until if each.quantity == "elapsed"), default=math.inf)
    count = next((place.count for place in state.loops if place.start == start), 1)
    began = zip(state.loops, state.flow.loops, strict=False)
    spent_s = next((state.elapsed_s - since.elapsed_s for place, since in began if place.start == start), 0.0)

    def length_s(this_pass_s: float, passes_done: int, time_left_s: float) -> float:
        by_count_s = math.inf if loop.times is None else one_pass.whole_s * max(loop.times - passes_done, 0)
        later_s = min(by_count_s, max(time_left_s - this_pass_s, 0.0))
        return this_pass_s + (later_s if later_s < math.inf else 0.0)

    ahead_s = length_s(one_pass.ahead_s, count, limit_s - spent_s) if ahead else 0.0
    return PassTime(length_s(one_pass.whole_s, 1, limit_s), ahead_s)


def _shares(program: Program) -> list[float]:
    """How often each instruction runs when it is reached. A branch that no count predicts is not taken."""
    shares = [1.0] * len(program.instructions)
    for index, branch in enumerate(program.instructions):
        if isinstance(branch, Branch) and branch.when:
            taken = max((1 / each.value for each in branch.when if each.quantity == "passes"), default=0.0)
            last = program.instructions[branch.skip_to]
            end = last.skip_to if isinstance(last, Branch) else branch.skip_to  # of the `else` steps
            for at in range(index + 1, end + 1):
                shares[at] *= taken if at <= branch.skip_to else 1 - taken
    return shares


def _times_s(ends: tuple[Condition, ...]) -> list[float]:
    timed = (each for each in ends if each.quantity in ("time", "time_of_day"))
    return [each.value if each.quantity == "time" else HALF_A_DAY_S for each in timed]


def _step_s(step: Step, capacity_ah: float) -> float:
    return min([sum(_phase_s(phase, capacity_ah) for phase in step.phases), *_times_s(step.until)])


def _phase_s(phase: Phase, capacity_ah: float) -> float:
    drive, times_s = phase.drive, _times_s(phase.until)
    if drive is not None and isinstance(drive.shape, Prbs):
        return drive.shape.duration_s
    amps = abs(drive.low_a + drive.high_a) / 2 if drive else 0.0
    if drive and amps and (drive.high_a < 0 or not times_s):  # a timed charge runs for all of its time
        moved_ah = [each.value for each in phase.until if each.quantity == "charge"]
        moved_ah += [capacity_ah * (1 - each.value) for each in phase.until if each.quantity == "soc"]
        times_s.append(3600 * min([capacity_ah, *moved_ah]) / amps)
    return min(times_s, default=UNKNOWN_S)
