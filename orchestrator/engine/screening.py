"""Decides whether each reading is true, before any limit, end condition or charge count uses it.

A value that follows from the ones before it, or from what was just switched, is believed at once. Any
other is held back, and the last believed value stands in for it. If the next readings confirm it, it is
believed. If they do not, it was a wild sample.
"""

import math
from collections.abc import Mapping
from operator import attrgetter
from typing import NamedTuple

from orchestrator.model.program import Limits
from orchestrator.model.signals import Outputs, Reading, Sensor

# How far a value may move between two readings: a fixed part, and a part for each second between them.
VOLTAGE_STEP, VOLTAGE_RATE = 0.01, 1e-4  # as shares of the voltage
VOLTAGE_STEP_V = 0.02  # the least, for a low voltage on a coarse meter
TEMPERATURE_STEP_K, TEMPERATURE_RATE_K = 2.0, 0.05
CURRENT_STEP = 0.1  # as a share of the current, added to the ammeter's noise
# It may also move this many times as far as it recently did, which covers noise and a steepening curve.
SPREAD_FACTOR, SPREAD_DECAY = 4.0, 0.9

WITNESSES = 2  # further readings that must confirm a jump
KNEE = 0.2  # a smaller jump of voltage needs only one, since a discharge may really end this steeply
LOAD_STEP = 0.35  # the share by which a change of current can move the voltage
LOAD_STEP_S = 3.0  # and for how long afterwards, on a slow meter
LOST = 0.5  # a voltage that jumps to less than this share of itself has lost its lead
ERRATIC_SCORE, GOOD_READING_SCORE = 10.0, 0.25  # each held reading scores 1, and each good one takes off this

_HELD = attrgetter("held")


class WildSample(NamedTuple):
    sensor: str
    value: float
    believed: float


class Track:
    """The believed value of one sensor."""

    def __init__(self, name: str, wild: list[WildSample]) -> None:
        self.name, self._wild = name, wild
        self.value = math.nan
        self.witnessed = math.nan  # the same, unless nothing but a switch speaks for it yet
        self.known = False  # the first value, too, needs a witness
        self.fault = ""
        self.held: list[float] = []
        self._spread = self._score = self._lost_from = 0.0

    @property
    def doubtful(self) -> bool:
        return bool(self.held)

    def screen(self, value: float, step: float, explained: bool = False, voltage: bool = False) -> float:
        """The value to use. `step` is how far it may move, and `explained` says that a switch moved it."""
        change = abs(value - self.value)
        if change <= step + SPREAD_FACTOR * self._spread:
            spread = self._spread * SPREAD_DECAY
            self._spread = change if change > spread else spread
            self.witnessed = value
        elif not self.known:
            return self._screen_first(value, step)
        elif not explained and (math.isfinite(value) or math.isfinite(self.value)):
            return self._screen_jump(value, step, voltage)
        if self.held or self._score or self.fault:
            self._recover(value, step)
        self.value = value
        return value

    def narrow(self, step: float) -> None:
        """Count no recent change as larger than `step`, so that it cannot hide a wild sample."""
        self._spread = min(self._spread, step)

    def forget_fault(self) -> None:
        self.fault, self._score, self._lost_from = "", 0.0, 0.0

    def _screen_first(self, value: float, step: float) -> float:
        held = self.held
        if len(held) < WITNESSES and not (held and abs(value - held[-1]) <= step):
            held.append(value)
            return math.nan
        self._record_wild(value, step)
        self.value = self.witnessed = value
        self.known = True
        return value

    def _screen_jump(self, value: float, step: float, voltage: bool) -> float:
        before, held = self.value, self.held
        held.append(value)
        if voltage and len(held) == 2 and abs(held[0] - before) <= KNEE * abs(before) and self._agree(held):
            self._confirm(step)
            self.witnessed = held[0]
            return held[0]  # the step must see the voltage that ends it before it sees a lower one
        if len(held) > WITNESSES and self._agree(held[-WITNESSES - 1 :]) and not self._last_is_wild(step):
            self._confirm(step)
            if voltage:
                self._check_lead(before, value)
            return value
        if self._score + len(held) >= ERRATIC_SCORE:
            self.fault = f"gives erratic readings, the last of them {value:.4g}"
            self._score = ERRATIC_SCORE
            del held[: -WITNESSES - 1]
        return before

    def _agree(self, values: list[float]) -> bool:
        """Whether all of them are on the same side of the believed value."""
        return len({(each > self.value, each < self.value) for each in values}) == 1

    def _last_is_wild(self, step: float) -> bool:
        """Whether the last witness jumped again. If so, one more reading is awaited, but only once."""
        if len(self.held) > WITNESSES + 1:
            return False
        first, second, last = self.held
        return abs(last - second) > step + SPREAD_FACTOR * abs(second - first)

    def _confirm(self, step: float) -> None:
        *earlier, self.value = self.held[-WITNESSES - 1 :]
        self.witnessed = self.value
        change = min(abs(self.value - each) for each in earlier)  # so that a wild one widens nothing
        self._spread = change if math.isfinite(change) else step
        self.held = []

    def _check_lead(self, before: float, value: float) -> None:
        if value < LOST * before and before > 0:
            self._lost_from = self._lost_from or before
            self.fault = f"fell at once from {self._lost_from:.2f} V to {value:.2f} V"
        elif self._lost_from and value >= LOST * self._lost_from:
            self.forget_fault()

    def _recover(self, value: float, step: float) -> None:
        """A believed value has come, so any that were held back were wild."""
        self._score = min(max(self._score + len(self.held) - GOOD_READING_SCORE, 0.0), ERRATIC_SCORE)
        if self.held:
            # A meter may be noisier than `step` allows for. Its misses widen the allowance a little.
            self._spread = max(self._spread, min(2 * self._spread + step / SPREAD_FACTOR, 2 * step))
            self._record_wild(value, step)
        if value >= LOST * self._lost_from if self._lost_from else self._score < ERRATIC_SCORE / 2:
            self.fault, self._lost_from = "", 0.0

    def _record_wild(self, believed: float, step: float) -> None:
        wild = [each for each in self.held if not abs(each - believed) <= step]
        if math.isfinite(believed):
            self._wild += [WildSample(self.name, each, believed) for each in wild]
        self.held = []


