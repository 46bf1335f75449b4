"""A battery that heats itself, and a chamber that does not reach its set-point."""

import math

from orchestrator.engine.rules.rule import Poll, Rule, Violation
from orchestrator.engine.state import Guard

RISING_K = 1.5  # more than the flicker of a thermometer that reads whole degrees
ROOM_DRIFT_K_PER_S = 1 / 3600  # with the chamber off, warming this slow is the room's
# A cell with 0.1 V of overpotential at 1C and no cooling warms by about 0.3 K a minute, times the C-rate².
JOULE_K_PER_S = 0.5 / 60
GENTLE_C_RATE = 0.5  # up to here, `runaway_margin` alone covers that
WARMING_K = 0.5
QUIET_S = (5.0, 600.0)  # the least and the most time without such a rise that counts as no longer warming

FAR_K = 5.0  # from the set-point; a thermostat and a thermometer may honestly differ by less
CLOSER_K, CLOSER_WITHIN_S = 0.5, 2 * 3600.0  # a chamber far from its set-point does at least this well


class Runaway(Rule):
    """The battery is `margin_k` over its surroundings, and has risen more than its current explains."""

    def __init__(self, margin_k: float, guard: Guard, rated_ah: float, zero_a: float) -> None:
        self._margin_k, self._guard, self._rated_ah, self._zero_a = margin_k, guard, rated_ah, zero_a
        self._mark_degc = math.nan  # at the last rise of WARMING_K
        self._since_rise_s, self._rise_took_s = 0.0, 10.0

    def check(self, poll: Poll) -> Violation | None:
        degc, air, guard = poll.hottest_degc, poll.air_degc, self._guard
        if degc != degc:
            return None
        jumped = self._follow_rise(degc, poll.dt)
        # Warmth that comes from the air, as in a chamber heated for another channel, is no rise of its own.
        if poll.setpoint_degc != guard.setpoint_degc or degc < air or (poll.operator and jumped):
            guard.setpoint_degc, guard.coolest_degc = poll.setpoint_degc, degc
        coolest = guard.coolest_degc + self._explained_k(poll)
        guard.coolest_degc = coolest = coolest if coolest < degc else degc
        if poll.setpoint_degc is None:
            limit = coolest + self._margin_k  # nothing holds the temperature, so only the whole margin counts
        else:
            limit = max(coolest + RISING_K, poll.setpoint_degc + self._margin_k)
        if air + self._margin_k > limit:
            limit = air + self._margin_k
        if degc > limit - 0.3:
            poll.near = True
        if degc <= limit:
            return None
        least_s, most_s = QUIET_S
        warming = self._since_rise_s < min(max(3 * self._rise_took_s, least_s), most_s)
        detail = f"the battery has risen to {degc:.1f} °C, past {limit:.1f} °C"
        return Violation("runaway", detail + ", and is still warming" * warming, blocks_ack=warming)

    def acknowledged(self, cause: str) -> None:
        if cause == "runaway":
            self._guard.coolest_degc = math.inf  # the next reading is the new baseline

    def _explained_k(self, poll: Poll) -> float:
        amps = poll.reading.current_a
        chamber_off = poll.setpoint_degc is None
        if chamber_off and amps < -self._zero_a:
            return math.inf
        rate = ROOM_DRIFT_K_PER_S if chamber_off else 0.0
        c_rate = abs(amps) / self._rated_ah
        if c_rate > GENTLE_C_RATE:
            rate += JOULE_K_PER_S * (c_rate**2 - GENTLE_C_RATE**2)
        return rate * poll.dt

    def _follow_rise(self, degc: float, dt: float) -> bool:
        """Returns whether it has just jumped, as when the thermometer is put on another battery."""
        self._since_rise_s += dt
        rise_k = degc - self._mark_degc
        if rise_k >= WARMING_K:
            self._mark_degc, self._rise_took_s = degc, self._since_rise_s * WARMING_K / rise_k
            self._since_rise_s = 0.0
        elif not rise_k > -WARMING_K:
            self._mark_degc = degc
        return rise_k > RISING_K


class Setpoint(Rule):
    """A dead heater would age the battery for months at the wrong temperature."""

    def __init__(self, margin_k: float) -> None:
        self._margin_k = margin_k
        self._aim_degc: float | None = None
        self._nearest_k, self._no_nearer_s = math.inf, 0.0

    def check(self, poll: Poll) -> Violation | None:
        wanted, drive, air = poll.outputs.chamber_degc, poll.outputs.drive, poll.reading.chamber_degc
        degc = poll.hottest_degc if air is None else air
        if wanted is None or not self._far(degc - wanted, measures_air=air is not None):
            self._nearest_k = math.inf
            return None
        if drive is not None and drive.firmware is not None:  # the cycler's program works the chamber
            return None
        self._no_nearer_s += poll.dt
        if (off_k := abs(degc - wanted)) <= self._nearest_k - CLOSER_K or wanted != self._aim_degc:
            self._aim_degc, self._nearest_k, self._no_nearer_s = wanted, off_k, 0.0
        if self._no_nearer_s < CLOSER_WITHIN_S:
            return None
        detail = f"the temperature stays at {degc:.1f} °C, though the chamber is set to {wanted:g} °C"
        return Violation("setpoint", f"{detail}: check the heater and the door")

    def _far(self, over_k: float, measures_air: bool) -> bool:
        # A working battery may be warmer than the air by up to the runaway margin.
        return over_k < -FAR_K or over_k > (FAR_K if measures_air else max(FAR_K, self._margin_k))
