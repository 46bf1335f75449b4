"""The Rigol DL3021 load and DP832 supply."""

from math import inf
from typing import Any, ClassVar

from orchestrator.twin.emulators.scpi import (
    CONFLICT,
    OUT_OF_RANGE,
    Scpi,
    ScpiError,
    Setting,
    command,
    number,
    span,
    switch,
    word,
)
from orchestrator.twin.emulators.wiring import steady


def _load_range(text: str) -> float:
    return 4.0 if number(0, 40)(text) <= 4 else 40.0


class DL3021(Scpi):
    """It sinks only at constant current. Von Latch is on, as shipped, so Von does not end a discharge."""

    POWERS_BATTERY = True
    stray_zero = False  # set it to follow each reading with a line "0", as one real unit did
    IDENTITY = "RIGOL TECHNOLOGIES,DL3021,{},00.01.05.00.01"
    NO_ERROR, NUMBER = '0,"No error"', "{:.6f}"
    MOST_W = 200.0
    SETTINGS: ClassVar = {
        "mode": Setting("[SOURce]:FUNCtion:MODE", "FIX", word("FIXed", "BATTery")),
        "function": Setting("[SOURce]:FUNCtion", "CURR", word("CURRent", "VOLTage", "RESistance", "POWer")),
        "input": Setting("[SOURce]:INPut[:STATe]", False, switch),
        "sense": Setting("[SOURce]:SENSe", False, switch),
        "FIX level": Setting("[SOURce]:CURRent[:LEVel][:IMMediate]", 0.0, number(0, 40, 0.001)),
        "FIX range": Setting("[SOURce]:CURRent:RANGe", 4.0, _load_range),
        "von": Setting("[SOURce]:CURRent:VON", 0.0, number(0, 150, 0.001)),
        "trip_v": Setting("[SOURce]:CURRent:VLIMt", 150.0, number(0, 150, 0.001)),
        "trip_a": Setting("[SOURce]:CURRent:ILIMt", 40.0, number(0, 40, 0.001)),
        "BATT level": Setting("[SOURce]:BATTery[:LEVel][:IMMediate]", 0.0, number(0, 40, 0.001)),
        "BATT range": Setting("[SOURce]:BATTery:RANGe", 4.0, _load_range),
        "stop_v": Setting("[SOURce]:BATTery:VSTop", 0.0, number(0, 150, 0.001)),
        "stop_mah": Setting("[SOURce]:BATTery:CSTop", 0.0, number(0, 999_999)),
        "stop_s": Setting("[SOURce]:BATTery:TIMestop", 0.0, number(0, 999_999)),
        "stops_on_v": Setting("[SOURce]:BATTery:VENabstop", False, switch),
        "stops_on_mah": Setting("[SOURce]:BATTery:CENabstop", False, switch),
        "stops_on_s": Setting("[SOURce]:BATTery:TENabstop", False, switch),
    }

    def power_up(self) -> None:
        super().power_up()
        self.state |= {"latched": False, "mah": 0.0, "s": 0.0, "reading": [None, 0.0, 0.0]}

    @property
    def voltage_v(self) -> float:
        """With remote sense on and no sense leads, it reads nothing."""
        return 0.0 if self.state["sense"] and "four_wire" not in self.options.features else super().voltage_v

    def change(self, name: str, value: Any) -> None:
        state, (mode, _, part) = self.state, name.partition(" ")
        if part == "range" and state["input"]:
            raise ScpiError(*CONFLICT)
        if part == "level" and value > state[f"{mode} range"]:
            raise ScpiError(*OUT_OF_RANGE)
        if part == "range":
            state[f"{mode} level"] = min(state[f"{mode} level"], value)
        if name == "input" and value != state["input"]:
            state |= {"latched": False, "mah": 0.0, "s": 0.0, "reading": [None, 0.0, 0.0]}
        state[name] = value

    def drive(self) -> None:
        state = self.state
        state["latched"] = state["input"] and (state["latched"] or self.voltage_v >= state["von"])
        sinks = state["latched"] and (state["mode"] == "BATT" or state["function"] == "CURR")
        self.offer(steady(-state[f"{state['mode']} level"]) if sinks else None)

    def tick(self, seconds: float) -> float:
        state = self.state
        if not state["input"]:
            return inf
        voltage_v, current_a = self.voltage_v, -self.current_a
        state["s"] += seconds
        state["mah"] += current_a * seconds / 3.6
        left_s = [inf]
        if state["mode"] == "BATT":
            if state["stops_on_v"]:
                left_s.append(self.next_look_s(state["stop_v"]) if voltage_v > state["stop_v"] else 0)
            if state["stops_on_mah"]:
                left_s.append((state["stop_mah"] - state["mah"]) * 3.6 / max(current_a, 1e-9))
            if state["stops_on_s"]:
                left_s.append(state["stop_s"] - state["s"])
        tripped = (
            voltage_v > state["trip_v"] or current_a > state["trip_a"] or voltage_v * current_a > self.MOST_W
        )
        if tripped or min(left_s) < 1e-6:
            self.change("input", False)
        self.drive()
        return min(left_s) if state["input"] else inf

    @command("[SOURce]:FUNCtion?")
    def _function(self) -> str:
        return f"C{self.state['function'][0]}"

    @command("MEASure:VOLTage[:DC]?")
    def _volts(self) -> str:
        return self._reading(1)

    @command("MEASure:CURRent[:DC]?")
    def _amps(self) -> str:
        return self._reading(2)

    def _reading(self, index: int) -> str:
        """Refreshed once a second, and when the input is switched. Discharge is positive."""
        if self.state["reading"][0] != (second := int(self.world.now_s + 1e-6)):
            current_a = -self.read_current(self.current_a, 1e-4, 2) + 0.0
            self.state["reading"] = [second, self.read_voltage(self.voltage_v, 1e-4, 3), current_a]
        return self.show(self.state["reading"][index]) + "\n0" * self.stray_zero