class Screening:
    def __init__(self, current_noise_a: float) -> None:
        self.wild: list[WildSample] = []  # the caller takes them out
        self.known = False  # every sensor of the last reading has a believed value
        self.doubtful = False  # something in the last reading was held back
        self.voltage = Track("voltage_v", self.wild)
        self.current = Track("current_a", self.wild)
        self._battery = Track("battery_degc", self.wild)
        self._chamber = Track("chamber_degc", self.wild)
        self._others: dict[Sensor, Track] = {}
        self._tracks = [self.voltage, self.current, self._battery, self._chamber]
        self._guarded = list(self._tracks)  # those whose failure trips
        self._noise_a = current_noise_a
        self._lowest_v, self._highest_v = 0.0, math.inf
        self._steady_s = math.inf  # since the current last changed
        self._cut_off = False

    def set_limits(self, limits: Limits) -> None:
        """A voltage past these always needs a witness, even just after a switch."""
        self._lowest_v = min(each.below_v for each in limits.undervoltage)
        self._highest_v = limits.overvoltage_v

    def switched(self) -> None:
        self._steady_s, self._cut_off = -LOAD_STEP_S, False

    def failed(self) -> Track | None:
        for track in self._guarded:
            if track.fault:
                return track
        return None

    def forget_faults(self) -> None:
        for track in self._tracks:
            track.forget_fault()

    def screen(self, reading: Reading, dt: float, outputs: Outputs, partial: bool = False) -> Reading:
        """The reading with believed values only. In a `partial` one, NaN stands for a meter that is away."""
        volts, amps, degc, air = reading[:4]
        if reading.cut_off and not self._cut_off:
            self._steady_s, self._cut_off = -LOAD_STEP_S, True
        if not (partial and math.isnan(amps)):
            amps = self._screen_current(amps, outputs)
        load_changed = self._steady_s <= 0 or (outputs.drive is not None and outputs.drive.shape is not None)
        self._steady_s += dt
        if not (partial and math.isnan(volts)):
            in_limits = load_changed and self._lowest_v < volts < self._highest_v
            volts = _screen_voltage(self.voltage, volts, dt, in_limits)
        step_k = TEMPERATURE_STEP_K + TEMPERATURE_RATE_K * dt
        if degc is not None:
            degc = self._battery.screen(degc, step_k)
        if air is not None:
            air = self._chamber.screen(air, step_k)
        others = reading.sensors and self._screen_others(reading.sensors, dt, step_k, load_changed)
        self.doubtful = False
        for track in self._tracks:
            if track.held:
                self.doubtful = self._doubt_remains(reading)
                break
        unchanged = volts == reading.voltage_v and reading.cut_off == self._cut_off
        if unchanged and self.known and not self.doubtful and (not others or others == reading.sensors):
            return reading
        return self._replaced(reading, volts, amps, degc, air, dict(others))

    def _doubt_remains(self, reading: Reading) -> bool:
        """A gate waits for a doubt, so only one that must end in a value or a trip counts.

        That leaves out a sensor that has left the reading, and a second voltmeter, which never trips.
        """
        absent = [track for sensor, track in self._others.items() if sensor not in reading.sensors]
        absent += [self._battery] * (reading.battery_degc is None)
        absent += [self._chamber] * (reading.chamber_degc is None)
        for track in absent:
            track.held = []
        return any(map(_HELD, self._guarded))

    def _replaced(
        self,
        reading: Reading,
        volts: float,
        amps: float,
        degc: float | None,
        air: float | None,
        others: dict[Sensor, float],
    ) -> Reading:
        self.known = self.voltage.known and not any(each.doubtful and not each.known for each in self._tracks)
        return reading._replace(
            voltage_v=volts,
            current_a=amps,
            battery_degc=degc if self._battery.known else None,
            chamber_degc=air if self._chamber.known else None,
            sensors={sensor: value for sensor, value in others.items() if self._others[sensor].known},
            # A load whose sense lead has come off also stops at its cut-off. That is no end of discharge.
            cut_off=self._cut_off and not self.voltage.doubtful,
        )

    def _screen_current(self, amps: float, outputs: Outputs) -> float:
        before, drive = self.current.value, outputs.drive
        step = self._noise_a + CURRENT_STEP * abs(before) if before == before else self._noise_a
        if abs(amps - before) <= step:
            return self.current.screen(amps, step)
        if drive is None or self._cut_off:
            low = high = 0.0
        else:
            low, high = drive.low_a, drive.high_a
        # After a switch it moves towards the command. A varying command may take it anywhere in its range.
        switching = self._steady_s <= 0 or (drive is not None and bool(drive.shape or drive.firmware))
        lowest, highest = low - CURRENT_STEP * abs(low), high + CURRENT_STEP * abs(high)
        towards = min(lowest, before) - step <= amps <= max(highest, before) + step
        if not towards:
            self.current.narrow(step)
        believed = self.current.screen(amps, step, switching and towards)
        if believed != before:
            self._steady_s = -LOAD_STEP_S
        return believed

    def _screen_others(
        self, values: Mapping[Sensor, float], dt: float, step_k: float, load_changed: bool
    ) -> dict[Sensor, float]:
        return {each: self._screen_other(each, values[each], dt, step_k, load_changed) for each in values}

    def _screen_other(
        self, sensor: Sensor, value: float, dt: float, step_k: float, load_changed: bool
    ) -> float:
        if (track := self._others.get(sensor)) is None:
            track = self._others[sensor] = Track(sensor.name, self.wild)
            self._tracks.append(track)
            if sensor.kind != "voltage":  # a source that is off may read nothing at its own terminals
                self._guarded.append(track)
            self.known = False
        if sensor.kind in ("voltage", "cell_voltage"):
            # It follows a change of load only together with the main voltmeter.
            follows = load_changed and abs(value / (track.value or math.nan) - 1) <= KNEE / 2
            return _screen_voltage(track, value, dt, follows and not self.voltage.doubtful)
        return track.screen(value, step_k)


def _screen_voltage(track: Track, volts: float, dt: float, load_changed: bool) -> float:
    scale = abs(track.value if track.value == track.value else volts)
    step = VOLTAGE_STEP_V + scale * (VOLTAGE_STEP + VOLTAGE_RATE * dt)
    return track.screen(volts, step, load_changed and abs(volts - track.value) <= LOAD_STEP * scale, True)
