"""Moves a run's position through the program's loops."""

from collections.abc import Callable

from orchestrator.engine.conditions import ends_loop
from orchestrator.engine.state import Pass, State
from orchestrator.model.program import Loop, Program, Step

IDLE_PASSES = 10  # a loop whose steps all end before they begin is left after this many


def next_step(program: Program, state: State, emit: Callable[[str, str], None]) -> Step | None:
    """Go on to the next step. None at the end of the program."""
    while (position := state.position + 1) < len(program.instructions):
        state.position = position
        instruction = program.instructions[position]
        if isinstance(instruction, Step):
            return instruction
        if isinstance(instruction, Loop):
            state.loops.append(Pass(position))
            continue
        place = state.loops[-1]
        loop = loop_of(program, place)
        reason = next((each.name for each in loop.until if ends_loop(each, state)), "")
        if not reason and place.idle >= IDLE_PASSES and place.count != loop.times:
            reason = "every step ends before it begins"
        if reason:
            emit("loop_ended", f"the loop at line {loop.line} ended after pass {place.count}: {reason}")
        if reason or (loop.times is not None and place.count >= loop.times):
            state.loops.pop()
        else:
            place.count += 1
            place.idle += 1
            state.position = place.start
    state.position = len(program.instructions)
    return None


def loop_of(program: Program, place: Pass) -> Loop:
    loop = program.instructions[place.start]
    assert isinstance(loop, Loop)
    return loop


def counters(program: Program, state: State, step: Step) -> dict[str, int]:
    counted = {loop_of(program, place).name: place.count for place in state.loops}
    return {name: count for name, count in (*counted.items(), *step.counters) if name}
