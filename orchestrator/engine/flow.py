"""Moves a run's position through the program's loops and branches."""

import math
from collections.abc import Callable
from itertools import takewhile

from orchestrator.engine.flow_conditions import ReadingTest, reached, total
from orchestrator.engine.flow_memory import LoopMemory
from orchestrator.engine.gauges import READINGS, TRENDS, next_time, time_today
from orchestrator.engine.state import Pass, State
from orchestrator.model.program import Branch, Condition, Loop, Program, Step
from orchestrator.model.signals import Reading

IDLE_PASSES = 10  # a loop in which no time passes is left after this many
MOST_MOVES = 20_000  # from one step to the next; past this, every loop counts as idle


class Flow:
    def __init__(self, program: Program, state: State, emit: Callable[[str, str], None]) -> None:
        self._program, self._state, self._emit = program, state, emit
        # Readings are followed only for the loops and branches that need more than the last one.
        numbered = list(enumerate(program.instructions))
        self._loops = {at: each.until for at, each in numbered if isinstance(each, Loop) and _follows(each)}
        self._branches = {
            at: each.when for at, each in numbered if isinstance(each, Branch) and _follows(each)
        }
        self._tests: dict[int, ReadingTest] = {}
        self._driving = False
        while len(state.flow.loops) < len(state.loops):  # a state of the first release has none
            self._remember_loop()

    def counters(self, step: Step) -> dict[str, int]:
        counted = {loop_of(self._program, place).name: place.count for place in self._state.loops}
        return {name: count for name, count in (*counted.items(), *step.counters) if name}

    def starts_with_branch(self) -> bool:
        before_steps = takewhile(lambda each: not isinstance(each, Step), self._program.instructions)
        return any(isinstance(each, Branch) for each in before_steps)

    def phase_began(self, driving: bool) -> None:
        self._driving = driving
        for test in self._tests.values():
            test.new_phase()

    def interrupted(self) -> None:
        self._tests.clear()

    def observe(self, reading: Reading, dt: float, on_s: float) -> None:
        """Take a screened reading of the step in hand, which has been live for `on_s`."""
        state = self._state
        if self._branches:
            for index, conditions in self._branches.items():
                self._test(index, conditions).met(state, reading, dt, on_s)
        if not self._loops:
            return
        if not self._driving:  # or every rest would meet `current_below`
            reading = reading._replace(current_a=math.nan)
        for place, memory in zip(state.loops, state.flow.loops, strict=True):
            if not memory.met and (conditions := self._loops.get(place.start, ())):
                memory.met = self._test(place.start, conditions).met(state, reading, dt, on_s)
                memory.met = memory.met or self._charge_met(conditions, memory)

    def next_step(self, reading: Reading) -> Step | None:
        """Go on to the next step. None at the end of the program. Branches are tested on `reading`."""
        state, instructions, moves = self._state, self._program.instructions, 0
        while state.position + 1 < len(instructions):
            state.position += 1
            moves += 1
            instruction = instructions[state.position]
            if isinstance(instruction, Step):
                return instruction
            if isinstance(instruction, Loop):
                state.loops.append(Pass(state.position))
                self._remember_loop()
            elif not isinstance(instruction, Branch):
                self._end_pass(stuck=moves > MOST_MOVES)
            elif not self._takes(instruction, reading):
                state.position = instruction.skip_to
        state.position = len(instructions)
        return None

    def _test(self, index: int, conditions: tuple[Condition, ...]) -> ReadingTest:
        if index not in self._tests:
            self._tests[index] = ReadingTest(conditions)
        return self._tests[index]

    def _remember_loop(self) -> None:
        state, flow = self._state, self._state.flow
        flow.loops.append(LoopMemory(state.elapsed_s, state.time, flow.throughput_ah, flow.net_ah))

    def _charge_met(self, conditions: tuple[Condition, ...], memory: LoopMemory) -> str:
        state = self._state
        moved_ah = abs(state.flow.net_ah + (state.step.net_ah if state.step else 0.0) - memory.net_ah)
        return "charge" * any(
            each.quantity == "charge" and reached(each, moved_ah, state) for each in conditions
        )

    def _end_pass(self, stuck: bool) -> None:
        state = self._state
        place, memory = state.loops[-1], state.flow.loops[-1]
        loop = loop_of(self._program, place)
        reason = memory.met or next((each.name for each in loop.until if self._ends(each, memory)), "")
        if not reason and place.count != loop.times and (stuck or self._is_idle(place)):
            reason = "no step in it takes any time"
        if reason:
            self._emit("loop_ended", f"the loop at line {loop.line} ended after pass {place.count}: {reason}")
        if reason or (loop.times is not None and place.count >= loop.times):
            state.loops.pop()
            state.flow.loops.pop()
            self._tests.pop(place.start, None)
            if not state.loops:
                memory.left_at, state.flow.last_loop = (place.start, place.count), memory
        else:
            place.count += 1
            place.idle += 1
            state.position = place.start

    def _ends(self, condition: Condition, memory: LoopMemory) -> bool:
        if condition.quantity == "time_of_day":
            return self._state.time >= next_time(condition.value, memory.time) - 1e-3
        return reached(condition, total(condition, self._state, memory), self._state)

    def _is_idle(self, place: Pass) -> bool:
        """A loop may rightly do nothing until a branch with `every` so many passes is next taken."""
        if place.idle < IDLE_PASSES:
            return False
        body = self._program.instructions[place.start : self._state.position]
        branches = (each for each in body if isinstance(each, Branch))
        waits = [end.value for each in branches for end in each.when if end.quantity == "passes"]
        return place.idle >= IDLE_PASSES + max(waits, default=0)

    def _takes(self, branch: Branch, reading: Reading) -> bool:
        if not branch.when:
            return False
        state, flow, key = self._state, self._state.flow, str(branch.first_copy)
        flow.reached[key] = flow.reached.get(key, 0) + 1
        on_reading = self._test(state.position, branch.when).met(state, reading, 0.0, math.inf)
        if not on_reading and not any(self._holds(each, key) for each in branch.when):
            return False
        flow.taken_s[key], flow.reached[key] = state.elapsed_s, 0
        return True

    def _holds(self, condition: Condition, key: str) -> bool:
        """For a branch, time and throughput count from the start of the run."""
        state, flow = self._state, self._state.flow
        match condition.quantity:
            case "every":
                return state.elapsed_s - flow.taken_s.get(key, -math.inf) >= condition.value - 1e-6
            case "passes":
                return key not in flow.taken_s or flow.reached[key] >= condition.value
            case "time_of_day":
                return state.time >= time_today(condition.value, state.time) - 1e-3
            case "charge":
                return reached(condition, abs(flow.last_step_ah), state)
        return reached(condition, total(condition, state, LoopMemory()), state)


def loop_of(program: Program, place: Pass) -> Loop:
    loop = program.instructions[place.start]
    assert isinstance(loop, Loop)
    return loop


def _follows(instruction: Loop | Branch) -> bool:
    if isinstance(instruction, Loop):
        return any(each.quantity in READINGS or each.quantity == "charge" for each in instruction.until)
    return any(each.quantity in TRENDS or each.held_s for each in instruction.when)
