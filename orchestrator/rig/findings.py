"""Commissioning: what a trial of a source shows, and the lines that it suggests for the rig file. No I/O."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from statistics import median

from orchestrator.model.signals import Reading
from orchestrator.rig.entries import Calibration
from orchestrator.rig.exercise import ExerciseRecord, ExerciseSample, Trial
from orchestrator.rig.wiring import Wiring

SETTLED = 0.05  # a current this close to its final value has settled
LEAST_RESPONSE_V = 0.001
LEAST_DROP_V = 0.02  # across the leads; less may be one step of a coarse voltmeter

Quantity = Callable[[Reading], float | None]


@dataclass(frozen=True)
class SourceFindings:
    """Currents are as read, with the rig file's calibration."""

    channel: str
    source: str
    device: str
    asked_a: float
    measured_a: float  # less the zero
    zero_a: float | None  # None if the ammeter reads only while its source is on
    settle_s: float
    lead_ohm: float | None  # None if it could not be measured
    responses_v: dict[str, float]  # by channel, of each whose voltage moved by more than its noise

    @property
    def is_reversed(self) -> bool:
        return self.measured_a / self.asked_a < -0.5

    def problems(self) -> Iterator[str]:
        own_v = self.responses_v.get(self.channel, 0.0)
        for channel, volts in self.responses_v.items():
            if abs(volts) > 3 * abs(own_v):
                yield f"the voltmeter of channel {channel} answered; the source may be on that battery"
        share = self.measured_a / self.asked_a
        if own_v * self.asked_a < 0:
            yield "the battery's voltage moved the wrong way; check the source's leads and its profile"
        elif self.is_reversed:
            yield f"{self.device} reads the current with the wrong sign"
        if abs(share) < 0.1:
            yield "no current flowed; check the leads, fuses and relays"
        elif not 0.8 <= abs(share) <= 1.2:
            yield f"the current was {100 * abs(share):.0f} % of that asked; check the scales, or use less"

    def calibration(self, old: Calibration, noise_a: float) -> tuple[float, float] | None:
        """The gain and offset for its ammeter, or None if the `old` ones will do."""
        zero_a = self.zero_a or 0.0
        if not self.is_reversed and abs(zero_a) < noise_a / 4:
            return None
        sign = -1 if self.is_reversed else 1
        return sign * old.gain, sign * (old.corrected(0.0) - zero_a)


def findings(trial: Trial, record: ExerciseRecord, wiring: Wiring) -> SourceFindings:
    channel, source = trial.channel, trial.leg.instrument

    def current(reading: Reading) -> float | None:
        return reading.ammeters.get(source.name)

    zero_a = _level(record.before, channel, current)
    final_a = _level(record.full, channel, current) or 0.0
    responses = {name: _response_v(record, name) for name in record.full[0].readings}
    return SourceFindings(
        channel=channel,
        source=trial.leg.supply.name,
        device=source.name,
        asked_a=trial.leg.drive.high_a,
        measured_a=final_a - (zero_a or 0.0),
        zero_a=zero_a,
        settle_s=_settle_s(record.full, channel, current, final_a, source.device.current_noise_a),
        lead_ohm=_lead_ohm(trial, record, wiring, current),
        responses_v={name: volts for name, volts in responses.items() if volts},
    )


def _steady(samples: list[ExerciseSample], channel: str, quantity: Quantity) -> list[float]:
    """The valid values in the last third of a part."""
    values = (quantity(each.readings[channel]) for each in samples[len(samples) * 2 // 3 :])
    return [each for each in values if each is not None and math.isfinite(each)]


def _level(samples: list[ExerciseSample], channel: str, quantity: Quantity) -> float | None:
    """A median, so that a wild sample does not count."""
    values = _steady(samples, channel, quantity)
    return median(values) if values else None


def _settle_s(
    samples: list[ExerciseSample], channel: str, current: Quantity, final_a: float, noise_a: float
) -> float:
    band_a = max(SETTLED * abs(final_a), noise_a)
    near = (each for each in samples if abs((current(each.readings[channel]) or 0.0) - final_a) <= band_a)
    return next(near, samples[-1]).seconds


def _response_v(record: ExerciseRecord, channel: str) -> float:
    """How far the voltage was from its rest before and after, or 0 if drift or noise could explain that."""
    parts = [_steady(each, channel, _voltage) for each in (record.before, record.full, record.after)]
    if not all(parts):
        return 0.0
    before_v, full_v, after_v = map(median, parts)
    scatter_v = median(abs(each - full_v) for each in parts[1])
    nearest_v = full_v - median([before_v, full_v, after_v])  # zero unless it is beyond both
    return full_v - before_v if abs(nearest_v) > max(4 * scatter_v, LEAST_RESPONSE_V) else 0.0


def _lead_ohm(trial: Trial, record: ExerciseRecord, wiring: Wiring, current: Quantity) -> float | None:
    """From the change in the drop between two currents, so that the voltmeters' offsets cancel."""
    source = trial.leg.instrument
    others = [
        each for each in wiring.inputs if each.sensor.kind == "voltage" and each.instrument is not source
    ]
    if not (others and source.has_own_leads):
        return None
    reference = others[0]
    is_main = reference is wiring.main("voltage_v")

    def drop(reading: Reading) -> float | None:
        battery_v = reading.voltage_v if is_main else reading.sensors.get(reference.sensor)
        return None if reading.source_v is None or battery_v is None else reading.source_v - battery_v

    full_v, low_v, full_a, low_a = (
        _level(part, trial.channel, each) for each in (drop, current) for part in (record.full, record.low)
    )
    if full_v is None or low_v is None or full_a is None or low_a is None or full_a == low_a:
        return None
    drop_v = (full_v - low_v) * math.copysign(1, trial.leg.drive.high_a)
    return drop_v / abs(full_a - low_a) if drop_v >= LEAST_DROP_V else None


def _voltage(reading: Reading) -> float:
    return reading.voltage_v
