"""Sensors that have failed: open, loose, erratic, frozen, or at odds with another."""

import math

from orchestrator.engine.rules.rule import Band, Poll, Rule, Violation, held_s
from orchestrator.engine.screening import Screening
from orchestrator.model.signals import Reading

BATTERY_RANGE_DEGC = (-55.0, 200.0)  # an open or shorted thermistor reads outside it
CHAMBER_RANGE_DEGC = (-100.0, 1000.0)

AGREE_AT_REST, AGREE_UNDER_LOAD = 0.05, 0.25  # shares of the voltage; the second allows for the leads
AGREE_V = 0.1  # added to both, for coarse meters
DISAGREE_S = 5.0
DISCONNECTED = 0.1  # a source that is off may read less than this share of the voltage

NOISY = 0.3  # a meter that changes direction at this share of its readings is never still by chance
STILL_POLLS, STILL_S = 100, 60.0
FEWEST_STILL_POLLS = 12  # a meter may refresh more slowly than it is polled
FLATTEST = 0.003  # the share by which even LiFePO4's voltage falls over its whole capacity
LEAST_STILL, MOST_STILL = 0.05, 0.75  # shares of the capacity over which a voltage may read the same
UNFOLLOWED_K_S = 20 * 3600.0  # air this much warmer or cooler for this long moves any battery by 2 K


def _voltmeter_fault(detail: str) -> Violation:
    return Violation("sensor", f"the voltmeter {detail}", doubts_voltage=True)


class ChamberSensor(Rule):
    idle_in = Band(chamber_degc=CHAMBER_RANGE_DEGC)

    def check(self, poll: Poll) -> Violation | None:
        low, high = CHAMBER_RANGE_DEGC
        air = poll.reading.chamber_degc
        if air is not None and not low < air < high:
            return Violation("chamber_sensor", f"the chamber's sensor has failed{_reads(air)}")
        for sensor, value in poll.reading.sensors.items():
            if sensor.kind == "chamber_temperature" and not low < value < high:
                return Violation("chamber_sensor", f"the sensor {sensor.name} has failed{_reads(value)}")
        return None


class BatteryThermometer(Rule):
    idle_in = Band(battery_degc=BATTERY_RANGE_DEGC)

    def check(self, poll: Poll) -> Violation | None:
        if poll.operator and poll.setpoint_degc is None:
            return None  # it may be unplugged with the battery, and nothing heats
        low, high = BATTERY_RANGE_DEGC
        degc = poll.reading.battery_degc
        if degc is not None and not low < degc < high:
            return Violation("sensor", f"the battery thermometer is open or shorted{_reads(degc)}")
        for sensor, value in poll.reading.sensors.items():
            if sensor.kind == "battery_temperature" and not low < value < high:
                detail = f"the thermometer {sensor.name} is open or shorted{_reads(value)}"
                return Violation("sensor", detail)
        return None


def _reads(degc: float) -> str:
    return f": it reads {degc:.1f} °C" if math.isfinite(degc) else ""


class Meters(Rule):
    """A meter that gives no number, or that screening has given up on."""

    def __init__(self, screening: Screening) -> None:
        self._screening = screening

    def check(self, poll: Poll) -> Violation | None:
        reading = poll.reading
        if poll.operator:
            self._screening.forget_faults()
        elif (track := self._screening.failed()) is self._screening.voltage:
            poll.voltage_v = math.nan
            advice = "a sense lead is loose, or the battery is disconnected or has failed open"
            return _voltmeter_fault(f"{self._screening.voltage.fault}: {advice}")
        elif track is not None:
            return Violation("sensor", f"the sensor {track.name} {track.fault}: check its leads")
        elif poll.complete and not math.isfinite(reading.voltage_v + reading.current_a):
            values = f"{reading.voltage_v} V, {reading.current_a} A"
            return _voltmeter_fault(f"or the ammeter gives no number: {values}")
        elif reading.sensors:
            for sensor, value in reading.sensors.items():
                if sensor.kind == "cell_voltage" and not math.isfinite(value):
                    return Violation("sensor", f"the sensor {sensor.name} gives no number: check its leads")
        return None


