"""A battery whose voltage is too low: to be switched on to at all, or to be discharged further."""

import math
from collections.abc import Sequence

from orchestrator.engine.rules.rule import Band, Poll, Rule, Violation, held_s
from orchestrator.model.program import Undervoltage

NOTHING = 0.1  # a voltmeter with no battery on it reads less than this share of the end-of-discharge voltage
FALL = 0.01  # of the voltage; less may be noise


class StartVoltage(Rule):
    """No source is switched on to a battery that is reversed, absent or too flat to charge safely."""

    def __init__(self, start_v: float, end_of_discharge_v: float) -> None:
        self._nothing_v = NOTHING * end_of_discharge_v
        # A campaign that allows 0 V must not be stopped by the noise round it.
        self._start_v = start_v if start_v > 0 else start_v - self._nothing_v
        self.idle_in = Band(voltage_v=(self._start_v, math.inf))

    def check(self, poll: Poll) -> Violation | None:
        if not poll.voltage_v < self._start_v:
            return None
        found = self.refusal(poll.voltage_v)
        starting = poll.outputs.drive is None and (poll.charging or poll.discharging)
        if found is None or found.cause == "reversed":
            return found
        return found if starting and (poll.charging or found.cause == "no_battery") else None

    def refusal(self, volts: float) -> Violation | None:
        if not volts < self._start_v:
            return None
        if volts < -self._nothing_v:
            return Violation("reversed", f"the battery is reversed: it reads {volts:.2f} V. Swap its leads")
        if volts < self._nothing_v:
            advice = "it is absent, or reversed on a meter that reads no negative voltage. Check its leads"
            return Violation("no_battery", f"the battery reads {volts:.2f} V: {advice}")
        detail = f"the battery is at {volts:.2f} V, too flat to charge safely (under {self._start_v:.2f} V)"
        return Violation("too_flat", f"{detail}. To charge it anyway, lower `limits.start_voltage`")


class UndervoltageLockout(Rule):
    """A battery that was flat already may rest and be charged. One that collapses meanwhile trips."""

    def __init__(self, limits: Sequence[Undervoltage], timers: dict[str, float], last_v: float) -> None:
        self._limits, self._timers = limits, timers
        self._highest_v = max(each.below_v for each in limits)
        self._previous_v = last_v
        self._peak_v = -math.inf  # since the last discharge

    def check(self, poll: Poll) -> Violation | None:
        volts, previous_v = poll.voltage_v, self._previous_v
        if poll.operator:
            self._peak_v = self._previous_v = -math.inf
            for limit in self._limits:
                self._timers.pop(_key(limit), None)
        if volts != volts:
            return None
        self._previous_v = volts
        if poll.discharging:
            self._peak_v = -math.inf
        elif previous_v > self._peak_v:
            self._peak_v = previous_v
        if volts >= self._highest_v and previous_v >= self._highest_v:
            return None
        passed = [limit for limit in self._limits if self._passed(limit, poll)]
        if not passed:
            return None
        limit = max(passed, key=lambda each: each.action == "trip")
        detail = f"the battery is at {volts:.2f} V, under the limit of {limit.below_v:g} V"
        # A battery that collapsed at rest stays flat until it is charged, so that must not hold the run.
        return Violation("undervoltage", detail, limit.action == "trip", blocks_ack=poll.discharging)

    def acknowledged(self, cause: str) -> None:
        if cause == "undervoltage":  # from now on it is a battery that was flat already
            self._peak_v = -math.inf

    def _passed(self, limit: Undervoltage, poll: Poll) -> bool:
        volts, key = poll.voltage_v, _key(limit)
        fallen = self._peak_v >= limit.below_v and volts < self._peak_v * (1 - FALL)
        on_charge = poll.outputs.drive is not None and not poll.discharging
        collapsing = limit.action == "trip" and (fallen or (key in self._timers and not on_charge))
        if volts >= limit.below_v or not (poll.discharging or collapsing):
            self._timers.pop(key, None)
            return False
        poll.near = True
        return held_s(self._timers, key, poll.dt) >= limit.held_s - 1e-6


def _key(limit: Undervoltage) -> str:
    return f"undervoltage {limit.below_v} {limit.held_s}"
