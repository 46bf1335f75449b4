"""Finds a run's place in an edited campaign."""

from dataclasses import replace

import numpy as np

from orchestrator.engine.flow import loop_of
from orchestrator.engine.state import Pass, State
from orchestrator.errors import BadInput, Problem
from orchestrator.model.program import Branch, EndLoop, Instruction, Loop, Program, Step

MOST_MATCHES = 50  # each aligns the two programs, which is slow for long ones


def relocate(old: Program, new: Program, state: State) -> State:
    """The same state, placed in the new program. Raises BadInput unless there is exactly one such place.

    A run with no step left is placed just before the first instruction that it has yet to run.
    """
    if _identity(new) != _identity(old) or old.battery.id not in ("", new.battery.id):
        why = "an amendment keeps the campaign's name, and its battery's name, id, chemistry and capacity"
        raise _refusal(new, why)
    moved = State.from_json(state.to_json())
    if moved.position < 0:
        return moved
    _move_flow_memory(old, new, moved)
    if moved.step is not None:
        _place_step(old, new, moved)
    elif not _reopen_loop(old, new, state, moved):
        moved.position = _last_run(old, new)
    return moved


def _identity(program: Program) -> tuple[object, ...]:
    return program.name, program.battery.name, program.battery.chemistry, program.battery.capacity_ah


def _refusal(new: Program, why: str) -> BadInput:
    return BadInput(Problem(new.source.name, 0, why))


def _place_step(old: Program, new: Program, state: State) -> None:
    step, progress = old.instructions[state.position], state.step
    assert isinstance(step, Step) and progress is not None
    where = f"the {step.kind} now running (line {step.line} of the old file)"
    position = _match(old, new, state.position)
    if position is None:
        raise _refusal(
            new,
            f"cannot tell which step is {where}: it is gone, has moved, or stands among steps just like it. "
            "Keep it as it is, give any like steps you add a label, or amend once it has ended",
        )
    starts = _enclosing(new, position)
    names = [loop_of(new, Pass(start)).name for start in starts]
    if names != [loop_of(old, place).name for place in state.loops]:
        raise _refusal(new, f"the loops around {where} must stay, under the same names")
    edited = new.instructions[position]
    assert isinstance(edited, Step)
    if len(edited.phases) != len(step.phases) and (progress.duration_s or progress.phase):
        why = f"{where} is half done, so its number of parts cannot change; amend once it has ended"
        raise _refusal(new, why)
    for place, memory, start in zip(state.loops, state.flow.loops, starts, strict=False):
        if loop_of(old, place).until != loop_of(new, Pass(start)).until:
            memory.met = ""
    state.position = position
    for place, start in zip(state.loops, starts, strict=True):
        place.start = start


def _move_flow_memory(old: Program, new: Program, state: State) -> None:
    """An `if` that cannot be found again starts afresh."""
    flow, keys = state.flow, {}
    for key in list(flow.reached)[:MOST_MATCHES]:
        index = _match(old, new, int(key))
        if index is not None and isinstance(branch := new.instructions[index], Branch):
            keys[key] = str(branch.first_copy)
    flow.taken_s = {keys[key]: value for key, value in flow.taken_s.items() if key in keys}
    flow.reached = {keys[key]: value for key, value in flow.reached.items() if key in keys}
    if flow.last_loop is not None:
        start, count = flow.last_loop.left_at
        index = _match(old, new, start)
        flow.last_loop = None if index is None else replace(flow.last_loop, left_at=(index, count))


def _reopen_loop(old: Program, new: Program, before: State, state: State) -> bool:
    """Go back to the end of the last pass of the last loop, if its `times`, `for` or `until` has changed."""
    if before.flow.last_loop is None or (memory := state.flow.last_loop) is None:
        return False
    start, count = memory.left_at
    was, now = loop_of(old, Pass(before.flow.last_loop.left_at[0])), loop_of(new, Pass(start))
    if (was.times, was.until) == (now.times, now.until) or count >= (now.times or count + 1):
        return False
    if _enclosing(new, start):
        return False
    state.position = new.instructions.index(EndLoop(start)) - 1
    state.loops, state.flow.loops = [Pass(start, count)], [replace(memory, met="")]
    return True


def _last_run(old: Program, new: Program) -> int:
    """The index in the new program of the old one's last instruction, if anything follows it."""
    count = len(old.instructions)
    same_start = new.layout()[:count] == old.layout()
    index = count - 1 if same_start else _match(old, new, count - 1)
    if index is None or _enclosing(new, index + 1) or index == len(new.instructions) - 1:
        why = "the run has no step left. To continue it, add steps at the end, or lengthen its last loop"
        raise _refusal(new, why)
    return index


def _match(old: Program, new: Program, index: int) -> int | None:
    """Where every best alignment of the two programs puts this instruction, if they all agree."""
    numbers: dict[str, int] = {}

    def numbered(program: Program) -> np.ndarray:
        return np.array(
            [[numbers.setdefault(key, len(numbers)) for key in _keys(each)] for each in program.instructions]
        )

    olds, news = numbered(old), numbered(new)

    def best_scores(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The best score of aligning all `rows` with each prefix of `columns`."""
        scores = np.zeros(len(columns) + 1, dtype=int)
        for row in rows:
            scores[1:] = np.maximum(scores[1:], scores[:-1] + (columns == row).sum(axis=1))
            np.maximum.accumulate(scores, out=scores)
        return scores

    before, after = best_scores(olds[:index], news), best_scores(olds[:index:-1], news[::-1])[::-1]
    likeness = (news == olds[index]).sum(axis=1)
    totals = np.where(likeness > 0, before[:-1] + likeness + after[1:], -1)
    places = np.flatnonzero(totals == totals.max())
    return int(places[0]) if len(places) == 1 and totals.max() > (before + after).max() else None


def _keys(instruction: Instruction) -> tuple[str, str]:
    """What it is, and all that it says. An edited step keeps the first."""
    if isinstance(instruction, EndLoop):
        return "end", "end of loop"
    if isinstance(instruction, Branch):
        return ("if" if instruction.when else "else"), f"when {instruction.when}"
    if isinstance(instruction, Loop):
        return f"loop {instruction.name}", repr(replace(instruction, line=0))
    # A default timeout moves with the limits, which is no edit of the step.
    content = replace(instruction, line=0, sample_every_s=0, timeout_s=0)
    return f"step {instruction.kind} {instruction.label}", repr(content)


def _enclosing(program: Program, position: int) -> list[int]:
    starts: list[int] = []
    for index, instruction in enumerate(program.instructions[:position]):
        if isinstance(instruction, Loop):
            starts.append(index)
        elif isinstance(instruction, EndLoop):
            starts.pop()
    return starts
