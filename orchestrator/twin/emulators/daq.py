"""The Keysight U2300A DAQ, with a current module on its output and the battery on two inputs."""

from math import ceil, inf
from typing import ClassVar

import numpy as np

from orchestrator.model.excitation import Floats
from orchestrator.twin.emulators.scpi import (
    CONFLICT,
    DATA_TYPE,
    ILLEGAL_VALUE,
    OUT_OF_RANGE,
    Scpi,
    ScpiError,
    Setting,
    channels,
    command,
    number,
    switch,
    word,
)
from orchestrator.twin.emulators.wiring import EmulatedSource, Pattern, steady
from orchestrator.twin.trace import Trace

INPUTS, OUTPUTS = range(101, 117), (201, 202)
RANGES_V = (1.25, 2.5, 5.0, 10.0)
TIMEBASE_HZ, FASTEST_HZ, MEMORY = 48e6, 250e3, 8_000_000  # the inputs share the last two
ZERO_CODE = 32768  # of the output; as unconfirmed here as in the profile
NOISE_V = 0.15e-3  # rms at an input
MODULE_A = 10.0
BATCH = 100_000  # about as many points of a repeating pattern go to the battery at a time


def _granted(rate_hz: float) -> float:
    return TIMEBASE_HZ / round(TIMEBASE_HZ / rate_hz)


def _among(text: str, known: range | tuple[int, ...]) -> list[int]:
    if not (listed := channels(text)) or not set(listed) <= set(known):
        raise ScpiError(*OUT_OF_RANGE)
    return listed


