"""A rough idea of how long a run has to go, for progress bars and `status`."""

from orchestrator.engine.state import State
from orchestrator.model.excitation import Prbs
from orchestrator.model.program import Loop, Phase, Program, Step

UNKNOWN_S = 3600.0  # for a phase whose length nothing foretells, such as cooling down


def remaining_s(program: Program, state: State) -> float:
    """Takes every counted loop to run in full, and an uncounted one to be in its last pass."""
    capacity_ah = state.capacity_ah or program.battery.capacity_ah
    passes = {place.start: place.count for place in state.loops}
    # For each open loop: the seconds of one whole pass, and those still ahead of the run.
    totals = [[0.0, 0.0]]
    for index, instruction in enumerate(program.instructions):
        if isinstance(instruction, Loop):
            totals.append([0.0, 0.0])
            continue
        if isinstance(instruction, Step):
            whole = _step_s(instruction, capacity_ah)
            done = state.step.duration_s if state.step and index == state.position else 0.0
            ahead = max(whole - done, 0.0) if index >= state.position else 0.0
        else:
            loop = program.instructions[instruction.start]
            assert isinstance(loop, Loop)
            one_pass, ahead = totals.pop()
            whole = one_pass * (loop.times or 1)
            if index > state.position:
                ahead += one_pass * max((loop.times or 1) - passes.get(instruction.start, 1), 0)
        totals[-1][0] += whole
        totals[-1][1] += ahead
    return totals[0][1]


def _step_s(step: Step, capacity_ah: float) -> float:
    limits = [each.value for each in step.until if each.quantity == "time"]
    return min(
        [sum(_phase_s(phase, capacity_ah) for phase in step.phases), *limits] if step.phases else [0.0]
    )


def _phase_s(phase: Phase, capacity_ah: float) -> float:
    drive, times = phase.drive, [each.value for each in phase.until if each.quantity == "time"]
    if drive is not None and isinstance(drive.shape, Prbs):
        return drive.shape.duration_s
    if (
        drive is not None
        and (amps := abs(drive.low_a + drive.high_a) / 2)
        and (drive.high_a < 0 or not times)
    ):
        moved_ah = [each.value for each in phase.until if each.quantity == "charge"]
        moved_ah += [capacity_ah * (1 - each.value) for each in phase.until if each.quantity == "soc"]
        times.append(3600 * min([capacity_ah, *moved_ah]) / amps)
    return min(times, default=UNKNOWN_S)
