"""The `method` of a protocol as the steps of a campaign."""

import math
from dataclasses import dataclass, field

import numpy as np

from orchestrator.importers.unicycler import protocol
from orchestrator.importers.unicycler.protocol import ConstantCurrent, ConstantVoltage, LoopStep, Tag
from orchestrator.importers.unicycler.writing import (
    CampaignLine,
    current,
    indented,
    mapping,
    quantity,
    quoted,
)
from orchestrator.parsing.document import Where

FASTEST_SINE_HZ = 1.0
PERIODS = 6  # of each sine, for each of the protocol's measures
Keys = dict[str, object]


class _Unconvertible(Exception):
    pass


@dataclass(frozen=True)
class _LoopBody:
    """A step or a whole loop, which covers the entries from `first` to `last` of the method."""

    first: int
    last: int
    lines: list[CampaignLine]


@dataclass
class Method:
    """Converts the entries in order, and gathers what the rest of the campaign must allow for."""

    entries: list[protocol.Entry]
    capacity_ah: float
    notes: list[str] = field(default_factory=list)
    mistakes: list[tuple[Where, str]] = field(default_factory=list)
    charge_ends_v: list[float] = field(default_factory=list)
    discharge_ends_v: list[float] = field(default_factory=list)
    _last_a: float = 0.0  # the latest constant current
    _last_v: float | None = None  # where the latest step that had a voltage left the battery

    def steps(self) -> list[CampaignLine]:
        blocks: list[_LoopBody] = []
        for at, entry in enumerate(self.entries):
            try:
                if isinstance(entry, LoopStep):
                    blocks = self._looped(blocks, at, entry)
                elif not isinstance(entry, Tag):
                    blocks.append(_LoopBody(at, at, [self._step(at, entry)]))
            except _Unconvertible as cause:
                self.mistakes.append((("method", at), f"step {at + 1}, `{entry.step}`: {cause}"))
                blocks.append(_LoopBody(at, at, []))
        return [line for block in blocks for line in block.lines]

    def currents_a(self) -> list[float]:
        """Those of all the constant-current steps."""
        return [self._amperes(e.rate_C, e.current_mA) for e in self.entries if isinstance(e, ConstantCurrent)]

    def _amperes(self, rate: float | None, milliamperes: float | None) -> float:
        return rate * self.capacity_ah if rate else (milliamperes or 0) / 1000

    def _step(self, at: int, entry: protocol.Entry) -> CampaignLine:
        keys: Keys
        if isinstance(entry, protocol.OpenCircuit):
            word, keys = "rest", {}
        elif isinstance(entry, ConstantCurrent):
            word, keys = self._constant_current(at, entry)
        elif isinstance(entry, ConstantVoltage):
            word, keys = self._constant_voltage(at, entry)
        elif isinstance(entry, protocol.ImpedanceSweep):
            word, keys = "sine_sweep", self._sweep(at, entry)
        else:
            raise _Unconvertible("a campaign cannot sweep the voltage; remove this step")
        seconds, before = getattr(entry, "until_time_s", None), self.entries[max(at - 1, 0)]
        label = entry.id or (before.tag if isinstance(before, Tag) else None)
        keys |= {"for": seconds and quantity(seconds, "s"), "label": label and quoted(label)}
        return CampaignLine(f"- {word}: {mapping(keys)}", ("method", at))

    def _constant_current(self, at: int, entry: ConstantCurrent) -> tuple[str, Keys]:
        self._last_a, self._last_v = self._amperes(entry.rate_C, entry.current_mA), entry.until_voltage_V
        charging = self._last_a > 0
        keys: Keys = {"current": current(self._last_a)}
        if volts := entry.until_voltage_V:
            (self.charge_ends_v if charging else self.discharge_ends_v).append(volts)
            keys["until"] = mapping({"voltage_above" if charging else "voltage_below": quantity(volts, "V")})
        else:
            stop = "tapers off at the `bulk` voltage" if charging else "ends at `end_of_discharge`"
            self.notes.append(f"Step {at + 1} has no end voltage. In the campaign it also {stop}.")
        return "charge" if charging else "discharge", keys

    def _constant_voltage(self, at: int, entry: ConstantVoltage) -> tuple[str, Keys]:
        cutoff_a = self._amperes(entry.until_rate_C, entry.until_current_mA)
        sign = self._direction_of_hold(entry.voltage_V, cutoff_a)
        word = "charge" if sign > 0 else "discharge"
        limit_a = self._last_a
        if limit_a * sign <= 0:
            alike = [abs(amps) for amps in self.currents_a() if amps * sign > 0]
            limit_a = max(alike, default=self.capacity_ah)
        if limit_a != self._last_a or self._last_v != entry.voltage_V:
            self.notes.append(
                f"Step {at + 1} holds a voltage. It was taken as a {word} of up to {current(limit_a)}."
            )
        self._last_v = entry.voltage_V
        (self.charge_ends_v if sign > 0 else self.discharge_ends_v).append(entry.voltage_V)
        until = cutoff_a and mapping({"current_below": current(cutoff_a)})
        return word, {"current": current(limit_a), "voltage": quantity(entry.voltage_V, "V"), "until": until}

    def _direction_of_hold(self, volts: float, cutoff_a: float) -> float:
        """A campaign's step drives current one way, which the protocol does not state."""
        if self._last_v and self._last_v != volts:
            return math.copysign(1, volts - self._last_v)
        if not self._last_v and self.charge_ends_v and volts >= max(self.charge_ends_v):
            return 1
        if not self._last_v and self.discharge_ends_v and volts <= min(self.discharge_ends_v):
            return -1
        return math.copysign(1, self._last_a or cutoff_a or 1)

    def _sweep(self, at: int, entry: protocol.ImpedanceSweep) -> Keys:
        start, end = entry.start_frequency_Hz, entry.end_frequency_Hz
        causes = []
        if entry.amplitude_V or not entry.amplitude_mA:
            causes.append(
                "a campaign drives current, so it needs `amplitude_mA` and cannot use `amplitude_V`"
            )
        if max(start, end) > FASTEST_SINE_HZ:
            causes.append(
                f"a campaign's sines go up to {FASTEST_SINE_HZ:g} Hz, not {max(start, end):g} Hz"
                " (for higher frequencies, add a `prbs` step to the campaign)"
            )
        if causes:
            raise _Unconvertible(", and ".join(causes) + "; change or remove this step")
        if entry.drift_correction:
            self.notes.append(
                f"Step {at + 1} asks for `drift_correction`. The analysis fits the drift instead."
            )
        points = 1 + round(abs(math.log10(end / start)) * entry.points_per_decade)
        tones = ", ".join(quantity(float(f"{hz:.4g}"), "Hz") for hz in np.geomspace(start, end, points))
        return {
            "frequencies": f"[{tones}]",
            "max_current": current((entry.amplitude_mA or 0) / 1000),
            "periods": PERIODS * entry.measures_per_point,
        }

    def _looped(self, blocks: list[_LoopBody], at: int, loop: LoopStep) -> list[_LoopBody]:
        """`blocks`, with those that the loop covers made into one."""
        first = self._loop_start(at, loop)
        if any(block.first < first <= block.last for block in blocks):
            raise _Unconvertible(
                "it goes back into the middle of another loop; loops may nest, but not cross"
            )
        inside = [block for block in blocks if block.first >= first]
        head = ["- repeat:", f"    times: {loop.cycle_count}", "    steps:"]
        if all(block.first == block.last for block in inside):
            head.insert(1, "    as: cycle")  # the innermost loop counts the cycles
        lines = [CampaignLine(text, ("method", at)) for text in head]
        lines += indented((line for block in inside for line in block.lines), 6)
        return [*blocks[: len(blocks) - len(inside)], _LoopBody(first, at, lines)]

    def _loop_start(self, at: int, loop: LoopStep) -> int:
        """The first entry that the loop repeats. A number counts from 1, tags and loops included."""
        tags = [
            k for k, each in enumerate(self.entries) if isinstance(each, Tag) and each.tag == loop.loop_to
        ]
        if isinstance(loop.loop_to, str) and len(tags) != 1:
            raise _Unconvertible(
                f"`loop_to` names {quoted(loop.loop_to)}, but {len(tags)} tags have that name"
            )
        target = loop.loop_to - 1 if isinstance(loop.loop_to, int) else tags[0]
        steps = [k for k in range(max(target, 0), at) if not isinstance(self.entries[k], Tag)]
        if target < 0 or not steps:
            raise _Unconvertible("`loop_to` must lead back to a step before the loop")
        return steps[0]
