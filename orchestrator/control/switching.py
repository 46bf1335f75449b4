"""Makes the bench do what the machine wants, and says what could not be shown to be off."""

import math

from orchestrator.control.context import RunContext
from orchestrator.control.verify_off import flowing, still_flowing
from orchestrator.engine.interlocks import SETTLE_S
from orchestrator.engine.machine import Machine
from orchestrator.model.signals import OFF, Reading


class Switching:
    def __init__(self, machine: Machine, context: RunContext) -> None:
        self._machine, self._bench, self._clock = machine, context.bench, context.clock
        self.on_for_s = 0.0  # for how long the source had been on when the last switch was read back
        self._applied = OFF
        self._off_since = math.inf
        self._unverified: list[str] = []

    @property
    def off_s(self) -> float:
        """For how long everything has been held off."""
        return self._clock.now() - self._off_since

    def take_up(self) -> None:
        """The last process may have died with something on. Only a cycler's own program may stay so."""
        state = self._machine.state
        following = state.status == "running" and state.step is not None and bool(state.step.firmware_phase)
        self._unverified = self._bench.safe(keep_firmware=following and not state.stopped)

    def follow(self, reading: Reading) -> None:
        """Raises DeviceError."""
        machine = self._machine
        outputs = machine.outputs
        if reading.watchdog_expired:  # some close their contact again by themselves, so no source may be on
            self.switch_off()
        if outputs.drive is not None and outputs.drive is not self._applied.drive:
            machine.wait(self._bench.claim(outputs))  # a later phase may need another source
        if machine.halted:
            self._hold_off(reading)
            return
        self._off_since = math.inf
        if outputs is not self._applied or reading.drifted:
            self.on_for_s = self._bench.apply(outputs) or 0.0
            self._applied = outputs
            self._report_live([])

    def hold_off_blind(self, afresh: bool) -> None:
        """While there is no reading. `afresh` distrusts an earlier switch-off."""
        if afresh:
            self._off_since = math.inf
        if self._off_since == math.inf or self._unverified:
            self.switch_off()
        if self._unverified:
            self._report_live(self._unverified)

    def switch_off(self) -> None:
        self._unverified, self._applied = self._bench.safe(), OFF
        self._off_since = min(self._off_since, self._clock.now())

    def leave(self) -> None:
        self.switch_off()
        zero_a = self._machine.supervisor.zero_a
        if live := self._unverified or still_flowing(self._bench, self._clock, zero_a):
            self._report_live(live)

    def _hold_off(self, reading: Reading) -> None:
        """Switch off, and again at every poll for as long as anything suggests that it did not take."""
        amps, zero_a = self._machine.accounting.reading.current_a, self._machine.supervisor.zero_a
        flows = abs(amps) > zero_a
        if self._off_since == math.inf or self._unverified or flows or reading.drifted:
            self.switch_off()
        live = list(self._unverified)
        if welded := self._machine.state.welded:
            live.append(welded)
        if flows and self.off_s >= SETTLE_S:
            live.append(flowing(amps))
        if live or abs(amps) <= zero_a:  # a failed ammeter shows neither
            self._report_live(live)

    def _report_live(self, live: list[str]) -> None:
        state, words = self._machine.state, "; ".join(live)
        if bool(words) != bool(state.still_live):
            self._machine.accounting.emit(
                "still_live" if words else "off", words or "every source that should be off is now off"
            )
        state.still_live = words
