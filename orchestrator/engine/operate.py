"""What operators and outages do to a run. A refusal is a Failure, and changes nothing."""

import math

from orchestrator.engine.amend import relocate
from orchestrator.engine.machine import Machine
from orchestrator.errors import Failure
from orchestrator.model.program import Program
from orchestrator.model.signals import Reading

# How far the voltage may have moved over a gap before it suggests another battery. A battery that was
# working, or had only just stopped, relaxes a long way by itself.
RESTED_S = 3600.0
RESTED_CHANGE = 0.04
WORKING_CHANGE = 0.3


def pause(machine: Machine, after_step: bool) -> str:
    _need(machine, "running")
    if after_step:
        machine.state.pause_after_step = True
        return "it will pause when this step ends"
    machine.state.status = "paused"
    machine.interrupt("paused")
    return "paused, with the sources and the heater off"


def resume(machine: Machine) -> str:
    state = machine.state
    if state.status == "running" and state.pause_after_step:
        state.pause_after_step = False
        return "it will no longer pause"
    if machine.live and machine.step and machine.step.prompt:
        machine.end_step("operator")
        return "going on to the next step"
    _need(machine, "paused")
    state.status = "running"
    return "resumed"


def skip(machine: Machine) -> str:
    step = machine.state.step
    if step is None:
        raise Failure("no step is in hand")
    step.flag("cut_short")
    machine.end_step("skip")
    return f"step {step.number} ({step.kind}) was ended"


def abort(machine: Machine) -> str:
    _need(machine, "running", "paused", "tripped")
    machine.state.status = "aborted"
    if machine.state.step is not None:
        machine.state.step.flag("cut_short")
    machine.end_step("abort")
    return "aborted"


def acknowledge(machine: Machine) -> str:
    _need(machine, "tripped")
    state = machine.state
    if machine.waiting == "instruments" or math.isnan(machine.accounting.reading.voltage_v):
        raise Failure("the cause persists: there is no valid reading from the instruments")
    if machine.violation and machine.violation.trips:
        # A battery that collapsed at rest stays flat until charged, so that alone must not hold the run.
        drive = machine.wanted.drive
        if machine.violation.cause != "undervoltage":
            raise Failure(f"the cause persists: {machine.violation.detail}")
        if drive is not None and drive.low_a < 0:
            raise Failure(f"the cause persists: {machine.violation.detail}; `skip` ends the discharge")
    if state.still_live:
        raise Failure(f"the rig is not known to be off: {state.still_live}")
    if state.step is not None and state.cause == "timeout":
        state.step.timeout_from_s = state.step.duration_s
    cause, state.cause, state.detail = state.cause, "", ""
    machine.interlocks.acknowledged(cause)
    if state.pause_after_ack:
        state.status, state.pause_after_ack = "paused", False
        return f"the trip ({cause}) is cleared; the run is paused until `resume`"
    state.status = "running"
    return f"the trip ({cause}) is cleared and the run goes on"


def amend(machine: Machine, program: Program) -> str:
    _need(machine, "running", "paused", "tripped")
    moved = relocate(machine.program, program, machine.state)
    machine.state.position, machine.state.loops = moved.position, moved.loops
    machine.adopt(program)
    return f"the campaign is now {program.source.name}"


def record_gap(
    machine: Machine,
    seconds: float,
    why: str,
    found: Reading | None,
    longest_s: float,
    power_cut: bool = False,
) -> None:
    """Account for time in which nobody watched. `found` is the first reading after it, if any.

    No charge is counted for a gap. What may have moved is stored beside the step as `unseen_ah`.
    After what may have been a `power_cut`, that includes a charger which comes on with the mains.
    """
    state = machine.state
    after = f" and {found.current_a:.2f} A after" if found else ""
    found = found or Reading(state.voltage_v, state.current_a)
    amps = [state.current_a, found.current_a]
    if machine.step and state.step and (state.status == "running" or state.still_live) and not state.stopped:
        # A later phase may have begun after the last commit; a later step cannot have.
        drives = [each.drive for each in machine.step.phases[state.step.phase :] if each.drive]
        amps += [limit for drive in drives for limit in (drive.low_a, drive.high_a)]
    most_a = max((abs(each) for each in amps if math.isfinite(each)), default=0.0)
    worked = most_a > machine.interlocks.zero_a
    unseen_ah = max(most_a * worked, machine.capabilities.power_up_a * power_cut) * seconds / 3600
    ended = machine.live and found.cut_off
    machine.accounting.late_s = 0.0  # the event is dated where the gap begins
    machine.interrupt("gap")
    machine.accounting.emit(
        "gap",
        f"no readings for {seconds:.0f} s ({why}); up to {unseen_ah:.3f} Ah may have moved uncounted; "
        f"{state.current_a:.2f} A flowed before it{after}",
        seconds=seconds,
        why=why,
        unseen_ah=unseen_ah,
    )
    state.elapsed_s += seconds
    state.time += seconds
    if state.step is not None:
        state.step.unseen_ah += unseen_ah
    if ended:
        machine.end_step("device_cutoff")
    if worked:
        state.rested_s = 0.0
    allowed = RESTED_CHANGE if state.rested_s >= RESTED_S else WORKING_CHANGE
    if found.firmware_phase not in ("", "done"):
        return  # the cycler has had the battery all along, and a trip would end its program
    if not found.firmware_phase and abs(found.voltage_v - state.voltage_v) > allowed * abs(state.voltage_v):
        was, now = state.voltage_v, found.voltage_v
        machine.trip(
            "battery_changed", f"it read {was:.2f} V before the gap and {now:.2f} V after: the same battery?"
        )
    elif seconds > longest_s and state.status == "running":
        if found.firmware_phase:
            machine.end_step("firmware")  # switching off makes the cycler forget that it had finished
        machine.trip("outage", f"nobody watched for {seconds / 3600:.1f} h: look at the rig, then give `ack`")


def _need(machine: Machine, *statuses: str) -> None:
    if machine.state.status not in statuses:
        hint = "; `ack` clears a trip" if machine.state.status == "tripped" else ""
        raise Failure(f"the run is {machine.state.status}{hint}")
