"""Counts a run's charge and energy, and makes its records: samples, steps and events."""

import math
from copy import copy
from typing import Any

import numpy as np

from orchestrator.engine import values, verdict
from orchestrator.engine.screening import WildSample
from orchestrator.engine.shapes import resistance_ohm
from orchestrator.engine.state import Progress, State
from orchestrator.model.excitation import Capture
from orchestrator.model.program import Program, Step
from orchestrator.model.records import Event, Records
from orchestrator.model.signals import Reading

MOST_WILD_EVENTS = 100  # in one step, so that a noisy meter cannot fill the database


class Accounting:
    def __init__(self, program: Program, state: State) -> None:
        self.program = program
        self.state = state
        self.records = Records()
        self.reading = Reading(math.nan, math.nan)
        self.late_s = 0.0  # since the last reading, while none can be had; it dates the events of a gap
        self.sampled_s = -math.inf  # elapsed time of the last sample
        self._sampled = self.reading
        self._sampled_step = 0
        self._deferred_s = 0.0
        self._marked: tuple[Progress, float, float] | None = None  # the step, `depth_ah` and `unfilled_ah`

    def drain(self) -> Records:
        """Everything since the last call. It belongs in one transaction with the state as it is now."""
        records, self.records = self.records, Records()
        if step := self.state.step:
            records.steps.append(step_row(step, "trip" if self.state.status == "tripped" else ""))
        return records

    def emit(self, kind: str, detail: str, **data: Any) -> None:
        time, elapsed_s = self.state.time + self.late_s, self.state.elapsed_s + self.late_s
        self.records.events.append(Event(time, elapsed_s, kind, detail, data))

    def record_wild(self, sample: WildSample) -> None:
        if step := self.state.step:
            step.wild_samples += 1
            if step.wild_samples > MOST_WILD_EVENTS:
                return
        detail = (
            f"{sample.sensor} read {sample.value:.4g} among readings of {sample.believed:.4g}; it was ignored"
        )
        value = sample.value if math.isfinite(sample.value) else None
        self.emit("wild_sample", detail, sensor=sample.sensor, value=value)

    def defer(self, dt: float) -> None:
        """The current is in doubt, so this time is counted with the next current that is believed."""
        self._deferred_s += dt

    def settle(self, step: Progress) -> None:
        """Count any deferred time at the last believed current, since no other will come."""
        if self._deferred_s:
            self.count(step, self.reading, 0.0, stepped=True, tapering=False)

    def count(self, step: Progress, reading: Reading, dt: float, stepped: bool, tapering: bool) -> None:
        """Add the charge and energy since the last poll.

        `stepped` says that the current jumped just after that poll.
        `tapering` says that the source is holding its voltage.
        """
        state = self.state
        dt, self._deferred_s = dt + self._deferred_s, 0.0
        amps, watts = reading.current_a, reading.current_a * reading.voltage_v
        if not stepped:
            amps, watts = 0.5 * (amps + state.current_a), 0.5 * (watts + state.current_a * state.voltage_v)
        if not math.isfinite(watts):  # a failed sensor, which is about to trip the run
            return
        ah = amps * dt / 3600.0
        if tapering and ah > 0.0:
            step.exempt_ah += ah
        self._add(step, ah, watts * dt / 3600.0)

    def mark(self, step: Progress) -> None:
        """Note the counts as a DAQ begins to play a sequence."""
        self._marked = copy(step), self.state.depth_ah, self.state.unfilled_ah

    def recount(self, step: Progress, capture: Capture) -> None:
        """Replace what polls have counted since `mark`, since they miss most bits of a sequence."""
        assert self._marked is not None
        time_s, volts, amps = capture.time_s, capture.voltage_v, capture.current_a
        if len(time_s) < 2 or not math.isfinite(amps @ volts):
            return
        before, self.state.depth_ah, self.state.unfilled_ah = self._marked
        step.charge_ah, step.discharge_ah = before.charge_ah, before.discharge_ah
        step.charge_wh, step.discharge_wh = before.charge_wh, before.discharge_wh
        step.phase_ah, self._deferred_s = before.phase_ah, 0.0
        hours = float(time_s[1] - time_s[0]) / 3600  # a DAQ samples evenly
        for one_way_a in (np.minimum(amps, 0.0), np.maximum(amps, 0.0)):
            self._add(step, hours * float(one_way_a.sum()), hours * float(one_way_a @ volts))

    def _add(self, step: Progress, ah: float, wh: float) -> None:
        state = self.state
        if ah > 0.0:
            step.charge_ah += ah
            step.charge_wh += wh
        else:
            step.discharge_ah -= ah
            step.discharge_wh -= wh
        step.phase_ah += ah
        depth, unfilled = state.depth_ah - ah, state.unfilled_ah - ah
        state.depth_ah = depth if depth > 0.0 else 0.0
        state.unfilled_ah = unfilled if unfilled > 0.0 else 0.0

    def sample_if_due(self, step: Progress, every_s: float) -> None:
        reading, last, program = self.reading, self._sampled, self.program
        if (
            self.state.elapsed_s - self.sampled_s >= every_s
            or abs(reading.voltage_v - last.voltage_v) >= program.sample_on_v
            or abs(reading.current_a - last.current_a) >= program.sample_on_a
        ):
            self.sample(step)

    def sample_end_of_hold(self, step: Progress) -> None:
        """Or a line through the samples would show the current rising before it was switched on."""
        if step.duration_s or self._sampled_step == step.number:
            self.sample(step)

    def sample(self, step: Progress) -> None:
        """Store the latest reading, unless this step has it already."""
        reading, state = self.reading, self.state
        if reading is self._sampled and (self._sampled_step == step.number or not self._sampled_step):
            return
        others = None
        if reading.sensors:
            others = {sensor.name: value for sensor, value in reading.sensors.items()}
            if reading.sensors.keys() != self._sampled.sensors.keys():
                self.records.sensors += reading.sensors
        volts, amps, degc, air = reading[:4]
        self.records.samples.append(
            (step.number, state.time, state.elapsed_s, volts, amps, degc, air, others)
        )
        self._sampled, self._sampled_step, self.sampled_s = reading, step.number, state.elapsed_s

    def open(self, kind: str, label: str, counters: dict[str, int]) -> Progress:
        state = self.state
        state.steps += 1
        state.step = Progress(state.steps, kind, label, counters, state.time, unfilled_ah=state.unfilled_ah)
        return state.step

    def keep(self, step: Progress, capture: Capture, gauges_resistance: bool) -> None:
        self.records.captures.append((step.number, capture))
        if gauges_resistance and (ohms := resistance_ohm(capture)) > 0:
            key = f"{step.kind} {step.label} {getattr(capture.shape, 'mode', '')}"
            self.state.resistance_ohm.setdefault(key, [ohms, ohms])[1] = ohms

    def split(self, of: Step, step: Progress, phase: str) -> Progress:
        """Each phase of a cycler's own program is stored as a step."""
        if of.measures_capacity and not step.firmware_phase and phase != "discharge":
            step.kind = step.firmware_phase = "discharge"  # a dead battery's was over before the first poll
        if before := step.firmware_phase and step:
            self.close(of, before, "firmware")
            step = self.open(phase, before.label, dict(before.counters))
            step.timeout_from_s = before.timeout_from_s - before.duration_s
            step.firmware_cycles = before.firmware_cycles + (before.firmware_phase == "discharge")
            self.sample(step)
        step.kind = step.firmware_phase = phase
        return step

    def close(self, of: Step, step: Progress, ended_by: str) -> None:
        state, battery = self.state, self.program.battery
        self.settle(step)
        self.sample(step)
        if doubt := verdict.doubt(of, step, ended_by, battery, state):
            step.flag(doubt.flag)
            step.reason = doubt.reason
        verdict.update_fullness(of, step, ended_by, battery, state)
        is_check = verdict.is_capacity_check(of, step)
        if is_check:
            self._record_capacity(step, doubt)
        if saved := values.record(state, of, step, self.reading.current_a):
            detail = ", ".join(f"{name} = {value:.5g}" for name, value in saved.items())
            self.emit("saved", detail, step=step.number, values=saved)
        self.records.steps.append(step_row(step, ended_by, step.discharge_ah if is_check else None))
        if step.duration_s:
            for place in state.loops:
                place.idle = 0
        state.step = None

    def _record_capacity(self, step: Progress, doubt: verdict.Doubt | None) -> None:
        state, capacity_ah = self.state, step.discharge_ah
        if doubt is None:
            state.capacity_ah, state.invalid_checks = capacity_ah, 0
        elif doubt.fault:
            state.invalid_checks += 1
        soh = capacity_ah / self.program.battery.capacity_ah
        detail = f"{capacity_ah:.3f} Ah, {soh:.1%} of the rated capacity"
        if step.flags:
            detail += f" (flagged: {', '.join(step.flags)})"
        if doubt:
            detail += f"; not valid: {doubt.reason}"
        result = {"capacity_ah": capacity_ah, "soh": soh, "valid": doubt is None, "reason": step.reason}
        self.emit("capacity", detail, step=step.number, counters=step.counters, **result)


def step_row(step: Progress, ended_by: str, capacity_ah: float | None = None) -> dict[str, Any]:
    """A row of the `steps` table. `ended_by` is empty while the step is in hand."""
    return {
        "step": step.number,
        "kind": step.kind,
        "label": step.label,
        "counters": dict(step.counters),
        "started": step.started,
        "duration_s": step.duration_s,
        "charge_ah": step.charge_ah,
        "discharge_ah": step.discharge_ah,
        "charge_wh": step.charge_wh,
        "discharge_wh": step.discharge_wh,
        "unseen_ah": step.unseen_ah,
        "capacity_ah": capacity_ah,
        "ended_by": ended_by,
        "flags": " ".join(step.flags),
        "valid": not step.reason,
        "reason": step.reason,
        "zero_a": step.zero_a,
    }