class VoltmetersAgree(Rule):
    def __init__(self, timers: dict[str, float], zero_a: float) -> None:
        self._timers, self._zero_a = timers, zero_a

    def check(self, poll: Poll) -> Violation | None:
        volts = poll.voltage_v
        at_rest = poll.outputs.drive is None and abs(poll.reading.current_a) <= self._zero_a
        allowed_v = AGREE_V + abs(volts) * (AGREE_AT_REST if at_rest else AGREE_UNDER_LOAD)
        for sensor, other in poll.reading.sensors.items():
            connected = sensor.kind == "voltage" and abs(other) > DISCONNECTED * abs(volts)
            if connected and abs(other - volts) > allowed_v:
                poll.near = True
                if held_s(self._timers, "voltmeters", poll.dt) < DISAGREE_S:
                    return None
                detail = f"reads {volts:.2f} V, but {sensor.name} reads {other:.2f} V"
                return _voltmeter_fault(f"{detail}: check the leads and the scale of both")
        self._timers.pop("voltmeters", None)
        return None


class Stillness:
    """For how long a sensor has given exactly the same value, and whether its noise makes that impossible."""

    __slots__ = ("_change", "_noisy", "_seconds", "polls", "resolution", "value")

    def __init__(self) -> None:
        self.value = math.nan
        self.resolution = math.inf  # the smallest change seen
        self._change = self._noisy = self._seconds = 0.0
        self.polls = 0

    def moved(self, value: float, dt: float) -> bool:
        change = value - self.value
        if change == 0.0:
            self.polls += 1
            self._seconds += dt
            return False
        # A coarse meter that flickers between two values is not noisy in this sense.
        turned = change * self._change < 0.0 and change != -self._change
        if self.polls:
            self._noisy *= 0.95**self.polls
            self.polls, self._seconds = 0, 0.0
        self._noisy = 0.95 * self._noisy + (0.05 if turned else 0.0)
        if abs(change) < self.resolution:
            self.resolution = abs(change)
        self.value, self._change = value, change
        return True

    @property
    def noise_stopped(self) -> bool:
        return self._noisy > NOISY and self.polls >= STILL_POLLS and self._seconds >= STILL_S

    def forget_noise(self) -> None:
        self._noisy = 0.0


class FrozenVoltmeter(Rule):
    """The voltage reads exactly the same while a steady current moves charge. At rest that is no fault."""

    def __init__(self, rated_ah: float) -> None:
        self._rated_ah = rated_ah
        self._still = Stillness()
        self._moved_ah = 0.0
        self._found: Violation | None = None

    def check(self, poll: Poll) -> Violation | None:
        if poll.doubtful:
            return self._found
        still, drive, amps = self._still, poll.outputs.drive, poll.reading.current_a
        if still.moved(poll.voltage_v, poll.dt):
            self._moved_ah, self._found = 0.0, None
            if drive is None or drive.shape is not None:
                still.forget_noise()  # a varying current is no noise of the meter's
        elif drive is not None and abs(amps) >= 0.9 * abs(poll.outputs.current_a):  # so not held at a voltage
            self._moved_ah += amps * poll.dt / 3600
            if (
                still.polls >= FEWEST_STILL_POLLS
                and abs(self._moved_ah) > self._allowed_share() * self._rated_ah
            ):
                detail = f"it has read {still.value:.3f} V while {abs(self._moved_ah):.3g} Ah moved"
                self._found = _voltmeter_fault(f"is frozen: {detail}. Restart the instrument")
        return self._found

    def _allowed_share(self) -> float:
        still = self._still
        if still.noise_stopped:
            return LEAST_STILL / 5
        if self._moved_ah > 0:  # a full battery can take charge at a steady voltage
            return MOST_STILL
        return min(LEAST_STILL + still.resolution / (FLATTEST * abs(still.value) or math.nan), MOST_STILL)


class FrozenThermometer(Rule):
    """A battery thermometer has lost its noise, or reads exactly the same while the air round it changes."""

    def __init__(self, name: str = "") -> None:
        self._name = name  # empty for the main one
        self._still = Stillness()
        self._air_degc = math.nan  # when it last moved
        self._unfollowed_k_s = 0.0

    def check(self, poll: Poll) -> Violation | None:
        reading, still = poll.reading, self._still
        degc = _named(reading, self._name) if self._name else reading.battery_degc
        if degc is None:
            return None
        if still.moved(degc, poll.dt):
            self._air_degc, self._unfollowed_k_s = poll.air_degc, 0.0
            return None
        if abs(poll.air_degc - self._air_degc) > 5 and abs(poll.air_degc - degc) > 5:
            self._unfollowed_k_s += (poll.air_degc - self._air_degc) * poll.dt
        if not still.noise_stopped and abs(self._unfollowed_k_s) < UNFOLLOWED_K_S:
            return None
        what = f"the thermometer {self._name}" if self._name else "the battery thermometer"
        return Violation("sensor", f"{what} is frozen at {degc:.1f} °C. Check that it follows a warm hand")


def _named(reading: Reading, name: str) -> float | None:
    return next((each for sensor, each in reading.sensors.items() if sensor.name == name), None)
