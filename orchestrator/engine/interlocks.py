"""The limits that are tested against every reading, whatever the run is doing."""

import math
from typing import NamedTuple

from orchestrator.engine.state import Guard
from orchestrator.model.excitation import Prbs
from orchestrator.model.program import Limits
from orchestrator.model.signals import Capabilities, Outputs, Reading

SETTLE_S = 3.0  # a relay has moved and the slowest meter has refreshed
CURRENT_TOLERANCE = 0.15  # of the command; fixed loads and chargers are not precise
TAPER_BAND = 0.03  # this near its voltage limit, a source may give less than it was asked for
SENSOR_RANGE_DEGC = (-55.0, 200.0)  # an open or shorted thermistor reads outside it
RISING_K = 1.5  # more than the flicker of a thermometer that reads whole degrees
ROOM_DRIFT_K_PER_S = 1 / 3600  # with the chamber off, warming this slow is the room's
FAR_K = 5.0  # from the set-point; a thermostat and a thermometer may honestly differ by less
CLOSER_K, CLOSER_WITHIN_S = 0.5, 2 * 3600.0  # a chamber far from its set-point does at least this well
FALL = 0.01  # of the voltage; less may be noise

# These endanger every battery in the chamber, so they stop the channels that share it.
CHAMBER_CAUSES = frozenset(
    {"battery_temperature", "chamber_temperature", "runaway", "chamber_sensor", "estop"}
)


class Violation(NamedTuple):
    cause: str
    detail: str
    trips: bool = True  # otherwise it only ends the step


