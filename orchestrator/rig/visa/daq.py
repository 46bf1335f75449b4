"""A DAQ that plays a sequence into a current module, and records the battery's answer."""

import math
from dataclasses import dataclass, replace

import numpy as np

from orchestrator.model.excitation import Capture, Prbs, sequence
from orchestrator.model.program import Drive
from orchestrator.model.signals import Outputs
from orchestrator.rig.protocols import DeviceReading, Supply
from orchestrator.rig.visa.instrument import Rows, VisaInstrument, VisaRefusal
from orchestrator.rig.visa.link import VisaError
from orchestrator.rig.visa.options import VisaOptions
from orchestrator.rig.visa.profile import DaqProfile

SAMPLES_PER_BIT = 16
FULL_SCALE = 32768  # of the inputs
HEADROOM = 1.1  # of the current's input range
# Playback starts a command later than the capture, and by another divider of the clock.
SPARE_S, SPARE_SHARE = 0.25, 0.02


@dataclass
class _Playback:
    number: int
    asked: Prbs
    played: Prbs  # at the clock that the instrument granted
    rate_hz: float
    points: int
    current_range_v: float
    given: bool = False


class Daq(VisaInstrument):
    """Both the Device and its one Supply. It converts only while it records, so it is no meter."""

    measures: frozenset[str] = frozenset()
    current_noise_a = 0.0
    holds_floor = False

    def __init__(self, name: str, options: VisaOptions, profile: DaqProfile) -> None:
        assert options.output and options.voltage and options.current
        self._output, self._voltage, self._current = options.output, options.voltage, options.current
        first, second = sorted((self._voltage.channel, self._current.channel))
        wiring = {"output": self._output.channel, "first": first, "second": second}
        super().__init__(name, options, profile, wiring)
        self._profile = profile
        self._voltage_range_v = self._voltage.range or max(profile.input_ranges)
        self._playback: _Playback | None = None
        self._lost = ""  # how a playback ended without its capture
        self.supplies: tuple[Supply, ...] = (self,)
        self.backstop = profile.backstop

    def refusal(self, drive: Drive, highest_v: float) -> str:
        profile, shape = self._profile, drive.shape
        if not isinstance(shape, Prbs):
            return "it only plays PRBS"
        most_a = min(
            profile.module_current,
            profile.output_range * abs(self._output.gain),
            max(profile.input_ranges) * abs(self._current.gain),
        )
        if _peak(shape) > most_a:
            return f"it plays {most_a:g} A at most, not {_peak(shape):g} A"
        if shape.clock_hz > profile.fastest_clock:
            return f"it follows a clock of {profile.fastest_clock:g} Hz at most, not {shape.clock_hz:g} Hz"
        fastest_hz = max(self._sample_rate(shape), self._output_rate(shape)[0])
        if _points(shape, fastest_hz) > profile.most_points:
            return f"it holds {profile.most_points} points at most; use fewer bits or periods"
        most_v = self._voltage_range_v * abs(self._voltage.gain)
        if highest_v > most_v and not self._voltage.offset:  # an offset stage means to see only a window
            return f"its voltage input reads {most_v:g} V at most, not {highest_v:g} V"
        return ""

    def deliver(self, outputs: Outputs) -> float:
        assert outputs.drive
        shape, profile = outputs.drive.shape, self._profile
        with self.session():
            playback = self._playback
            if (
                playback
                and (playback.number, playback.asked) == (outputs.activation, shape)
                and (playback.given or self._configured)
            ):
                return 0.0
            if refusal := self.refusal(outputs.drive, 0.0):
                raise VisaRefusal(refusal)
            assert isinstance(shape, Prbs)
            self._playback, self._lost = None, ""
            self._halt()
            needed_v = HEADROOM * _peak(shape) / abs(self._current.gain)
            range_v = min(
                (x for x in profile.input_ranges if x >= needed_v), default=max(profile.input_ranges)
            )
            for wire, volts in ((self._voltage, self._voltage_range_v), (self._current, range_v)):
                self.run(self.select(profile.input), {"channel": wire.channel, "range_volts": volts})

            rate_hz, repeats = self._output_rate(shape)
            self.run(self.select(profile.enable))  # which outputs are enabled decides how a pattern is read
            self._link.send(profile.upload, self._pattern(shape, repeats))
            granted_hz = self._grant("play", rate=rate_hz)
            played = replace(shape, clock_hz=granted_hz / repeats)
            if not math.isclose(played.clock_hz, shape.clock_hz, rel_tol=0.1):
                raise VisaRefusal(f"it would play {granted_hz:g} points a second, not {rate_hz}")
            sample_hz = self._grant("sample_rate", rate=self._sample_rate(played))
            points = int(self._grant("points", points=_points(played, sample_hz)))
            self.run(self.select(profile.start))
            self._playback = _Playback(outputs.activation, shape, played, sample_hz, points, range_v)
        return 0.0

    def stop(self) -> None:
        with self._link.lock:
            self._playback, self._lost = None, ""
            self._insist(self._halt)

    off = stop

    def read(self) -> DeviceReading:
        with self._link.lock:
            playback = self._playback
            if (playback is None or playback.given) and self._set_up_on:
                return self._report(None)  # nothing plays, so there is nothing to ask
            with self.session():
                if not self._configured:
                    if playback and not playback.given:
                        self._playback, self._lost = None, "the link was lost during a capture"
                    self._halt()
                    return self._report(None)
                assert playback
                return self._report(self._fetch(playback) if self._done() else None)

    def probe(self) -> Rows:
        profile = self._profile
        with self.session():
            rows = self._show(profile.off + profile.sample_rate + profile.points)
            return [*rows, (profile.done, self._link.ask(profile.done), None)]

    def _report(self, capture: Capture | None) -> DeviceReading:
        return DeviceReading(capture=capture, drifted=self._lost and f"{self.name}: {self._lost}")

    def _halt(self) -> None:
        self._send_off(self.select(self._profile.off))
        if not self._configured:
            self._set_up()
            self._set_up_on = self._link.connections

    def _grant(self, section: str, **numbers: float) -> float:
        granted = self.run(self.select(getattr(self._profile, section)), numbers)["granted"]
        if granted <= 0:
            raise VisaRefusal(f"it grants {granted:g} for `{section}`")
        return granted

    def _sample_rate(self, shape: Prbs) -> int:
        return math.ceil(max(SAMPLES_PER_BIT * shape.clock_hz, self._profile.slowest_rate))

    def _output_rate(self, shape: Prbs) -> tuple[int, int]:
        """Points a second, which must be a whole number, and points a bit: the clock to within 0.1 %."""
        rate = math.ceil(max(self._profile.slowest_rate, shape.clock_hz))
        while not math.isclose(rate / round(rate / shape.clock_hz), shape.clock_hz, rel_tol=1e-3):
            rate += 1
        return rate, round(rate / shape.clock_hz)

    def _pattern(self, shape: Prbs, repeats: int) -> bytes:
        """Every period, played once. The output holds the last point, so that is zero."""
        amps = np.where(sequence(shape.bits), shape.high_a, shape.low_a)
        volts = np.append(np.tile(np.repeat(amps, repeats), shape.periods), 0.0) / self._output.gain
        half = 2 ** (self._profile.output_bits - 1)
        codes = np.clip(np.rint(volts / self._profile.output_range * half), -half, half - 1)
        return bytes(((codes.astype(np.int64) + self._profile.zero_code) % (2 * half)).astype("<u2"))

    def _done(self) -> bool:
        answer = self._link.ask(self._profile.done)
        if answer.upper() not in ("YES", "NO", "1", "0"):
            raise VisaError(f"`{self._profile.done}` gives `{answer}`, which is neither YES nor NO")
        return answer.upper() in ("YES", "1")

    def _fetch(self, playback: _Playback) -> Capture | None:
        data = self._link.ask_block(self._profile.fetch, most_bytes=4 * playback.points)
        codes = np.frombuffer(data, "<i2", count=len(data) // 4 * 2).reshape(-1, 2)
        errors = self._link.errors()
        if errors or len(codes) < playback.played.duration_s * playback.rate_hz:
            why = "; ".join(errors[:3]) or f"it has {len(codes)} of {playback.points} points"
            self._playback, self._lost = None, f"its capture is lost ({why})"
            self._set_up_on = 0
            self._halt()
            return None
        self._halt()
        playback.given = True
        voltage_first = self._voltage.channel < self._current.channel
        voltage, current = (codes if voltage_first else codes[:, ::-1]).T.astype(np.float64) / FULL_SCALE
        return Capture(
            playback.played,
            time_s=np.arange(len(codes), dtype=np.float64) / playback.rate_hz,
            voltage_v=voltage * self._voltage_range_v * self._voltage.gain + self._voltage.offset,
            current_a=current * playback.current_range_v * self._current.gain,
            skew_s=(1 if voltage_first else -1) * self._profile.skew / playback.rate_hz,
            overrange=bool(codes.min() == -FULL_SCALE or codes.max() == FULL_SCALE - 1),
        )


def _peak(shape: Prbs) -> float:
    return max(abs(shape.low_a), abs(shape.high_a))


def _points(shape: Prbs, rate_hz: float) -> int:
    return math.ceil((shape.duration_s * (1 + SPARE_SHARE) + SPARE_S) * rate_hz)
