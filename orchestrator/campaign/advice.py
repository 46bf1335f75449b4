"""What `check` says about a valid campaign: the backstops in force, and what may not go as intended."""

import math
from collections.abc import Iterator

from orchestrator.campaign.backstops import DAY_S, open_phases
from orchestrator.campaign.checks import current_mistakes
from orchestrator.errors import Problem
from orchestrator.model.excitation import PowerTable, Tabulated
from orchestrator.model.program import Limits, Phase, Program, Step

QUICKEST_POLL_S = 0.1  # about the least that a serial instrument needs to answer


def backstops(program: Program) -> list[str]:
    """One line for each, with the key that widens it."""
    limits = program.limits
    share = limits.step_charge_ah / program.battery.capacity_ah
    timeouts = {(step.line, step.kind): step.timeout_s for step in sorted(program.steps(), key=_timeout_s)}
    return [
        f"No charge begins on a battery under {limits.start_voltage_v:.3g} V (`limits.start_voltage`).",
        f"No step moves more than {limits.step_charge_ah:.4g} Ah, {100 * share:.0f} % "
        "of the rated capacity, except a charge held at its voltage (`limits.step_charge`).",
        *(
            f"The {kind} at line {line} trips after {_span(seconds)} (`timeout`)."
            for (line, kind), seconds in sorted(timeouts.items())
            if seconds < math.inf
        ),
    ]


def warnings(program: Program, quickest_poll_s: float = QUICKEST_POLL_S) -> list[Problem]:
    """Each once, in the order of the file. `quickest_poll_s` is the least time that one poll takes."""
    found = set()
    chamber_degc = math.inf
    for step in program.steps():
        if step.chamber != "keep":
            chamber_degc = math.inf if step.chamber == "off" else step.chamber
        messages = (
            *_may_never_end(step),
            *_too_much_charge(step, program.limits.step_charge_ah),
            *_estimate_over_limit(step, program.limits),
            *_lowered_ceiling(step, program.limits),
            *_too_quick(step, quickest_poll_s),
            *_cold_charge(step, program, chamber_degc),
        )
        found |= {Problem(program.source.name, step.line, message) for message in messages}
    return sorted(found)


def _may_never_end(step: Step) -> Iterator[str]:
    # A soak is left out: the chamber is driven towards its end, and trips the run if it does not get there.
    if step.overdue_s < math.inf and step.kind != "soak":
        ends = " or ".join(f"`{end.name}`" for end in step.ends())
        yield (
            f"this {step.kind} may never end, since it waits for {ends}. An alert is raised after "
            f"{_span(step.overdue_s)}. Add `timeout` to trip the run, or `for` to go on"
        )


def _too_much_charge(step: Step, most_ah: float) -> Iterator[str]:
    planned_ah = max(map(_planned_ah, step.phases), default=0.0)
    if planned_ah > most_ah:
        yield (
            f"this {step.kind} is written to move {planned_ah:.4g} Ah, but the run trips at "
            f"{most_ah:.4g} Ah. If the battery can hold that much, raise `limits.step_charge`"
        )


def _planned_ah(phase: Phase) -> float:
    ends = {end.quantity: end.value for end in phase.until}
    if "charge" in ends or not (phase.drive and isinstance(table := phase.drive.shape, Tabulated)):
        return ends.get("charge", 0.0)
    times_s = [min(each, ends["time"]) for each in (*table.times_s, math.inf)]
    moved_as = most_as = 0.0
    for start_s, end_s, amps in zip(times_s, times_s[1:], table.currents_a, strict=False):
        moved_as += amps * (end_s - start_s)
        most_as = max(most_as, abs(moved_as))
    return most_as / 3600


def _estimate_over_limit(step: Step, limits: Limits) -> Iterator[str]:
    for mistake in current_mistakes(step, limits) if step.measured else ():
        yield f"if `{step.measured[0]}` is as large as expected, the run trips here: {mistake}"


def _lowered_ceiling(step: Step, limits: Limits) -> Iterator[str]:
    held_v = max((phase.drive.ceiling_v or 0.0 for phase in step.phases if phase.drive), default=0.0)
    if held_v > limits.highest_ceiling_v:
        yield (
            f"this {step.kind} will be held at {limits.highest_ceiling_v:.4g} V and not {held_v:g} V, "
            "which is within 1 % of `limits.overvoltage`. Raise that limit to reach the full voltage"
        )


def _too_quick(step: Step, poll_s: float) -> Iterator[str]:
    slow = f"a poll of the instruments takes about {poll_s:g} s"
    if step.phases and step.sample_every_s < poll_s:
        yield f"`sample_every` is {step.sample_every_s:g} s, but {slow}, so samples will be further apart"
    timed = [phase for phase in step.phases if phase.drive and phase not in open_phases(step)]
    shortest_s = min(map(_shortest_s, timed), default=math.inf)
    if shortest_s < poll_s - 1e-6:
        yield f"this {step.kind} holds a current for {shortest_s:.3g} s, but {slow}, so it may last longer"


def _shortest_s(phase: Phase) -> float:
    spans_s = [end.value for end in phase.until if end.quantity == "time"]
    if phase.drive and isinstance(table := phase.drive.shape, Tabulated | PowerTable):
        spans_s += [end - start for start, end in zip(table.times_s, table.times_s[1:], strict=False)]
    return min(spans_s, default=math.inf)


def _cold_charge(step: Step, program: Program, chamber_degc: float) -> Iterator[str]:
    unguarded = program.battery.is_lithium and program.limits.min_charge_degc == -math.inf
    if unguarded and chamber_degc < 0 and step.charges:
        yield (
            f"this charges a lithium cell with the chamber at {chamber_degc:g} degC, which plates lithium. "
            "Set `limits.min_charge_temperature` to the lowest temperature that you allow"
        )


def _timeout_s(step: Step) -> float:
    return step.timeout_s


def _span(seconds: float) -> str:
    unit, size = next(
        ((unit, size) for unit, size in (("d", DAY_S), ("h", 3600), ("min", 60)) if seconds >= 2 * size),
        ("s", 1),
    )
    return f"{round(seconds / size, 1):g} {unit}"