class Interlocks:
    def __init__(self, limits: Limits, capabilities: Capabilities, guard: Guard) -> None:
        self.limits = limits
        self.guard = guard
        self.zero_a = max(
            capabilities.current_noise_a, 0.005 * min(limits.charge_a or math.inf, limits.discharge_a)
        )
        self.near = False  # the last reading was close to a limit
        self._highest_uvlo_v = max(each.below_v for each in limits.undervoltage)
        self._peak_v = -math.inf  # since the last discharge
        self._before_a = 0.0  # the last switch
        self._far_k = max(FAR_K, limits.runaway_margin_k)
        self._aim_degc: float | None = None
        self._nearest_k, self._no_nearer_s = math.inf, 0.0  # to that set-point

    def check(
        self,
        reading: Reading,
        dt: float,
        outputs: Outputs,
        discharging: bool,
        previous_v: float,
        setpoint_degc: float | None,
    ) -> Violation | None:
        """The most serious limit that this reading passes. `discharging` includes a step about to."""
        limits = self.limits
        volts, amps, degc, air = reading[:4]
        if reading.estop:
            return Violation("estop", "the emergency stop is pressed")
        # What endangers the whole chamber comes first, so that no fault of this channel alone can hide it.
        if air is not None and not -100 < air < 1000:
            return Violation("chamber_sensor", f"the chamber's sensor has failed{_reads(air)}")
        if air is not None and air > limits.chamber_degc:
            return _over("chamber_temperature", "the chamber", air, limits.chamber_degc, "°C")
        self.near = volts > 0.99 * limits.overvoltage_v or (air is not None and air > limits.chamber_degc - 1)
        if degc is not None and not SENSOR_RANGE_DEGC[0] < degc < SENSOR_RANGE_DEGC[1]:
            return Violation("sensor", f"the battery thermometer is open or shorted{_reads(degc)}")
        if degc is not None and (hot := self._heat(degc, air, dt, setpoint_degc, amps)):
            return hot
        if not math.isfinite(volts + amps):
            return Violation("sensor", f"a reading is not a number: {volts} V, {amps} A")
        if reading.alarm:
            return Violation("alarm", reading.alarm)
        if volts > limits.overvoltage_v:
            return _over("overvoltage", "the battery", volts, limits.overvoltage_v, "V")
        if amps > limits.charge_a + self.zero_a:
            return _over("charge_current", "the charge current", amps, limits.charge_a, "A")
        if -amps > limits.discharge_a + self.zero_a:
            return _over("discharge_current", "the discharge current", -amps, limits.discharge_a, "A")
        wrong = self._current(reading, dt, outputs)
        wanted, seen = outputs.chamber_degc, degc if air is None else air
        if wanted is None or seen is None or abs(seen - wanted) <= self._far_k:
            self._nearest_k = math.inf
        elif not (outputs.drive and outputs.drive.firmware):  # which works the chamber as it pleases
            wrong = wrong or self._setpoint(seen, wanted, dt)
        if discharging:
            self._peak_v = -math.inf
        elif previous_v > self._peak_v:
            self._peak_v = previous_v
        if volts < self._highest_uvlo_v or previous_v < self._highest_uvlo_v:
            charging = not discharging and outputs.drive is not None
            return wrong or self._undervoltage(volts, dt, discharging, charging)
        return wrong

    def switched(self, from_a: float) -> None:
        """A source was switched, so the current may take a moment to follow."""
        self.guard.timers_s.pop("current", None)
        self._before_a = from_a

    def acknowledged(self, cause: str) -> None:
        self.guard.timers_s.clear()
        if cause == "undervoltage":  # from now on it is a battery that was flat already
            self._peak_v = -math.inf

    def _heat(
        self, degc: float, air: float | None, dt: float, setpoint: float | None, amps: float
    ) -> Violation | None:
        limits, guard = self.limits, self.guard
        if degc > limits.battery_degc:
            return _over("battery_temperature", "the battery", degc, limits.battery_degc, "°C")
        # Warmth that comes from the air, as in a chamber heated for another channel, is no rise of its own.
        if setpoint != guard.setpoint_degc or (air is not None and degc < air):
            guard.setpoint_degc, guard.coolest_degc = setpoint, degc
        margin, around = limits.runaway_margin_k, -math.inf if air is None else air
        if setpoint is None:
            # Nothing holds the temperature: only a rise of the whole margin counts, and not in a discharge.
            coolest = degc if amps < -self.zero_a else guard.coolest_degc + ROOM_DRIFT_K_PER_S * dt
            rise = margin
        else:
            coolest, rise = guard.coolest_degc, RISING_K
            around = max(around, setpoint)
        guard.coolest_degc = coolest = min(coolest, degc)
        runaway_degc = max(around + margin, coolest + rise)
        if degc > runaway_degc:
            return Violation(
                "runaway",
                f"the battery has risen to {degc:.1f} °C, past {runaway_degc:.1f} °C",
            )
        if degc > limits.battery_degc - 1 or degc > runaway_degc - 0.3:
            self.near = True
        return None

    def _setpoint(self, degc: float, wanted: float, dt: float) -> Violation | None:
        """A dead heater would age the battery for months at the wrong temperature."""
        self._no_nearer_s += dt
        if (off_k := abs(degc - wanted)) <= self._nearest_k - CLOSER_K or wanted != self._aim_degc:
            self._aim_degc, self._nearest_k, self._no_nearer_s = wanted, off_k, 0.0
        if self._no_nearer_s < CLOSER_WITHIN_S:
            return None
        return Violation("setpoint", f"it stays at {degc:.1f} °C, though the chamber is set to {wanted:g} °C")

    def _current(self, reading: Reading, dt: float, outputs: Outputs) -> Violation | None:
        """Current that disagrees with the command: a welded or dead relay, or a source gone wrong."""
        volts, amps, drive = reading.voltage_v, reading.current_a, outputs.drive
        low = high = 0.0
        dead = False
        if drive is not None and drive.firmware is not None:
            # The cycler chooses its own currents, but a discharge that draws none would never end.
            low, high = -math.inf, drive.low_a / 2 if reading.firmware_phase == "discharge" else math.inf
        elif drive is not None:
            low, high = drive.low_a, drive.high_a
            if (
                isinstance(drive.shape, Prbs)
                or reading.cut_off
                or (outputs.ceiling_v is not None and volts > outputs.ceiling_v * (1 - TAPER_BAND))
                or (drive.floor_v is not None and volts < drive.floor_v * (1 + TAPER_BAND))
            ):
                low, high = min(low, 0.0), max(high, 0.0)
            elif drive.shape is not None:  # zero may be in its range, and a meter may lag it by any amount
                dead = abs(amps) <= self.zero_a < abs(outputs.current_a) / 4
        timers = self.guard.timers_s
        lowest = low - abs(low) * CURRENT_TOLERANCE - self.zero_a
        highest = high + abs(high) * CURRENT_TOLERANCE + self.zero_a
        if lowest <= amps <= highest and not dead:
            if timers:
                timers.pop("current", None)
            return None
        self.near = True
        lagging = (
            min(lowest, self._before_a - self.zero_a) <= amps <= max(highest, self._before_a + self.zero_a)
        )
        if drive is not None and isinstance(drive.shape, Prbs) and not lagging:
            # A DAQ's output coding is unconfirmed, so only what flowed before gets time to settle.
            return Violation("current", f"{amps:.3f} A flows, outside the {low:g} to {high:g} A commanded")
        held = timers["current"] = timers["current"] + dt if "current" in timers else 0.0
        if held < SETTLE_S:
            return None
        if drive is None:
            return Violation("current", f"{amps:.2f} A flows with every source off: a relay may be welded")
        asked_a = drive.low_a if drive.firmware else outputs.current_a
        return Violation(
            "current", f"{amps:.2f} A flows, but {asked_a:g} A was commanded: check relays and leads"
        )

    def _undervoltage(self, volts: float, dt: float, discharging: bool, charging: bool) -> Violation | None:
        """A battery that was flat already may rest and be charged. One that collapses meanwhile trips."""
        timers, found = self.guard.timers_s, None
        for limit in self.limits.undervoltage:
            key, trips = f"undervoltage {limit.below_v} {limit.held_s}", limit.action == "trip"
            fallen = self._peak_v >= limit.below_v and volts < self._peak_v * (1 - FALL)
            collapsing = trips and (fallen or (key in timers and not charging))
            if volts >= limit.below_v or not (discharging or collapsing):
                timers.pop(key, None)
                continue
            self.near = True
            held = timers[key] = timers[key] + dt if key in timers else 0.0
            if held >= limit.held_s - 1e-6 and (found is None or trips):
                detail = f"the battery is at {volts:.2f} V, under the limit of {limit.below_v:g} V"
                found = Violation("undervoltage", detail, trips)
        return found


def _reads(degc: float) -> str:
    return f": it reads {degc:.1f} °C" if math.isfinite(degc) else ""


def _over(cause: str, what: str, value: float, limit: float, unit: str) -> Violation:
    return Violation(cause, f"{what} is at {value:.2f} {unit}, over the limit of {limit:g} {unit}")
