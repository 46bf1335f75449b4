"""Current that disagrees with its command, and a step that moves more charge than a battery holds."""

import math

from orchestrator.engine.rules.rule import SETTLE_S, Poll, Rule, Violation, held_s
from orchestrator.model.excitation import Prbs
from orchestrator.model.program import Drive

TOLERANCE = 0.15  # of the command; fixed loads and chargers are not precise
START_S = 5.0  # a source may take this long to begin
PROGRESS = 0.03  # a current that has come this share of its command closer to it is given more time
TAPER_BAND = 0.03  # within this share of its voltage limit, a source may deliver less current
# The share of the voltage that the leads may drop at full current. The second holds where the source's own
# voltmeter shows that it is at its limit.
LEAD_DROP, LEAD_DROP_SEEN = 0.12, 0.3
BULK = 0.25  # a charger may finish by switching off, but not from over this share of its current
NEVER_BEGAN_BAND = (
    0.012  # with no current, and so no drop in the leads, a full battery is this near its limit
)
SAG = 0.003  # the share by which the voltage falls when such a current is lost


class CommandedCurrent(Rule):
    """A welded or dead relay, a lead that has come off, or a source gone wrong."""

    def __init__(self, timers: dict[str, float], zero_a: float, settle_s: float) -> None:
        self._timers, self._zero_a, self._start_s = timers, zero_a, max(START_S, settle_s)
        self.switched(0.0)

    @property
    def settled(self) -> bool:
        """Whether the current says something about the battery, and may end a step."""
        return not self.wrong and self._on_s >= self._start_s and self._rose_s >= SETTLE_S

    def never_began(self, poll: Poll) -> bool:
        """Whether no current has flowed since the switch, with the battery under the charging voltage."""
        ceiling_v = poll.outputs.ceiling_v or 0.0
        return self._risen_to_a <= self._zero_a and poll.reading.voltage_v < ceiling_v * (
            1 - NEVER_BEGAN_BAND
        )

    def switched(self, from_a: float) -> None:
        self._timers.pop("current", None)
        self._before_a = from_a
        self._on_s = self._rose_s = self._risen_to_a = self._previous_a = 0.0
        self._least_error_a = math.inf  # since the switch; -inf once the current has been right
        self._peak_v, self._lost = -math.inf, False
        self.wrong = False  # the last current was not the one commanded
        self.tapering = False  # it was less, and rightly so: the source is holding its voltage

    def check(self, poll: Poll) -> Violation | None:
        amps, drive = poll.reading.current_a, poll.outputs.drive
        if amps != amps:
            return None
        self._on_s += poll.dt
        low, high, dead = self._expected(poll, drive) if drive is not None else (0.0, 0.0, False)
        lowest = low - abs(low) * TOLERANCE - self._zero_a
        highest = high + abs(high) * TOLERANCE + self._zero_a
        self.wrong = dead or not lowest <= amps <= highest
        if not self.wrong:
            if self._timers:
                self._timers.pop("current", None)
            if self._least_error_a > -math.inf and (drive is None or self._delivered(poll)):
                self._least_error_a = -math.inf
            return None
        poll.near = True
        before_a = self._before_a
        lagging = min(lowest, before_a - self._zero_a) <= amps <= max(highest, before_a + self._zero_a)
        if drive is not None and isinstance(drive.shape, Prbs) and not lagging:
            # A DAQ's output coding is unconfirmed, so only what flowed before gets time to settle.
            return Violation("current", f"{amps:.3f} A flows, outside the {low:g} to {high:g} A commanded")
        if lagging and self._on_its_way(poll, max(lowest - amps, amps - highest)):
            self._timers.pop("current", None)
        if held_s(self._timers, "current", poll.dt) < SETTLE_S or poll.doubtful:
            return None
        return _wrong_current(poll, drive, self._zero_a)

    def _delivered(self, poll: Poll) -> bool:
        return abs(poll.reading.current_a) >= abs(poll.outputs.current_a) * (1 - TOLERANCE) - self._zero_a

    def _on_its_way(self, poll: Poll, error_a: float) -> bool:
        """Whether the current is still approaching its command, as in a soft start."""
        scale_a = max(abs(poll.outputs.current_a), abs(self._before_a))
        if error_a < self._least_error_a - PROGRESS * scale_a:
            self._least_error_a = error_a
            return True
        starting = poll.outputs.drive is not None and self._least_error_a > -math.inf
        return starting and self._on_s <= self._start_s - SETTLE_S

    def _expected(self, poll: Poll, drive: Drive) -> tuple[float, float, bool]:
        """The lowest and the highest current that may flow, and whether a varying one is missing."""
        reading = poll.reading
        amps, asked_a = abs(reading.current_a), abs(poll.outputs.current_a)
        at_limit = self._at_voltage_limit(poll, drive)
        self.tapering = at_limit and amps < 0.9 * asked_a
        self._rose_s += poll.dt
        if amps > self._risen_to_a + PROGRESS * asked_a:
            self._risen_to_a, self._rose_s = amps, 0.0
        if drive.firmware is not None:
            # The cycler chooses its own currents, but a discharge that draws none would never end.
            return -math.inf, drive.low_a / 2 if reading.firmware_phase == "discharge" else math.inf, False
        if at_limit or reading.cut_off or isinstance(drive.shape, Prbs):
            return min(drive.low_a, 0.0), max(drive.high_a, 0.0), False
        # Zero may be in a varying current's range, and a meter may lag it by any amount.
        dead = drive.shape is not None and amps <= self._zero_a < asked_a / 4
        return drive.low_a, drive.high_a, dead

    def _at_voltage_limit(self, poll: Poll, drive: Drive) -> bool:
        reading, ceiling_v = poll.reading, poll.outputs.ceiling_v
        if ceiling_v is not None and drive.high_a > 0.0:
            if drive.is_continuous and drive.firmware is None and self._charge_lost(poll, ceiling_v):
                return False
            limit_v, full_a, sign = ceiling_v, drive.high_a, 1.0
        elif drive.floor_v is not None:
            limit_v, full_a, sign = drive.floor_v, drive.low_a, -1.0
        else:
            return False
        short_by = sign * (1.0 - reading.voltage_v / limit_v)
        if short_by < TAPER_BAND:
            return True
        seen = reading.source_v is not None and sign * (1 - reading.source_v / limit_v) < TAPER_BAND
        share = min(reading.current_a / full_a, 1.0)
        return short_by < TAPER_BAND + (LEAD_DROP_SEEN if seen else LEAD_DROP) * share

    def _charge_lost(self, poll: Poll, ceiling_v: float) -> bool:
        """A taper holds the voltage. A lost current lets it fall, also from just under the ceiling."""
        volts, amps = poll.reading.voltage_v, poll.reading.current_a
        previous_a, self._previous_a = self._previous_a, amps
        if volts > self._peak_v:
            self._peak_v = volts
        if amps > self._zero_a:
            self._lost = False
        elif previous_a > BULK * poll.outputs.current_a and amps < previous_a / 10:
            self._lost = True
        return self._lost and volts < min(self._peak_v, ceiling_v) * (1 - SAG)


