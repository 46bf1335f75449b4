"""What a campaign asks for that a channel's wiring cannot give. No I/O."""

import math
from collections.abc import Iterator

from orchestrator.errors import Problem
from orchestrator.model.program import Condition, EndLoop, Program, Step
from orchestrator.parsing.document import suggestion
from orchestrator.rig.routing import describe
from orchestrator.rig.wiring import Wiring

_ADD_TAPS = "add them to the rig file under `sensors`, with `measures: cell_voltage`"


def shortcomings(program: Program, wiring: Wiring) -> list[Problem]:
    """Once each, however often a procedure was inlined."""
    found = {(0, lack) for lack in _for_limits(program, wiring)}
    for each in program.instructions:
        if isinstance(each, EndLoop):
            continue
        found |= {(each.line, lack) for end in each.ends() if (lack := _for_end(end, wiring))}
        if isinstance(each, Step):
            found |= {(each.line, lack) for lack in _for_step(each, program, wiring)}
    return sorted(
        Problem(program.source.name, line, f"channel {wiring.channel} {lack}") for line, lack in found
    )


def _for_limits(program: Program, wiring: Wiring) -> Iterator[str]:
    if not wiring.main("battery_degc"):
        has_named = any(each.sensor.kind == "battery_temperature" for each in wiring.inputs)
        advice = "name one of its `sensors` `battery_temperature`" if has_named else "add one to the rig"
        yield f"has no {'main ' * has_named}battery thermometer to hold the temperature limit; {advice}"
    limits = program.limits
    has_cell_limit = math.isfinite(limits.cell_overvoltage_v) or math.isfinite(limits.cell_undervoltage_v)
    if has_cell_limit and not _has_taps(wiring):
        yield f"has no cell taps to hold `cell_overvoltage` or `cell_undervoltage`; {_ADD_TAPS}"


def _for_end(end: Condition, wiring: Wiring) -> str:
    if end.quantity == "chamber" and not wiring.main("chamber_degc"):
        return "has no chamber thermometer for this to end on"
    if end.quantity == "cell_voltage" and not _has_taps(wiring):
        return f"has no cell taps for this to end on; {_ADD_TAPS}"
    if end.quantity == "sensor":
        names = [each.sensor.name for each in wiring.other_inputs]
        if end.sensor not in names:
            return f"has no sensor `{end.sensor}` for this to end on; {suggestion(end.sensor, names)}"
    return ""


def _for_step(step: Step, program: Program, wiring: Wiring) -> Iterator[str]:
    if not isinstance(step.chamber, str):
        why = wiring.chamber.refusal(step.chamber) if wiring.chamber else "it has no chamber"
        if why:
            yield f"cannot hold {step.chamber:g} °C: {why}"
    for drive in (phase.drive for phase in step.phases if phase.drive):
        if isinstance(route := wiring.route(drive, program.limits.overvoltage_v), str):
            yield f"cannot {describe(drive)}: {route}"


def _has_taps(wiring: Wiring) -> bool:
    return any(each.sensor.kind == "cell_voltage" for each in wiring.inputs)
