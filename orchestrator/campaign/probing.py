"""The steps whose current varies: sequences, sines, pulses and profiles."""

import math
from itertools import accumulate
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from orchestrator.campaign.compile_context import LOAD_POLL_S, CompileContext, Mistake
from orchestrator.campaign.endings import OpenEnded, StepWord, lasting, step
from orchestrator.campaign.value_types import Charge, Count, Current, Duration, listed
from orchestrator.model.excitation import Prbs, Tabulated, Tones
from orchestrator.model.program import Phase, Step
from orchestrator.parsing import units

MAX_POINTS = 50_000  # in one recorded phase
POINTS_A_PERIOD = 64
FEWEST_POINTS_A_PERIOD = 8
PULSE_POLL_S = 0.1
PULSE_LEAD_S = 2.0  # at zero, for the voltage before the pulse


def _clock(hz: float) -> float:
    if not 1e-5 <= hz <= 1e5:
        raise ValueError(f"{hz:g} Hz is outside 10 µHz to 100 kHz; mind that mHz is not MHz")
    return hz


def _tone(hz: float) -> float:
    if not 1e-6 <= abs(hz) <= 1:
        raise ValueError(
            f"{hz:g} Hz is outside 1 µHz to 1 Hz; mind that mHz is not MHz, and use `prbs` above"
        )
    return hz


Clock = Annotated[units.Hertz, AfterValidator(_clock)]
Tone = Annotated[units.Hertz, AfterValidator(_tone)]


class PrbsTest(OpenEnded):
    """Measures impedance with a pseudo-random binary sequence, at each clock in turn."""

    shorthand = "mode"
    mode: Literal["discharge", "charge", "bipolar"] = "bipolar"
    amplitude: Current
    clocks: Annotated[list[Clock], Field(min_length=1, max_length=32), BeforeValidator(listed)]
    bits: int = Field(6, ge=3, le=16)
    periods: int = Field(4, ge=3, le=100)

    def build(self, context: CompileContext) -> Step:
        low_a = 0.0 if self.mode == "charge" else -self.amplitude
        high_a = 0.0 if self.mode == "discharge" else self.amplitude
        ceiling_v = context.battery.float_.voltage if context.battery.float_ else None
        phases = []
        for hz in self.clocks:
            shape = Prbs(self.bits, hz, low_a, high_a, self.periods)
            drive = context.drive(low_a, high_a, self.ends, shape, ceiling_v, compensated=bool(ceiling_v))
            phases.append(Phase(drive, poll_s=0.25 / hz, record_s=0.25 / hz))
        return step(*phases, until=self.ends)


class _Sines(OpenEnded):
    frequencies: Annotated[list[Tone], Field(min_length=1, max_length=64), BeforeValidator(listed)]
    max_current: Current
    max_charge: Charge | None = None
    periods: Annotated[Count, Field(le=1000)] = 6

    def together(self, context: CompileContext, signed_hz: list[float]) -> Phase:
        """The tones share the current, and the charge that a half period moves."""
        hz = tuple(abs(each) for each in signed_hz)
        peaks_a = [
            min(self.max_current, 3600 * math.pi * f * (self.max_charge or math.inf)) / len(hz) for f in hz
        ]
        shape = Tones(hz, tuple(map(math.copysign, peaks_a, signed_hz)))
        duration_s = self.periods / min(hz)
        every_s = max(1 / (POINTS_A_PERIOD * max(hz)), duration_s / MAX_POINTS)
        if every_s * max(hz) > 1 / FEWEST_POINTS_A_PERIOD:
            most = MAX_POINTS // FEWEST_POINTS_A_PERIOD
            raise Mistake(f"the fastest tone would run over {most:,} periods; split the tones over two steps")
        peak_a = min(sum(peaks_a), self.max_current)
        drive = context.drive(-peak_a, peak_a, self.ends, shape)
        return Phase(drive, (lasting(duration_s),), every_s, every_s)


class SineSweep(_Sines):
    """Measures impedance with one sine after another. A negative frequency inverts its sine."""

    def build(self, context: CompileContext) -> Step:
        return step(*(self.together(context, [hz]) for hz in self.frequencies), until=self.ends)


class Multitone(_Sines):
    """Measures impedance with up to 16 sines at once, for `periods` of the slowest."""

    def build(self, context: CompileContext) -> Step:
        if len(self.frequencies) > 16:
            raise Mistake("a multitone has at most 16 tones; split them over two steps")
        if len(set(map(abs, self.frequencies))) < len(self.frequencies):
            raise Mistake("a frequency is listed twice; tones that play together must differ")
        return step(self.together(context, self.frequencies), until=self.ends)


def _pulses(context: CompileContext, *legs: tuple[float, float]) -> Step:
    """One recorded phase of (seconds, amperes) legs."""
    seconds, amps = zip((PULSE_LEAD_S, 0.0), *legs, strict=True)
    *starts_s, end_s = accumulate(seconds, initial=0.0)
    if min(seconds) < 2 * PULSE_POLL_S or end_s > MAX_POINTS * PULSE_POLL_S:
        raise Mistake(
            f"each part of a pulse test lasts at least {2 * PULSE_POLL_S:g} s, "
            f"and the whole at most {MAX_POINTS * PULSE_POLL_S:g} s"
        )
    drive = context.drive(min(amps), 0.0, shape=Tabulated(tuple(starts_s), amps))
    return step(Phase(drive, (lasting(end_s),), PULSE_POLL_S, PULSE_POLL_S))


class Pulse(StepWord):
    """A discharge pulse and its recovery, recorded for Ri, Rt and Cs."""

    shorthand = "current"
    current: Current
    for_: Duration = Field(10.0, alias="for")
    recovery: Duration = 30.0

    def build(self, context: CompileContext) -> Step:
        return _pulses(context, (self.for_, -self.current), (self.recovery, 0.0))


class TwoPulse(StepWord):
    """A preload pulse, a rest, the test pulse and its recovery."""

    shorthand = "current"
    current: Current
    preload: Current | None = None
    for_: Duration = Field(10.0, alias="for")
    rest: Duration = 10.0
    recovery: Duration = 10.0

    def build(self, context: CompileContext) -> Step:
        if self.recovery <= 5:
            raise Mistake("the second voltage is read 5 s after the pulse, so `recovery` must be longer")
        preload = (self.for_, -(self.preload or self.current))
        return _pulses(context, preload, (self.rest, 0.0), (self.for_, -self.current), (self.recovery, 0.0))


class ProfileStep(OpenEnded):
    """Plays the currents, C-rates or powers of a CSV file, which is found beside the campaign file."""

    shorthand = "file"
    file: str = Field(min_length=1, max_length=500)
    positive: Literal["charge", "discharge"] = "charge"

    def build(self, context: CompileContext) -> Step:
        profile = context.profile(self.file, self.positive == "charge")
        ends = (*self.until.conditions(), lasting(min(self.for_ or math.inf, profile.duration_s)))
        if profile.least < 0 and not self.until.voltage_below:
            ends += (context.end_of_discharge,)
        if isinstance(profile.table, Tabulated):
            return step(Phase(context.drive(profile.least, profile.most, ends, profile.table), ends))
        amps = [
            watts / volts for watts in (profile.least, profile.most) for volts in context.voltage_span(ends)
        ]
        return step(Phase(context.drive(min(amps), max(amps), ends, profile.table), ends, LOAD_POLL_S))
