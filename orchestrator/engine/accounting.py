"""Keeps the books of a run: time, charge and energy, samples, steps and events."""

import math
from typing import Any

from orchestrator.engine.shapes import resistance_ohm
from orchestrator.engine.state import Progress, State
from orchestrator.model.excitation import Capture
from orchestrator.model.program import Program, Step
from orchestrator.model.records import Event, Records
from orchestrator.model.signals import Reading

UNSEEN_TOLERANCE = 0.01  # a capacity that may be out by more is stored and flagged, but steers nothing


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

    def drain(self) -> Records:
        """Everything since the last call. It belongs in one transaction with the state as it is now."""
        records, self.records = self.records, Records()
        if step := self.state.step:
            records.steps.append(step_row(step, "trip" if self.state.status == "tripped" else ""))
        return records

    def emit(self, kind: str, detail: str, **data: Any) -> None:
        time, elapsed_s = self.state.time + self.late_s, self.state.elapsed_s + self.late_s
        self.records.events.append(Event(time, elapsed_s, kind, detail, data))

    def count(self, step: Progress, reading: Reading, dt: float, stepped: bool) -> None:
        """Add the charge and energy since the last poll. `stepped`: the current jumped just after it."""
        state = self.state
        amps, watts = reading.current_a, reading.current_a * reading.voltage_v
        if not stepped:
            amps, watts = (amps + state.current_a) / 2, (watts + state.current_a * state.voltage_v) / 2
        if not math.isfinite(watts):  # a failed sensor, which is about to trip the run
            return
        ah, wh = amps * dt / 3600, watts * dt / 3600
        if ah > 0:
            step.charge_ah += ah
            step.charge_wh += wh
        else:
            step.discharge_ah -= ah
            step.discharge_wh -= wh
        step.phase_ah += ah
        depth = state.depth_ah - ah
        state.depth_ah = depth if depth > 0 else 0.0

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
        others = {sensor.name: value for sensor, value in reading.sensors.items()} or None
        if others and reading.sensors.keys() != self._sampled.sensors.keys():
            self.records.sensors += reading.sensors
        self.records.samples.append((step.number, state.time, state.elapsed_s, *reading[:4], others))
        self._sampled, self._sampled_step, self.sampled_s = reading, step.number, state.elapsed_s

    def open(self, kind: str, label: str, counters: dict[str, int]) -> Progress:
        state = self.state
        state.steps += 1
        state.step = Progress(state.steps, kind, label, counters, state.time)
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
        state, capacity = self.state, None
        self.sample(step)
        if of.measures_capacity and step.firmware_phase in ("", "discharge"):
            capacity = step.discharge_ah
            if "cut_short" not in step.flags and step.unseen_ah <= UNSEEN_TOLERANCE * capacity:
                state.capacity_ah = capacity
            soh = capacity / self.program.battery.capacity_ah
            flagged = f" (flagged: {', '.join(step.flags)})" if step.flags else ""
            detail = f"{capacity:.3f} Ah, {soh:.1%} of the rated capacity{flagged}"
            self.emit(
                "capacity", detail, step=step.number, counters=step.counters, capacity_ah=capacity, soh=soh
            )
        self.records.steps.append(step_row(step, ended_by, capacity))
        if step.duration_s:
            for place in state.loops:
                place.idle = 0
        state.step = None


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
