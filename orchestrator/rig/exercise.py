"""Commissioning: passes a small current through each source, and records what the meters read."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from orchestrator.errors import Failure
from orchestrator.model.program import Drive
from orchestrator.model.signals import OFF, Outputs, Reading
from orchestrator.rig.merge import NO_BATTERY_V
from orchestrator.rig.modbus.parts import FirmwareSupply
from orchestrator.rig.rig import Rig
from orchestrator.rig.routing import Leg

NOISES = 20  # the default current, as a multiple of the source's `current_noise`
MOST_DEFAULT_A = 1.0
LOW_SHARE = 0.25  # of the current; the leads' resistance is taken between the two levels
CEILING, CUT_OFF = 1.03, 0.9  # the source's own voltage limits, as shares of the battery's voltage at rest
HOTTEST_DEGC = 50.0
REST_S, FULL_S, LOW_S, POLL_S = 3.0, 12.0, 5.0, 0.2
LEAST_SAMPLES = 9  # of each part, however slow the polls are


class Trial(NamedTuple):
    """One source of one channel, and the current that it is to give."""

    channel: str
    leg: Leg
    rest_v: float

    def __str__(self) -> str:
        supply, drive = self.leg.supply, self.leg.drive
        return f"channel {self.channel}, {supply.name}: {_verb(drive)} at {abs(drive.high_a):.3g} A"


class ExerciseSample(NamedTuple):
    seconds: float  # since its part began
    readings: dict[str, Reading]  # by channel


class ExerciseRecord(NamedTuple):
    """The four parts of a trial, in order."""

    before: list[ExerciseSample]
    full: list[ExerciseSample]
    low: list[ExerciseSample]  # empty if the source has only one current
    after: list[ExerciseSample]


@dataclass
class Exerciser:
    """`sleep` may raise, to end a trial early."""

    rig: Rig
    now: Callable[[], float]
    sleep: Callable[[float], None]

    def plan(self, channel: str, amps: float | None) -> tuple[list[Trial], list[str]]:
        """The trials, and why any source has none. It switches nothing on. Raises Failure."""
        readings = [self.rig.bench(channel).read() for _ in range(3)]
        reading = sorted(readings, key=lambda each: each.voltage_v)[1]
        if not reading.voltage_v > NO_BATTERY_V:
            raise Failure(
                f"channel {channel} reads {reading.voltage_v:.3f} V; check the battery and its leads"
            )
        trials, skipped = [], []
        for instrument in self.rig.wiring(channel).sources:
            size_a = amps or min(NOISES * instrument.device.current_noise_a, MOST_DEFAULT_A)
            for supply in instrument.device.supplies:
                if instrument.plays or isinstance(supply, FirmwareSupply):
                    skipped.append(f"channel {channel}, {supply.name}: it gives no steady current")
                    continue
                drives = _drives(size_a, reading.voltage_v)
                refusals = {drive: supply.refusal(drive, CEILING * reading.voltage_v) for drive in drives}
                if drive := next((each for each in drives if not refusals[each]), None):
                    trials.append(Trial(channel, Leg(instrument, supply, drive), reading.voltage_v))
                else:
                    skipped.append(f"channel {channel}, {supply.name}: {_reasons(refusals)}")
        # A discharge goes first, so that a full battery has room for the charge.
        return sorted(trials, key=lambda each: each.leg.drive.high_a > 0), skipped

    def run(self, trial: Trial) -> ExerciseRecord:
        """The channel is left off. Raises Failure."""
        bench, drive = self.rig.bench(trial.channel), trial.leg.drive
        full = Outputs(drive, drive.high_a, drive.ceiling_v)
        low_a = LOW_SHARE * drive.high_a
        low = Drive(low_a, low_a, ceiling_v=drive.ceiling_v, cutoff_v=drive.cutoff_v)
        has_low = not trial.leg.supply.refusal(low, CEILING * trial.rest_v)
        bench.pin(trial.leg)
        try:
            if wait := bench.claim(full):
                raise Failure(f"it must wait for {wait}")
            return ExerciseRecord(
                self._hold(trial, OFF, REST_S),
                self._hold(trial, full, FULL_S + bench.capabilities.settle_s),
                self._hold(trial, full._replace(current_a=low_a), LOW_S) if has_low else [],
                self._hold(trial, OFF, REST_S),
            )
        finally:
            bench.safe()  # the caller switches the whole rig off afterwards, and reports what stays on

    def _hold(self, trial: Trial, outputs: Outputs, seconds: float) -> list[ExerciseSample]:
        bench = self.rig.bench(trial.channel)
        bench.apply(outputs)
        began, doubted = self.now(), False
        samples: list[ExerciseSample] = []
        while self.now() - began < seconds or len(samples) < LEAST_SAMPLES:
            readings = {each.name: self.rig.bench(each.name).read() for each in self.rig.file.channels}
            reading = readings[trial.channel]
            samples.append(ExerciseSample(self.now() - began, readings))
            doubt = next(_out_of_bounds(trial, reading), "")  # one wild sample is passed over
            if why := _device_fault(reading, outputs) or (doubted and doubt):
                raise Failure(f"it was stopped, because {why}")
            doubted = bool(doubt)
            bench.feed_watchdogs()
            self.sleep(POLL_S)
        return samples


def _drives(amps: float, rest_v: float) -> list[Drive]:
    return [Drive(-amps, -amps, cutoff_v=CUT_OFF * rest_v), Drive(amps, amps, ceiling_v=CEILING * rest_v)]


def _reasons(refusals: dict[Drive, str]) -> str:
    return "; ".join(f"to {_verb(drive)}, {why}" for drive, why in refusals.items())


def _verb(drive: Drive) -> str:
    return "charge" if drive.high_a > 0 else "discharge"


def _device_fault(reading: Reading, outputs: Outputs) -> str:
    if reading.estop:
        return "the emergency stop is pressed"
    return reading.alarm or (reading.drifted if outputs.drive else "")


def _out_of_bounds(trial: Trial, reading: Reading) -> Iterator[str]:
    most_a = 2 * abs(trial.leg.drive.high_a) + 2 * trial.leg.instrument.device.current_noise_a
    if not abs(reading.current_a) <= most_a:
        yield f"the current read {reading.current_a:.3g} A; check the scales in the profile"
    if not CUT_OFF - 0.02 <= reading.voltage_v / trial.rest_v <= CEILING + 0.02:
        yield f"the voltage went from {trial.rest_v:.3f} to {reading.voltage_v:.3f} V"
    named = [value for sensor, value in reading.sensors.items() if sensor.kind == "battery_temperature"]
    if (degc := max([reading.battery_degc or -math.inf, *named])) > HOTTEST_DEGC:
        yield f"the battery is at {degc:.1f} °C"
