"""What operators and outages do to a run. A refusal is a Failure, and changes nothing."""

import math

from orchestrator.engine import lifecycle
from orchestrator.engine.amend import relocate
from orchestrator.engine.machine import CHANGED_LAYOUT, Machine
from orchestrator.errors import Failure
from orchestrator.model.program import Program, Step
from orchestrator.model.signals import Reading

# How far the voltage may have moved over a gap before it suggests another battery. A battery that was
# working, or had only just stopped, relaxes a long way by itself.
RESTED_S = 3600.0
RESTED_CHANGE = 0.04
WORKING_CHANGE = 0.3


def pause(machine: Machine, after_step: bool) -> str:
    if after_step:
        lifecycle.after(machine.state.status, "pause")
        machine.state.pause_after_step = True
        return "it will pause when this step ends"
    machine.state.change("pause")
    machine.interrupt("paused")
    return "paused, with the sources and the heater off"


def resume(machine: Machine) -> str:
    state = machine.state
    if state.status == "running" and state.pause_after_step:
        state.pause_after_step = False
        return "it will no longer pause"
    if machine.live and machine.step and machine.step.prompt:
        _require_battery(machine)
        machine.end_step("operator")
        return "going on to the next step"
    state.change("resume")
    return "resumed"


def _require_battery(machine: Machine) -> None:
    """The voltage is not tested during a `wait`, so it is tested here, unless another `wait` follows."""
    following = machine.program.instructions[machine.state.position + 1 :][:1]
    if not following or (isinstance(following[0], Step) and following[0].prompt):
        return
    found = machine.supervisor.interlocks.start_voltage.refusal(machine.state.voltage_v)
    if found is not None and found.cause != "too_flat":
        raise Failure(f"{found.detail}, then give `resume` again")


def skip(machine: Machine) -> str:
    step = machine.state.step
    if step is None:
        raise Failure("no step is in hand")
    _require_place(machine)
    machine.state.change("skip")
    step.flag("cut_short")
    machine.end_step("skip")
    return f"step {step.number} ({step.kind}) was ended"


def abort(machine: Machine) -> str:
    machine.state.change("abort")
    if machine.state.step is not None:
        machine.state.step.flag("cut_short")
    machine.end_step("abort")
    return "aborted"


def acknowledge(machine: Machine) -> str:
    state = machine.state
    lifecycle.after(state.status, "ack")
    _require_place(machine)
    _require_cause_gone(machine)
    causes = [state.cause, *state.faults]
    if (step := state.step) is not None:
        if "timeout" in causes:
            step.timeout_from_s = step.duration_s
        if "step_charge" in causes:
            step.exempt_ah = step.net_ah
    for cause in causes:
        machine.supervisor.interlocks.acknowledged(cause)
    state.change("ack")
    state.cause, state.detail, state.faults, state.welded = "", "", {}, ""
    if state.pause_after_ack:
        state.change("pause")
        state.pause_after_ack = False
        return f"the trip ({', '.join(causes)}) is cleared; the run is paused until `resume`"
    return f"the trip ({', '.join(causes)}) is cleared and the run goes on"


def _require_cause_gone(machine: Machine) -> None:
    if machine.waiting == "instruments" or not machine.supervisor.has_reading:
        raise Failure("the cause persists: there is no valid reading from the instruments")
    for each in machine.supervisor.violations:
        if each.trips and each.blocks_ack:
            advice = "; `skip` ends the discharge" if each.cause.endswith("undervoltage") else ""
            raise Failure(f"the cause persists: {each.detail}{advice}")
    if machine.state.still_live not in ("", machine.state.welded):
        raise Failure(f"the rig is not known to be off: {machine.state.still_live}")


def _require_place(machine: Machine) -> None:
    if machine.misplaced:
        raise Failure(CHANGED_LAYOUT)


def amend(machine: Machine, program: Program) -> str:
    """A finished run goes on with what the amendment adds."""
    state, finished = machine.state, machine.state.status == "finished"
    lifecycle.after(state.status, "amend")
    _require_place(machine)
    moved = relocate(machine.program, program, state)
    state.change("amend")
    state.position, state.loops, state.flow = moved.position, moved.loops, moved.flow
    machine.adopt(program)
    if finished:
        machine.end_step("")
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
    most_a = _most_current_a(machine, found)
    unseen_ah = max(most_a, machine.capabilities.power_up_a * power_cut) * seconds / 3600
    ended = machine.live and found.cut_off and found.voltage_v > state.voltage_v / 2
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
        state.step.held_up_s += seconds if state.step.duration_s else 0.0
    if ended:
        machine.end_step("device_cutoff")
    # A cycler that has restarted may have been charging, which lifts the voltage as any other charge does.
    if most_a or (machine.capabilities.power_up_a and (power_cut or found.drifted)):
        state.rested_s = 0.0
    if found.firmware_phase not in ("", "done"):
        return  # the cycler has had the battery all along, and a trip would end its program
    if not found.firmware_phase and state.cause != "sensor":  # a failed meter's last voltage means nothing
        machine.supervisor.expect_same_battery(
            RESTED_CHANGE if state.rested_s >= RESTED_S else WORKING_CHANGE
        )
    if seconds > longest_s and state.status == "running":
        if found.firmware_phase:
            machine.end_step("firmware")  # switching off makes the cycler forget that it had finished
        trip_on_outage(machine, seconds)


def trip_on_outage(machine: Machine, seconds: float) -> None:
    machine.trip("outage", f"nobody watched for {seconds / 3600:.1f} h: look at the rig, then give `ack`")


def _most_current_a(machine: Machine, found: Reading) -> float:
    """The largest current that may have flowed in a gap; 0 if that is only a meter's noise."""
    state = machine.state
    amps = [state.current_a, found.current_a]
    if machine.step and state.step and (state.status == "running" or state.still_live) and not state.stopped:
        # A later phase may have begun after the last commit; a later step cannot have.
        drives = [each.drive for each in machine.step.phases[state.step.phase :] if each.drive]
        amps += [limit for drive in drives for limit in (drive.low_a, drive.high_a)]
    most_a = max((abs(each) for each in amps if math.isfinite(each)), default=0.0)
    return most_a if most_a > machine.supervisor.zero_a else 0.0