def _wrong_current(poll: Poll, drive: Drive | None, zero_a: float) -> Violation:
    amps = poll.reading.current_a
    if drive is None:
        return Violation("current", f"{amps:.2f} A flows with every source off: a relay may be welded")
    asked_a = drive.low_a if drive.firmware else poll.outputs.current_a
    detail = f"{amps:.2f} A flows at {poll.reading.voltage_v:.2f} V, but {asked_a:g} A was commanded"
    # A charger that is welded on to a full battery gives no current until a load draws some.
    ammeters = poll.reading.ammeters
    delivered = any(each * asked_a > 0 and abs(each) > 2 * zero_a for each in ammeters.values())
    for name, own_a in ammeters.items():
        if own_a * asked_a < 0 and abs(own_a) > 2 * zero_a:
            advice = "its relay may be welded. Disconnect it by hand"
            welded = f"{name} gave current while it was switched off" if delivered else ""
            return Violation("current", f"{detail}, and {name} gives {own_a:.2f} A: {advice}", welded=welded)
    return Violation("current", f"{detail}: check the battery, its leads and the relays")


class StepCharge(Rule):
    """The backstop that needs no voltmeter."""

    def __init__(self, limit_ah: float) -> None:
        self._limit_ah = limit_ah

    def check(self, poll: Poll) -> Violation | None:
        if poll.outputs.drive is None or abs(poll.moved_ah) <= self._limit_ah:
            return None
        detail = f"this step has moved {abs(poll.moved_ah):.3g} Ah, over the limit of {self._limit_ah:.3g} Ah"
        advice = "Check the voltmeter and `battery.capacity`, or raise `limits.step_charge`"
        return Violation("step_charge", f"{detail}. {advice}", blocks_ack=False, doubts_voltage=True)
