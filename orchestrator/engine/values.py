"""The values that a run has measured, and the steps whose currents and charges are shares of them."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from orchestrator.engine.state import Progress, State
from orchestrator.engine.verdict import is_capacity_check
from orchestrator.model.program import CAPACITIES, Drive, Phase, Program, Step

Refusal = Callable[[Drive], str]  # why the rig cannot deliver a drive; empty if it can


def known(state: State) -> dict[str, float]:
    if state.capacity_ah is None:
        return state.flow.values
    return {"first_capacity": state.capacity_ah, **state.flow.values, "last_capacity": state.capacity_ah}


def record(state: State, step: Step, progress: Progress, current_a: float) -> dict[str, float]:
    """Add a step that has ended to the totals, and keep its results if valid. Returns those it saved."""
    memory, net_ah = state.flow, progress.net_ah
    memory.throughput_ah += progress.charge_ah + progress.discharge_ah
    memory.net_ah += net_ah
    if step.phases:
        memory.last_step_ah = net_ah
    if state.capacity_ah is not None:
        memory.values.setdefault("first_capacity", state.capacity_ah)
    if progress.reason:
        return {}
    if step.discharges and net_ah <= 0:
        memory.values["last_discharge"] = abs(net_ah)
    if step.charges and net_ah >= 0:
        memory.values["last_charge"] = net_ah
    results = dict(_results(step, progress, current_a))
    saved = {name: results[result] for name, result in step.save if result in results}
    memory.values |= saved
    return saved


def _results(step: Step, progress: Progress, current_a: float) -> Iterator[tuple[str, float]]:
    """Each phase of a cycler's own program gives only the results that belong to it."""
    yield "current_a", abs(current_a)
    if progress.firmware_phase != "discharge":
        yield "charge_ah", progress.charge_ah
    if progress.firmware_phase in ("", "discharge"):
        yield "discharge_ah", progress.discharge_ah
    if is_capacity_check(step, progress):
        yield "capacity_ah", progress.discharge_ah


def assumed(step: Step, state: State) -> list[str]:
    """The capacities that the step takes to be the rated one, since no valid check has measured them."""
    return [name for name in step.measured if name in CAPACITIES and state.capacity_ah is None]


def resolved(step: Step, program: Program, state: State, refusal: Refusal) -> tuple[Step, str]:
    """The step with measured values in place of estimates. If it cannot run: one that only rests, and why."""
    if step.rebuild is None:
        return step, ""
    values = dict.fromkeys(CAPACITIES, program.battery.capacity_ah) | known(state)
    if missing := [name for name in step.measured if name not in values]:
        why = f"no step has given a valid `{missing[0]}`"
    else:
        built = step.rebuild(values, program.limits)
        why = built if isinstance(built, str) else _refused(built, refusal)
        if isinstance(built, Step) and not why:
            return replace(step, phases=built.phases, until=built.until), ""
        why = f"with {', '.join(f'`{name}` = {values[name]:.4g}' for name in step.measured)}, {why}"
    detail = f"the {step.kind} at line {step.line} cannot run: {why}. Give `amend` or `skip`, then `ack`"
    return replace(step, phases=(Phase(),) * len(step.phases)), detail


def _refused(step: Step, refusal: Refusal) -> str:
    reasons = (refusal(phase.drive) for phase in step.phases if phase.drive)
    return next((f"the rig refuses it: {reason}" for reason in reasons if reason), "")