class U2300A(Scpi):
    """A snapshot keeps its settings, but no pattern or capture."""

    IDENTITY = "Agilent Technologies,U2351A,{},A.2009.08.04"
    NUMBER = "{:+.10E}"
    SETTINGS: ClassVar = {
        "rate": Setting("ACQuire:SRATe", 1000.0, lambda text: _granted(number(3, FASTEST_HZ)(text))),
        "points": Setting("ACQuire:POINts", 500, lambda text: int(number(1, MEMORY)(text))),
        "block": Setting("WAVeform:POINts", 500, lambda text: int(number(1, MEMORY // 2)(text))),
        "trigger": Setting("TRIGger:SOURce", "NONE", word("NONE")),
        "play_rate": Setting("OUTPut:WAVeform:SRATe", 1000.0, lambda text: _granted(number(0.01, 1e6)(text))),
        "passes": Setting("OUTPut:WAVeform:ITERate", 0, lambda text: int(number(0, 2**24)(text))),
    }
    _trace: Trace | None = None

    def power_up(self) -> None:
        super().power_up()
        self.state |= {
            "scan": [101],
            "steady_v": 0.0,
            "outputs": [OUTPUTS[0]],
            "user": False,
            "output": False,
        }
        self._pattern_v: Floats = np.empty(0)
        self._playing: Pattern | None = None
        self._passes_left = self._batch_left_s = 0.0
        self._held_v: float | None = None
        self._stop()
        self._trace = None

    def drive(self) -> None:
        level_v = self.state["steady_v"] if self._held_v is None else self._held_v
        if self._playing:
            self.offer(EmulatedSource(pattern=self._playing))
        elif current_a := float(self._amps(level_v)):
            self.offer(steady(current_a, self._ceiling_v if current_a > 0 else 0.0))
        else:
            self.offer(None)

    def tick(self, seconds: float) -> float:
        if self._playing:
            self._batch_left_s -= seconds
            if self._batch_left_s < 1e-7:
                self._next_batch()
                self.drive()
        return self._batch_left_s if self._playing else inf

    @property
    def _ceiling_v(self) -> float:
        """The current module never charges above the float voltage."""
        battery, cell = self.world.battery, self.cell
        off_k = cell.degc - battery.reference_degc if cell else 0.0
        return (battery.float_v or battery.bulk_v or inf) + battery.compensation_v_per_k * off_k

    def _amps(self, volts: Floats | float) -> Floats:
        gain = self.options.output.gain if self.options.output else 0.0
        return np.asarray(np.clip(volts * gain, -MODULE_A, MODULE_A))

    def _wired(self, listed: str) -> bool:
        outputs = _among(listed, OUTPUTS)
        return self.options.output is not None and self.options.output.channel in outputs

    def _next_batch(self) -> None:
        passes = int(min(self._passes_left, ceil(BATCH / len(self._pattern_v))))
        levels, rate_hz = self._amps(self._pattern_v).tolist() * passes, self.state["play_rate"]
        self._passes_left -= passes
        self._batch_left_s = len(levels) / rate_hz
        self._playing = Pattern(levels, rate_hz, self._ceiling_v) if passes else None
        self._held_v = float(self._pattern_v[-1])  # so a pattern must end at zero

    @command("ROUTe:SCAN")
    def _scan(self, listed: str) -> None:
        self.state["scan"] = _among(listed, INPUTS)

    @command("ROUTe:SCAN?")
    def _scanned(self) -> str:
        return ",".join(map(str, self.state["scan"]))

    @command("ROUTe:CHANnel:{STYPe|POLarity|RANGe}")
    def _input(self, key: str, text: str, listed: str) -> None:
        parse = {
            "STYP": word("DIFFerential", "SINGle", "NRSe"),
            "POL": word("BIPolar"),
            "RANG": number(0, 10),
        }[key]
        if (value := parse(text)) not in RANGES_V and key == "RANG":
            raise ScpiError(*ILLEGAL_VALUE)
        self.state |= {f"{key} {channel}": value for channel in _among(listed, INPUTS)}

    @command("ROUTe:CHANnel:{STYPe|POLarity|RANGe}?")
    def _input_set(self, key: str, listed: str) -> str:
        default = {"STYP": "SING", "POL": "BIP", "RANG": 10.0}[key]
        return ",".join(
            self.show(self.state.get(f"{key} {each}", default)) for each in _among(listed, INPUTS)
        )

    @command("ACQuire:SRATe?")
    def _rate(self) -> float:
        return float(min(self.state["rate"], FASTEST_HZ / len(self.state["scan"])))

    @command("ACQuire:POINts?")
    def _points(self) -> int:
        return int(min(self.state["points"], MEMORY // len(self.state["scan"])))

    @command("{DIGitize|RUN}")
    def _capture(self, mode: str) -> None:
        self._stop()
        self._fetched: int = 0
        self._rate_hz, self._single = self._rate(), mode == "DIG"
        seconds = self._points() / self._rate_hz if self._single else inf
        self._trace = self.cell.record(seconds) if self.cell else None

    @command("STOP")
    def _stop(self) -> None:
        if self._trace:
            self._trace.stop()

    @command("WAVeform:COMPlete?")
    def _done(self) -> str:
        return "NO" if self._trace and not self._trace.done else "YES"

    @command("WAVeform:STATus?")
    def _status(self) -> str:
        trace = self._trace
        waiting = int(trace.elapsed_s * self._rate_hz + 1e-3) - self._fetched if trace else 0
        if waiting * len(self.state["scan"]) > MEMORY:
            return "OVER"
        return "DATA" if waiting >= self.state["block"] else "FRAG" if waiting else "EPTY"

    @command("WAVeform:DATA?")
    def _fetch(self) -> bytes:
        data = b""
        if self._trace and self._single and self._trace.done:
            data = self._codes(self._trace, slice(None))
        elif self._trace and not self._single and self._status() == "DATA":
            first, self._fetched = self._fetched, self._fetched + self.state["block"]
            data = self._codes(self._trace, slice(first, self._fetched))
        return b"#8%08d" % len(data) + data

    def _codes(self, trace: Trace, part: slice) -> bytes:
        """One converter takes the scanned inputs in turn, evenly spread over the sample period."""
        scan, voltage, current = self.state["scan"], self.options.voltage, self.options.current
        places = [
            scan.index(wire.channel) if wire and wire.channel in scan else 0 for wire in (voltage, current)
        ]
        volts, amps = trace.sample(self._rate_hz, (places[1] - places[0]) / len(scan) / self._rate_hz)
        inputs = np.random.default_rng(self.random.getrandbits(64)).normal(
            0, NOISE_V, (len(volts[part]), len(scan))
        )
        if voltage and voltage.channel in scan:
            inputs[:, places[0]] += (volts[part] - voltage.offset) / voltage.gain
        if current and current.channel in scan:
            inputs[:, places[1]] += amps[part] / current.gain
        ranges_v = [self.state.get(f"RANG {channel}", 10.0) for channel in scan]
        return bytes(np.clip(np.rint(inputs / ranges_v * 32768), -32768, 32767).astype("<i2").tobytes())

    @command("DATA[:USER]")
    def _load(self, block: bytes) -> None:
        if not block or len(block) % 2:
            raise ScpiError(*DATA_TYPE)
        if self._playing:
            raise ScpiError(*CONFLICT)
        codes = np.frombuffer(block, "<u2").astype(float)
        if len(self.state["outputs"]) == 2 and self.options.output:  # it takes the points as pairs
            codes = codes[int(self.options.output.channel == OUTPUTS[1]) :: 2]
        self._pattern_v = (codes - ZERO_CODE) * 10 / 32768

    @command("ROUTe:ENABle")
    def _enable(self, on: str, listed: str) -> None:
        before, named = set(self.state["outputs"]), set(_among(listed, OUTPUTS))
        self.state["outputs"] = sorted(before | named if switch(on) else before - named)

    @command("ROUTe:ENABle?")
    def _enabled(self, listed: str) -> str:
        return ",".join(self.show(each in self.state["outputs"]) for each in _among(listed, OUTPUTS))

    @command("APPLy:USER")
    def _use_pattern(self, listed: str) -> None:
        self.state["user"] |= self._wired(listed)

    @command("OUTPut[:STATe]")
    def _output(self, on: str) -> None:
        state = self.state
        state["output"], self._playing, self._held_v = switch(on), None, None
        enabled = self.options.output and self.options.output.channel in state["outputs"]
        if state["output"] and enabled and state["user"] and len(self._pattern_v):
            self._passes_left = state["passes"] or inf
            self._next_batch()

    @command("OUTPut[:STATe]?")
    def _output_state(self) -> object:
        return self.state["output"]

    @command("SOURce:VOLTage[:LEVel]")
    def _steady(self, volts: str, listed: str) -> None:
        if self._playing:
            raise ScpiError(*CONFLICT)
        if self._wired(listed):
            self.state["steady_v"], self._held_v = number(-10, 10, 10 / 32768)(volts), None

    @command("SOURce:VOLTage[:LEVel]?")
    def _steady_set(self, listed: str) -> float:
        return float(self.state["steady_v"]) if self._wired(listed) else 0.0
