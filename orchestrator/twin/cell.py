"""One battery with its terminals: sources go on and off, and the true voltage, current and heat follow."""

from collections.abc import Sequence
from math import inf
from typing import Any, NamedTuple

from orchestrator.twin.chamber import Chamber
from orchestrator.twin.chemistry import Chemistry, State
from orchestrator.twin.pattern import Pattern
from orchestrator.twin.trace import Trace

RECORDING_STEP_S = 0.5
REGULATION_V = 1e-5  # how closely a source holds its ceiling or floor
RETUNE_SOC, RETUNE_K, RETUNE_WEAR = 0.01, 0.5, 0.02
RUNAWAY_K, RUNAWAY_GAIN, BURNT_OUT_DEGC = 20.0, 1.5, 200.0
SHORT_S = 3600.0  # a shorted cell takes this long to empty itself
WEAK_CAPACITY = 0.7  # of a weak cell, as a share of the others'
JUMP_GAIN, JUMP_DEGC = 1.4, 90.0  # of the faults `voltage_jump` and `temperature_jump`


class Source(NamedTuple):
    current_a: float
    limit_v: float  # where it tapers: the ceiling of a charge, or the floor of a discharge


class Cell:
    """Made by `World.add_cell`. Positive current charges it. All its values are true ones, without noise.

    Read `voltage_v`, `current_a`, `degc`, `soc`, `wear`, `charged_ah`, `discharged_ah` and `sources`.
    """

    def __init__(self, chemistry: Chemistry, chamber: Chamber, faults: set[str], soc: float) -> None:
        self.chamber = chamber
        self.degc = chamber.degc
        self.wear = self.charged_ah = self.discharged_ah = 0.0
        self.sources: dict[str, Source] = {}  # by terminal; change it through `connect` and `disconnect`
        self.recording_step_s = RECORDING_STEP_S  # unless the voltage moves in a straight line for longer
        self._chemistry = chemistry
        self._faults = faults
        self._state = chemistry.rested(soc)
        self._patterns: dict[str, Pattern] = {}
        self._lead_ohm: dict[str, float] = {}  # by terminal
        self._weak: State | None = None  # of a whole battery of cells like the weak one
        self._traces: list[Trace] = []
        self._voltage_v = self._current_a = self._shorted_s = 0.0
        self._slope_ohm = 1.0  # of voltage against current, as last found at a ceiling or floor
        self._tune(soc, self.degc, self.wear)
        self._held = [0.0] * len(self.circuit.pairs)  # the voltage across each
        self.rewire()

    @property
    def voltage_v(self) -> float:
        if self._stale:
            self._step(0.0)
        return self._voltage_v

    @property
    def current_a(self) -> float:
        if self._stale:
            self._step(0.0)
        return self._current_a

    @property
    def terminal_v(self) -> float:
        """What a voltmeter finds between the rig's leads."""
        if "battery_absent" in self._faults:
            return 0.0
        return -self.voltage_v if "battery_reversed" in self._faults else self.voltage_v

    @property
    def cell_voltages(self) -> list[float]:
        """Of each cell in the string. A weak or shorted cell is the last."""
        cells = self._chemistry.cells
        odd_v = self._weak_v - ("cell_short" in self._faults) * self._state[0] / cells
        healthy_v = (self.voltage_v - odd_v) / cells
        share = self.terminal_v / self.voltage_v if self.voltage_v else 0.0
        return [share * healthy_v] * (cells - 1) + [share * (healthy_v + odd_v)]

    @property
    def soc(self) -> float:
        return self._state[1]

    def connect(
        self,
        terminal: str,
        current_a: float,
        ceiling_v: float | None = None,
        floor_v: float | None = None,
        lead_ohm: float = 0.0,
    ) -> None:
        """Put a source on the terminal of this name, or change it. Those on other terminals add to it.

        A charge tapers to nothing at its ceiling, and a discharge at its floor, or else at 0 V.
        A charger with no remote sense holds its ceiling at the far end of leads of `lead_ohm`.
        """
        self._lead_ohm[terminal] = lead_ohm
        self._patterns.pop(terminal, None)
        self._set(terminal, current_a, ceiling_v, floor_v)

    def disconnect(self, terminal: str) -> None:
        """Take its source off, if it has one. This cuts a pattern short."""
        self._patterns.pop(terminal, None)
        if self.sources.pop(terminal, None) is not None:
            self.rewire()

    def current_through(self, terminal: str) -> float:
        """The part of `current_a` that comes from this terminal's source; 0 if it has none."""
        spare_a = self._most_a - self.current_a
        for name, (current_a, _) in sorted(self.sources.items(), key=lambda each: each[1].limit_v):
            given_up_a = min(spare_a, abs(current_a))
            if name == terminal:
                return max(current_a, 0.0) - given_up_a
            spare_a -= given_up_a
        return 0.0

    def play(
        self, terminal: str, levels_a: Sequence[float], rate_hz: float, ceiling_v: float | None = None
    ) -> None:
        """From now, drive each level in turn for 1 / rate_hz, and then disconnect. `record` captures it."""
        self.disconnect(terminal)
        self._patterns[terminal] = Pattern(levels_a, rate_hz, ceiling_v)
        self._follow(terminal)

    def playing(self, terminal: str) -> bool:
        return terminal in self._patterns

    def record(self, seconds: float) -> Trace:
        """Record the next `seconds` of voltage and current, whatever is or is not connected meanwhile."""
        self._traces.append(Trace(seconds))
        return self._traces[-1]

    def advance(self, seconds: float) -> None:
        """For the World, which keeps the steps short."""
        while self._patterns or self._traces:
            self._traces = [trace for trace in self._traces if not trace.done]
            seconds -= self._play_alone(seconds) or self._step_finely(seconds)
            if seconds < 1e-9:
                return
        self._step(seconds)

    def rewire(self) -> None:
        """Note that the sources or the faults have changed."""
        # The total current falls in stairs as the voltage rises past each source's limit.
        self._most_a = 0.0
        self._stairs = []
        for terminal, (current_a, limit_v) in self.sources.items():
            self._stairs.append((limit_v, abs(current_a), self._lead_ohm.get(terminal, 0.0)))
            if current_a > 0:
                self._most_a += current_a
        self._stairs.sort()
        self._working = 1 - ("cell_short" in self._faults) / self._chemistry.cells
        if "voltage_jump" in self._faults:
            self._working *= JUMP_GAIN
        if "temperature_jump" in self._faults:
            self.degc = max(self.degc, JUMP_DEGC)
        if "weak_cell" not in self._faults:
            self._weak, self._weak_v = None, 0.0
        elif self._weak is None:
            self._weak, self._weak_v = self._state, 0.0
        self._stale = True

    def snapshot(self) -> dict[str, Any]:
        totals = [self.degc, self.wear, self.charged_ah, self.discharged_ah, self._shorted_s]
        return {
            "totals": totals,
            "state": list(self._state),
            "held": list(self._held),
            "tuned": list(self._tuned),
            "weak": list(self._weak or ()),
        }

    def restore(self, stored: dict[str, Any]) -> None:
        self.degc, self.wear, self.charged_ah, self.discharged_ah, self._shorted_s = stored["totals"]
        self._state, self._held = tuple(stored["state"]), list(stored["held"])
        self._weak = tuple(stored.get("weak", ())) or None
        self._tune(*stored["tuned"])
        self.rewire()

    def _set(self, terminal: str, current_a: float, ceiling_v: float | None, floor_v: float | None) -> None:
        limit_v = (inf if ceiling_v is None else ceiling_v) if current_a > 0 else floor_v or 0.0
        self.sources[terminal] = Source(current_a, limit_v)
        self.rewire()

    def _play_alone(self, seconds: float) -> float:
        """The quick way through a pattern, while nothing else acts. Returns the seconds that it covered."""
        if self._faults or len(self.sources) != 1 or not self._patterns:
            return 0.0
        ((terminal, pattern),) = self._patterns.items()
        if self._lead_ohm.get(terminal):
            return 0.0
        answer = pattern.play(
            self._chemistry, self.circuit, self._state, self._held, seconds, self.recording_step_s
        )
        if answer.stretches:
            for trace in self._traces:
                trace.add(answer.stretches, answer.seconds, self.circuit)
            self._state, self._held = answer.state, answer.held
            heat_w = answer.heat_j / answer.seconds
            self._wear_and_warm(answer.charged_as, answer.discharged_as, heat_w, answer.seconds)
            self._follow(terminal)
        return answer.seconds

    def _step_finely(self, seconds: float) -> float:
        """One step that is short enough for a trace, and passes no edge of a pattern. Returns its length."""
        step_s = min(seconds, self.recording_step_s, *(each.runs[0][1] for each in self._patterns.values()))
        self._step(step_s)
        for terminal, pattern in list(self._patterns.items()):
            if pattern.move(step_s):
                self._follow(terminal)
        return step_s

    def _follow(self, terminal: str) -> None:
        """Set its source to the level that its pattern has reached."""
        pattern = self._patterns[terminal]
        if pattern.runs:
            self._set(terminal, pattern.runs[0][0], pattern.ceiling_v, None)
        else:
            self.disconnect(terminal)

    def _tune(self, soc: float, degc: float, wear: float) -> None:
        self._tuned = soc, degc, wear
        self.circuit = self._chemistry.tune(soc, degc, wear)
        self._decayed_s = -1.0

    def _step(self, seconds: float) -> None:
        """Hold one current, the one that keeps every source within its limit at the end of the step."""
        if seconds != self._decayed_s:
            self._decayed_s, self._decays = seconds, self.circuit.decays(seconds)
            self._step_ohm = self.circuit.series_ohm
            for _, _, ohm in self._decays:
                self._step_ohm += ohm
        held, left_v = self._held, self._weak_v
        for index, decay, _ in self._decays:
            left_v += held[index] * decay
        current_a, state = self._solve(left_v, seconds)
        circuit_v = left_v - self._weak_v + self._step_ohm * current_a
        self._voltage_v = state[0] * self._working + self._weak_v + circuit_v
        self._current_a, self._stale = current_a, False
        if not seconds:
            return
        for trace in self._traces:
            from_v, to_v = self._state[0] * self._working, state[0] * self._working
            trace.add([seconds, current_a, from_v, to_v, *held], seconds, self.circuit)
        for index, decay, ohm in self._decays:
            held[index] = held[index] * decay + ohm * current_a
        self._state = state
        if self._weak is not None:
            self._weak = self._chemistry.step(self._weak, current_a / WEAK_CAPACITY, seconds)
            self._weak_v = (self._weak[0] - state[0]) / self._chemistry.cells
        moved_as, heat_w = current_a * seconds, state[2] + circuit_v * current_a
        if moved_as > 0.0:
            self._wear_and_warm(moved_as, 0.0, heat_w, seconds)
        else:
            self._wear_and_warm(0.0, -moved_as, heat_w, seconds)

    def _wear_and_warm(self, charged_as: float, discharged_as: float, heat_w: float, seconds: float) -> None:
        chemistry = self._chemistry
        self.charged_ah += charged_as / 3600.0
        self.discharged_ah += discharged_as / 3600.0
        over_k = self.degc - self.chamber.mean_degc
        heat_w -= chemistry.cooling_w_per_k * over_k
        if self._faults:
            heat_w += self._fault_heat_w(over_k, seconds)
        # Cooling and wear go by the temperature in the middle of the step, so that a long step is accurate.
        j_per_k = chemistry.heat_capacity_j_per_k + chemistry.cooling_w_per_k * seconds * 0.5
        rise_k = heat_w * seconds / j_per_k
        soc, degc, wear = self._tuned
        pace = 2.0 ** ((self.degc + rise_k * 0.5 - degc) / chemistry.wear_doubles_k)
        self.wear += pace * (chemistry.wear_per_as * discharged_as + chemistry.wear_per_s * seconds)
        self.degc += rise_k
        if "temperature_jump" in self._faults:
            self.degc = max(self.degc, JUMP_DEGC)
        if (
            abs(self._state[1] - soc) > RETUNE_SOC
            or abs(self.degc - degc) > RETUNE_K
            or self.wear - wear > RETUNE_WEAR
        ):
            self._tune(self._state[1], self.degc, self.wear)

    def _fault_heat_w(self, over_k: float, seconds: float) -> float:
        chemistry, heat_w = self._chemistry, 0.0
        if "runaway" in self._faults and self.degc < BURNT_OUT_DEGC:
            heat_w += chemistry.cooling_w_per_k * (RUNAWAY_K + RUNAWAY_GAIN * abs(over_k))
        if "cell_short" in self._faults and self._shorted_s < SHORT_S:
            self._shorted_s += seconds
            heat_w += self._state[0] / chemistry.cells * chemistry.capacity_as / SHORT_S
        return heat_w

    def _solve(self, left_v: float, seconds: float) -> tuple[float, State]:
        """Where the battery's rising curve crosses the sources' stairs. The last current is a good guess."""
        step, before = self._chemistry.step, self._state
        if not self._stairs:
            return 0.0, step(before, 0.0, seconds)
        top_a = self._most_a
        for limit_v, size_a, lead_ohm in self._stairs:
            low_a = bottom_a = top_a - size_a
            high_a = top_a
            amps = self._current_a
            amps = top_a if amps > top_a else bottom_a if amps < bottom_a else amps
            last_a = last_v = 0.0
            for trial in range(60):
                state = step(before, amps, seconds)
                over_v = state[0] * self._working + left_v + self._step_ohm * amps - limit_v
                over_v += lead_ohm * (amps - bottom_a)
                if (over_v < 0.0 and amps == top_a) or -REGULATION_V < over_v < REGULATION_V:
                    return amps, state
                if over_v > 0.0 and amps == bottom_a:
                    break
                if trial and amps != last_a:
                    self._slope_ohm = max((over_v - last_v) / (amps - last_a), self._step_ohm)
                last_a, last_v = amps, over_v
                low_a, high_a = (low_a, amps) if over_v > 0 else (amps, high_a)
                amps -= over_v / self._slope_ohm
                amps = top_a if amps > top_a else bottom_a if amps < bottom_a else amps
                if trial > 5 or not low_a <= amps <= high_a:
                    amps = (low_a + high_a) / 2 if trial % 2 else low_a if over_v > 0 else high_a
            else:
                return last_a, state
            top_a = bottom_a
        return top_a, state