def _output_settings(channel: int) -> dict[str, Setting]:
    most_v, level = 5.0 if channel == 3 else 30.0, "[:LEVel][:IMMediate][:AMPLitude]"
    return {
        f"{channel} volts": Setting(f"SOURce{channel}:VOLTage{level}", 0.0, number(0, most_v, 0.001)),
        f"{channel} amps": Setting(f"SOURce{channel}:CURRent{level}", 3.0, number(0, 3, 0.001)),
    }


def _channel(text: str) -> int:
    return int(word("CH1", "CH2", "CH3")(text)[-1])


class DP832(Scpi):
    """The battery is on one channel, and the others are open. It cannot sink."""

    POWERS_BATTERY = True
    IDENTITY = "RIGOL TECHNOLOGIES,DP832,{},00.01.14"
    NO_ERROR, NUMBER = '0,"No error"', "{:.3f}"
    SETTINGS: ClassVar = {
        "selected": Setting("INSTrument:NSELect", 1, lambda text: int(span(1, 2, 3)(text))),
        "delay groups": Setting("DELAY:GROUPs", 1, lambda text: int(number(1, 1)(text))),
        "delay end": Setting("DELAY:ENDState", "OFF", word("ON", "OFF", "LAST")),
        **_output_settings(1),
        **_output_settings(2),
        **_output_settings(3),
    }

    def power_up(self) -> None:
        super().power_up()
        for channel in (1, 2, 3):
            self.state |= {f"{channel} on": False, f"{channel} OVP level": 33.0, f"{channel} OCP level": 3.3}
            self.state |= {
                f"{channel} {guard} {part}": False for guard in ("OVP", "OCP") for part in ("on", "tripped")
            }
        self.state |= {"delay cycles": 1, "delay step": [False, 1.0], "delaying": None}

    @property
    def wired(self) -> int:
        return self.options.channel or 1

    def drive(self) -> None:
        state, wired = self.state, self.wired
        self.offer(steady(state[f"{wired} amps"], state[f"{wired} volts"]) if state[f"{wired} on"] else None)

    def tick(self, seconds: float) -> float:
        state, wired = self.state, self.wired
        for guard, value in zip(("OVP", "OCP"), self._terminals(wired), strict=True):
            if (
                state[f"{wired} on"]
                and state[f"{wired} {guard} on"]
                and value > state[f"{wired} {guard} level"]
            ):
                state |= {f"{wired} on": False, f"{wired} {guard} tripped": True}
        if state["delaying"]:
            channel, left_s = state["delaying"]
            state["delaying"] = [channel, left_s - seconds] if left_s - seconds > 1e-6 else None
            if not state["delaying"] and state["delay end"] != "LAST":
                state[f"{channel} on"] = state["delay end"] == "ON"
        self.drive()
        return state["delaying"][1] if state["delaying"] else inf

    def _named(self, channel: str) -> int:
        return _channel(channel) if channel else int(self.state["selected"])

    def _terminals(self, channel: int) -> tuple[float, float]:
        set_v = self.state[f"{channel} volts"] * self.state[f"{channel} on"]
        return (self.voltage_v, self.current_a) if channel == self.wired and self.cell else (set_v, 0.0)

    @command("APPLy")
    def _apply(self, channel: str, volts: str, amps: str) -> None:
        texts = {f"{_channel(channel)} volts": volts, f"{_channel(channel)} amps": amps}
        self.state |= {name: self.SETTINGS[name].parse(text) for name, text in texts.items()}
        self.state["selected"] = _channel(channel)

    @command("OUTPut[:STATe]")
    def _output(self, first: str, second: str = "") -> None:
        self.state[f"{self._named(second and first)} on"] = switch(second or first)

    @command("OUTPut[:STATe]?")
    def _output_state(self, channel: str = "") -> str:
        return "ON" if self.state[f"{self._named(channel)} on"] else "OFF"

    @command("OUTPut:MODE?")
    def _mode(self, channel: str = "") -> str:
        named = self._named(channel)
        return "CC" if self._terminals(named)[1] > 0.999 * self.state[f"{named} amps"] else "CV"

    @command("MEASure:ALL[:DC]?")
    def _all(self, channel: str = "") -> str:
        volts, amps = self._terminals(self._named(channel))
        volts, amps = self.read_voltage(volts, 1e-4, 3), self.read_current(amps, 1e-4, 3)
        return f"{volts:.4f},{amps:.4f},{volts * amps:.3f}"

    @command("MEASure[:VOLTage][:DC]?")
    def _volts(self, channel: str = "") -> str:
        return self._all(channel).split(",")[0]

    @command("MEASure:CURRent[:DC]?")
    def _amps(self, channel: str = "") -> str:
        return self._all(channel).split(",")[1]

    @command("OUTPut:{OVP|OCP}:VALue")
    def _guard_level(self, guard: str, level: str) -> None:
        self.state[f"{self._named('')} {guard} level"] = number(0.001, 33 if guard == "OVP" else 3.3)(level)

    @command("OUTPut:{OVP|OCP}:VALue?")
    def _guard_level_set(self, guard: str) -> object:
        return self.state[f"{self._named('')} {guard} level"]

    @command("OUTPut:{OVP|OCP}[:STATe]")
    def _guard(self, guard: str, on: str) -> None:
        self.state[f"{self._named('')} {guard} on"] = switch(on)

    @command("OUTPut:{OVP|OCP}[:STATe]?")
    def _guard_state(self, guard: str) -> str:
        return "ON" if self.state[f"{self._named('')} {guard} on"] else "OFF"

    @command("OUTPut:{OVP|OCP}:QUEStion?")
    def _guard_tripped(self, guard: str) -> str:
        return "YES" if self.state[f"{self._named('')} {guard} tripped"] else "NO"

    @command("OUTPut:{OVP|OCP}:CLEAR")
    def _guard_clear(self, guard: str) -> None:
        self.state[f"{self._named('')} {guard} tripped"] = False

    @command("DELAY:CYCLEs")
    def _delay_cycles(self, kind: str, count: str = "1") -> None:
        self.state["delay cycles"] = number(1, 99_999, 1)(count) if word("N", "I")(kind) == "N" else 1e12

    @command("DELAY:PARAmeter")
    def _delay_step(self, group: str, on: str, seconds: str) -> None:
        number(0, 0)(group)  # a deadline needs only one group, and only one is emulated
        self.state["delay step"] = [switch(on), number(1, 99_999, 1)(seconds)]

    @command("DELAY[:STATe]")
    def _delay(self, on: str) -> None:
        state, channel = self.state, self._named("")
        state["delaying"] = [channel, state["delay step"][1] * state["delay cycles"]] if switch(on) else None
        if state["delaying"]:
            state[f"{channel} on"] = state["delay step"][0]

    @command("DELAY[:STATe]?")
    def _delay_state(self) -> str:
        return "ON" if self.state["delaying"] else "OFF"
