"""Feeds the machine readings with no loop, bench or database round it."""

import json

from orchestrator.engine.machine import Machine
from orchestrator.engine.state import State
from orchestrator.model.signals import Capabilities, Reading
from tests.support import campaign, compiled

CAPABILITIES = Capabilities(plays_sequences=True, current_noise_a=0.1)


class Driver:
    """Unless told otherwise, a healthy battery that carries exactly the current asked for."""

    def __init__(self, *steps, capabilities=CAPABILITIES, limits="", **options):
        text = campaign(*steps, **options).replace("limits:\n", f"limits:\n  {limits}\n")
        self.machine = Machine(compiled(text), State(), capabilities)
        self.samples, self.events, self.captures, self.steps = [], [], [], {}
        self.flicker_v = 0.0

    @property
    def state(self):
        return self.machine.state

    @property
    def outputs(self):
        return self.machine.outputs

    def poll(self, times=1, dt=1.0, may_start=True, **given):
        for _ in range(times):
            self.flicker_v = 1e-9 - self.flicker_v  # or the voltmeter would be frozen
            usual = {
                "voltage_v": 12.5 + self.flicker_v,
                "current_a": self.outputs.current_a,
                "battery_degc": 20.0,
            }
            reading = Reading(**{**usual, "chamber_degc": 20.0, **given})
            self.machine.advance(reading, dt, self.state.time + dt, may_start)
            self.collect()
        return self

    def jump(self, **given):
        """A sudden change that stays: its first reading, and the two that confirm it."""
        return self.poll(3, **given)

    def fall_to(self, volts, **given):
        """A discharge curve that steepens to this voltage, in polls that take no time."""
        start_v = self.state.voltage_v
        for power in range(6, -1, -1):
            self.poll(dt=1e-6, voltage_v=start_v + (volts - start_v) / 2**power, **given)
        return self

    def kinds(self):
        return [each.kind for each in self.events]

    def start(self, **given):
        """Poll until the next step that takes time is live."""
        for _ in range(20):
            if self.poll(**given).machine.live:
                return self
        raise AssertionError(f"no step went live: {self.state}")

    def collect(self):
        records = self.machine.accounting.drain()
        self.samples += records.samples
        self.events += records.events
        self.captures += records.captures
        self.steps |= {row["step"]: row for row in records.steps}

    def restart(self):
        state = State.from_json(json.loads(json.dumps(self.state.to_json())))
        self.machine = Machine(self.machine.program, state, self.machine.capabilities)
        self.machine.interrupt("restarted")
