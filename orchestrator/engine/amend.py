"""Finds a run's place in an edited campaign."""

from dataclasses import replace

import numpy as np

from orchestrator.engine import cursor
from orchestrator.engine.state import State
from orchestrator.errors import BadInput, Problem
from orchestrator.model.program import EndLoop, Instruction, Loop, Program, Step


def relocate(old: Program, new: Program, state: State) -> State:
    """The same state, placed in the new program. Raises BadInput unless there is exactly one such place."""

    def refuse(why: str) -> BadInput:
        return BadInput(Problem(new.source.name, 0, why))

    if (new.name, new.battery.name, new.battery.chemistry, new.battery.capacity_ah) != (
        (old.name, old.battery.name, old.battery.chemistry, old.battery.capacity_ah)
    ):
        raise refuse("an amendment keeps the campaign's name and its battery's name, chemistry and capacity")
    moved = State.from_json(state.to_json())
    if moved.position < 0:
        return moved
    if moved.step is None:
        raise refuse("the run has no step left to amend")
    step = old.instructions[state.position]
    assert isinstance(step, Step)
    where = f"the {step.kind} now running (line {step.line} of the old file)"
    position = _match(old, new, state.position)
    if position is None:
        raise refuse(
            f"cannot tell which step is {where}: it is gone, has moved, or stands among steps just like it. "
            "Keep it as it is, give any like steps you add a label, or amend once it has ended"
        )
    starts = _enclosing(new, position)
    names = [loop.name for start in starts if isinstance(loop := new.instructions[start], Loop)]
    if names != [cursor.loop_of(old, place).name for place in state.loops]:
        raise refuse(f"the loops around {where} must stay, under the same names")
    twin = new.instructions[position]
    assert isinstance(twin, Step)
    if len(twin.phases) != len(step.phases) and (moved.step.duration_s or moved.step.phase):
        raise refuse(f"{where} is half done, so its number of parts cannot change; amend once it has ended")
    moved.position = position
    for place, start in zip(moved.loops, starts, strict=True):
        place.start = start
    return moved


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
    if isinstance(instruction, Loop):
        return f"loop {instruction.name}", repr(replace(instruction, line=0))
    return f"step {instruction.kind} {instruction.label}", repr(
        replace(instruction, line=0, sample_every_s=0)
    )


def _enclosing(program: Program, position: int) -> list[int]:
    starts: list[int] = []
    for index, instruction in enumerate(program.instructions[:position]):
        if isinstance(instruction, Loop):
            starts.append(index)
        elif isinstance(instruction, EndLoop):
            starts.pop()
    return starts
