"""A channel at a glance, as plain JSON: what `status`, MQTT, alerts and the live page all show."""

import math
import time
from typing import Any

from orchestrator.engine.machine import Machine
from orchestrator.engine.remaining_time import remaining_s
from orchestrator.model.signals import Reading
from orchestrator.store.runs import Run

View = dict[str, Any]
STATES = ("idle", "running", "waiting", "paused", "tripped", "finished", "aborted")
MEASURED = ("voltage_v", "current_a", "battery_degc", "chamber_degc")


def idle_view(station: str, channel: str, reading: Reading | None, simulated: bool, detail: str = "") -> View:
    """Every view has these keys. `updated` is real Unix time, also in a simulation."""
    measured = {name: _number(getattr(reading, name)) for name in MEASURED} if reading else {}
    return {
        "station": station,
        "channel": channel,
        "simulated": simulated,
        "updated": time.time(),
        "state": "idle",
        "cause": "",  # of a trip, or what is waited for
        "detail": detail,
        "still_live": "",
        "reading": measured if any(each is not None for each in measured.values()) else None,
        **dict.fromkeys(("run", "name", "step", "kind", "label", "step_s", "elapsed_s", "remaining_s")),
        **dict.fromkeys(("progress", "setpoint_degc", "capacity_ah", "limits")),
        "counters": {},
        "battery": None,  # its id
        "sensors": {each.name: _number(value) for each, value in reading.sensors.items()} if reading else {},
        "faults": {},  # the detail of each cause, besides the one that tripped the run
        "held": "",  # why an idle channel's queue may not move on
        "retries": {},  # how many requests each device has needed repeated
        "poll_s": None,
        "starting": False,  # the step has not begun, so the reading is still that of the step before
    }


def run_view(run: Run, machine: Machine, simulated: bool, fresh: bool) -> View:
    """`fresh` is false while the instruments give no reading."""
    state, limits = machine.state, machine.program.limits
    remaining = 0.0 if state.status in ("finished", "aborted") else remaining_s(machine.program, state)
    waiting = state.status == "running" and machine.waiting
    view = idle_view(run.station, run.channel, machine.accounting.reading if fresh else None, simulated)
    view |= {
        "run": run.id,
        "name": run.name,
        "battery": run.battery,
        "faults": dict(state.faults),
        "state": "waiting" if waiting else state.status,
        "cause": waiting or state.cause,
        "detail": state.detail or (machine.step.prompt if machine.step else ""),
        "still_live": state.still_live,
        "elapsed_s": state.elapsed_s,
        "remaining_s": remaining,
        "progress": state.elapsed_s / (state.elapsed_s + remaining or 1),
        "setpoint_degc": machine.outputs.chamber_degc,
        "capacity_ah": state.capacity_ah,
        "limits": {
            "undervoltage_v": max(each.below_v for each in limits.undervoltage),
            **{name: _number(getattr(limits, name)) for name in _LIMITS},
        },
    }
    if step := state.step:
        view |= {"step": step.number, "kind": step.kind, "label": step.label}
        view |= {"counters": dict(step.counters), "step_s": step.duration_s}
        view["starting"] = view["state"] == "running" and not step.duration_s
    return view


_LIMITS = ("overvoltage_v", "charge_a", "discharge_a", "battery_degc", "chamber_degc")


def _number(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
