"""Takes each raw reading through zeroing, screening and the interlocks, before the step sees it."""

import math

from orchestrator.engine.accounting import Accounting
from orchestrator.engine.active_phase import ActivePhase
from orchestrator.engine.interlocks import Interlocks, zero_current_a
from orchestrator.engine.rules.rule import Poll, Violation
from orchestrator.engine.screening import Screening
from orchestrator.engine.state import State
from orchestrator.engine.zeroing import Zeroing
from orchestrator.model.program import Drive, Program
from orchestrator.model.signals import Capabilities, Outputs, Reading

WITNESS_POLL_S = 0.5  # a value that was held back is read again this soon, whatever the poll period
ZERO_POLL_S = 0.2  # and so is an ammeter whose zero a step is waiting for
NOTABLE_ZERO, LARGE_ZERO = 0.05, 0.25  # shares of a step's current: for an event, and for a flag as well


class Supervisor:
    def __init__(
        self, program: Program, state: State, capabilities: Capabilities, accounting: Accounting
    ) -> None:
        self._state, self._capabilities, self._accounting = state, capabilities, accounting
        self._screening = Screening(capabilities.current_noise_a)
        self._zeroing = Zeroing(state.zeros, capabilities.current_noise_a, settled=state.position < 0)
        self._poll = Poll()
        self._unrefreshed_v = math.nan  # the voltage before the last switch, until another is read
        self._before_gap: tuple[float, float] | None = None  # the voltage, and by what share it may differ
        self.violations: list[Violation] = []  # in the last reading, the most serious first
        self.has_reading = False  # every sensor has a believed value
        self.doubtful = False  # a value in the last reading was held back
        self.near_limit = False
        self.deadline_s = math.inf  # the next poll should come this soon
        self.adopt(program)

    def current_doubtful(self) -> bool:
        """Whether it was held back, or the meters have not refreshed since a load came on."""
        reading = self._poll.reading
        if reading.voltage_v == self._unrefreshed_v and abs(reading.current_a) <= self.zero_a:
            return self._poll.outputs.current_a < 0
        self._unrefreshed_v = math.nan
        return self.doubtful and self._screening.current.doubtful

    def adopt(self, program: Program) -> None:
        self.zero_a = zero_current_a(program.limits, self._capabilities)
        self._screening.set_limits(program.limits)
        self.interlocks = Interlocks(program, self._capabilities, self._state, self._screening)

    def check(
        self,
        raw: Reading,
        dt: float,
        outputs: Outputs,
        active: ActivePhase | None,
        held: bool,
        partial: bool = False,
    ) -> Reading:
        """Returns the reading to use, and leaves `violations`. `held`: the run is paused or waiting."""
        screening, poll = self._screening, self._poll
        zeroed = self._zeroing.correct(raw, dt, off=outputs.drive is None and not partial)
        reading = screening.screen(zeroed, dt, outputs, partial)
        while screening.wild:
            self._accounting.record_wild(screening.wild.pop(0))
        self.has_reading = poll.complete = screening.known and not partial
        self.doubtful = poll.doubtful = screening.doubtful
        self.deadline_s = WITNESS_POLL_S if self.doubtful else math.inf
        poll.reading, poll.dt, poll.outputs = reading, dt, outputs
        self._describe_step(poll, active, held)
        self.violations = self.interlocks.check(poll)
        self.near_limit = poll.near or self.doubtful
        if self._before_gap is not None and self.has_reading and not self.doubtful:
            self._check_same_battery(poll, *self._before_gap)
        return reading

    def switched(self) -> None:
        """A source was switched, so the readings may take a moment to follow."""
        self._screening.switched()
        self._unrefreshed_v = self._state.voltage_v
        self.interlocks.current.switched(self._state.current_a)

    def expect_same_battery(self, allowed_share: float) -> None:
        """After a gap, the next believed voltage must be this close to the last one before it."""
        self._before_gap = self._state.voltage_v, allowed_share

    def why_gate_is_shut(self, reading: Reading, active: ActivePhase | None, may_start: bool) -> str:
        """Empty if the reading is trusted, no current flows, and each ammeter's zero is known."""
        if not self.has_reading or self.doubtful:
            return "a sensor gives no steady value"
        if active is not None and active.progress.firmware_phase and reading.firmware_phase:
            return ""  # the cycler's own program is running already, so nothing is switched on
        if not may_start:
            return "the loop has not allowed it yet"
        if abs(reading.current_a) > self.zero_a:
            return "a current flows"
        if active is None or active.drive is None:
            return ""
        volts = reading.voltage_v
        if volts != self._screening.voltage.witnessed and _at_its_end(active.drive, volts):
            self.deadline_s = WITNESS_POLL_S
            return "the voltage is not steady"
        if not self._zeroing.ready(reading, _largest_current_a(active.drive)):
            self.deadline_s = ZERO_POLL_S
            return "an ammeter's zero is not known"
        return ""

    def for_ends(self, reading: Reading) -> Reading:
        """The reading that a step's end conditions are tested on.

        A voltage that jumped with a switch needs a witness. A current that is still rising, or is low away
        from the voltage limit, is left out.
        """
        drive, volts = self._poll.outputs.drive, self._screening.voltage.witnessed
        if drive is not None and not drive.is_continuous:
            return reading
        if drive is not None and not self.interlocks.current.settled:
            return reading._replace(voltage_v=volts, current_a=math.nan)
        return reading if volts == reading.voltage_v else reading._replace(voltage_v=volts)

    def charge_never_began(self) -> bool:
        return self.interlocks.current.never_began(self._poll)

    def tapered_a(self, reading: Reading) -> float:
        """The current, if the source is holding its voltage; else infinite."""
        current = self.interlocks.current
        return reading.current_a if current.tapering and current.settled else math.inf

    def _describe_step(self, poll: Poll, active: ActivePhase | None, held: bool) -> None:
        drive = None if active is None or held else active.drive
        poll.setpoint_degc = None if held else self._state.chamber_degc
        poll.operator = active is not None and bool(active.step.prompt)
        if active is None or drive is None:
            poll.charging = poll.discharging = False
            return
        cycler_phase = poll.reading.firmware_phase  # a cycler's own program charges and discharges in turn
        poll.discharging = drive.low_a < 0.0 and cycler_phase in ("", "discharge")
        poll.charging = drive.high_a > 0.0 and cycler_phase != "discharge"
        progress = active.progress
        poll.moved_ah = progress.charge_ah - progress.discharge_ah - progress.exempt_ah
        if progress.zero_a is None and poll.outputs.drive is not None and poll.reading.ammeter:
            self._note_zero(active, poll.reading.ammeter)

    def _note_zero(self, active: ActivePhase, ammeter: str) -> None:
        offset_a = active.progress.zero_a = self._zeroing.offset_a(ammeter)
        step_a = _largest_current_a(active.drive) or math.inf
        if abs(offset_a) > LARGE_ZERO * step_a:
            active.progress.flag("large_zero")
        if abs(offset_a) > NOTABLE_ZERO * step_a and not self._state.zeros[ammeter].reported:
            self._state.zeros[ammeter].reported = True
            detail = (
                f"{ammeter} reads {offset_a:.4g} A with every source off, which is "
                f"{abs(offset_a) / step_a:.0%} of this step's current. It is subtracted, "
                "but any drift of it is an error: calibrate the meter"
            )
            self._accounting.emit("zero", detail, ammeter=ammeter, zero_a=offset_a)

    def _check_same_battery(self, poll: Poll, was_v: float, allowed_share: float) -> None:
        self._before_gap = None
        if abs(poll.voltage_v - was_v) > allowed_share * abs(was_v):
            detail = f"it read {was_v:.2f} V before the gap and {poll.voltage_v:.2f} V after it"
            advice = "If it is the same battery, give `ack`; if not, `abort`"
            place = sum(each.trips for each in self.violations)
            self.violations.insert(
                place, Violation("battery_changed", f"{detail}. {advice}", blocks_ack=False)
            )


def _largest_current_a(drive: Drive | None) -> float:
    return 0.0 if drive is None else max(drive.high_a, -drive.low_a)


def _at_its_end(drive: Drive, volts: float) -> bool:
    """Whether a step with this drive may find its end voltage reached before it begins."""
    return volts < (drive.cutoff_v or 0.0) * 1.02 or volts > (drive.ceiling_v or math.inf) * 0.99
