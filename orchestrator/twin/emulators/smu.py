"""The SCPI instruments that both source and sink: the Keithley 2460 and the HP 66332A."""

from math import inf
from typing import Any, ClassVar

from orchestrator.twin.emulators.scpi import (
    ILLEGAL_VALUE,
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
from orchestrator.twin.emulators.wiring import EmulatedSource, LimitedCurrent, steady, voltage_source

RANGES = {"VOLT": (0.2, 2, 7, 10, 20, 100), "CURR": (1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 1, 4, 5, 7)}
ENVELOPE = ((7, 7.0), (10, 5.0), (20, 4.0), (inf, 1.0))  # up to this voltage, this current
OVERRANGE = 1.05


def _function_settings(long: str) -> dict[str, Setting]:
    key, ranges = long[:4], RANGES[long[:4]]
    most = ranges[-1] * OVERRANGE
    settings = {
        "level": Setting(f"SOURce1:{long}[:LEVel][:IMMediate][:AMPLitude]", 0.0, number(-most, most)),
        "source range": Setting(f"SOURce1:{long}:RANGe", float(ranges[0]), span(*ranges)),
        "source range auto": Setting(f"SOURce1:{long}:RANGe:AUTO", True, switch),
        "sense range": Setting(f"[SENSe1]:{long}[:DC]:RANGe[:UPPer]", float(ranges[0]), span(*ranges)),
        "sense range auto": Setting(f"[SENSe1]:{long}[:DC]:RANGe:AUTO", True, switch),
        "four wire": Setting(f"[SENSe1]:{long}[:DC]:RSENse", False, switch),
        "cycles": Setting(f"[SENSe1]:{long}[:DC]:NPLCycles", 1.0, number(0.01, 10)),
        "readback": Setting(f"SOURce1:{long}:READ:BACK", True, switch),
        "capacitive": Setting(f"SOURce1:{long}:HIGH:CAPacitance", False, switch),
        "off": Setting(f"OUTPut1:{long}:SMODe", "NORM", word("NORMal", "HIMPedance")),
    }
    return {f"{key} {name}": setting for name, setting in settings.items()}


class Keithley2460(Scpi):
    """`state["relay_cycles"]` counts the openings of its output relay, which wears."""

    POWERS_BATTERY = True
    IDENTITY = "KEITHLEY INSTRUMENTS,MODEL 2460,{},1.7.16a"
    NO_ERROR, NUMBER = '0,"No error;0;0 0"', "{:.6E}"
    SETTINGS: ClassVar = {
        "language": Setting("*LANG", "SCPI", word("SCPI", "TSP")),
        "source": Setting("SOURce1:FUNCtion[:MODE]", "VOLT", word("VOLTage", "CURRent")),
        "sense": Setting("[SENSe1]:FUNCtion[:ON]", "CURR", word("VOLTage[:DC]", "CURRent[:DC]")),
        "CURR limit": Setting("SOURce1:VOLTage:ILIMit[:LEVel]", 1.05e-4, number(1e-6, 7.35)),
        "VOLT limit": Setting("SOURce1:CURRent:VLIMit[:LEVel]", 7.35, number(0.2, 105)),
        "terminals": Setting("ROUTe:TERMinals", "FRON", word("FRONt", "REAR")),
        "output": Setting("OUTPut1[:STATe]", False, switch),
        **_function_settings("VOLTage"),
        **_function_settings("CURRent"),
    }

    def power_up(self) -> None:
        cycles = self.state.get("relay_cycles", 0)
        super().power_up()
        self.state["relay_cycles"] = cycles

    def change(self, name: str, value: Any) -> None:
        state, (key, _, part) = self.state, name.partition(" ")
        if part == "level" and abs(value) > self._range(key, "source", value) * OVERRANGE:
            raise ScpiError(*OUT_OF_RANGE)
        if part == "source range" and abs(state[f"{key} level"]) > value * OVERRANGE:
            state[f"{key} level"] = 0.0
        if part.endswith("range"):
            state[f"{name} auto"] = False
        connected, state[name] = self._connected, value
        state["relay_cycles"] += connected and not self._connected

    def drive(self) -> None:
        state = self.state
        most_a = next(amps for volts, amps in ENVELOPE if self.voltage_v <= volts * OVERRANGE) * OVERRANGE
        if not (self._connected and self._on_wired_terminals):
            self.offer(None)
        elif state["output"] and self._senses_nothing:  # so no voltage limit acts
            level_a = state["CURR limit"] if state["source"] == "VOLT" else state["CURR level"]
            self.offer(steady(min(level_a, most_a), inf if level_a > 0 else 0.0))
        elif not state["output"]:  # a source of 0 V, limited to a tenth of the current range
            drain_a = self._present_range("CURR", state["CURR limit"]) / 10
            self.offer(steady(-drain_a, idle=drain_a < 1e-3))
        elif state["source"] == "VOLT":
            self.offer(voltage_source(state["VOLT level"], min(state["CURR limit"], most_a)))
        else:  # it holds the battery down to the voltage limit with all that it has
            level_a, limit_v = min(max(state["CURR level"], -most_a), most_a), state["VOLT limit"]
            flows = (
                LimitedCurrent(level_a, limit_v if level_a > 0 else 0.0),
                LimitedCurrent(-most_a - min(level_a, 0), limit_v),
            )
            self.offer(EmulatedSource(flows, idle=not level_a and self.voltage_v < limit_v - 1e-3))

    @property
    def _connected(self) -> bool:
        return bool(self.state["output"] or self.state[f"{self.state['source']} off"] == "NORM")

    @property
    def _on_wired_terminals(self) -> bool:
        return bool((self.state["terminals"] == "REAR") == ("rear" in self.options.features))

    @property
    def _senses_nothing(self) -> bool:
        """Remote sense is on, but the rig has no sense leads."""
        four_wire = self.state["VOLT four wire"] or self.state["CURR four wire"]
        return bool(four_wire and "four_wire" not in self.options.features)

    def _range(self, key: str, side: str, value: float) -> float:
        if self.state[f"{key} {side} range auto"]:
            return float(
                next((each for each in RANGES[key] if abs(value) <= each * OVERRANGE), RANGES[key][-1])
            )
        return float(self.state[f"{key} {side} range"])

    def _present_range(self, key: str, value: float) -> float:
        """What it sources, it also measures on the source range."""
        sourced = key == self.state["source"]
        return (
            self._range(key, "source", self.state[f"{key} level"])
            if sourced
            else self._range(key, "sense", value)
        )

    def _reading(self, key: str) -> float:
        sees_battery = self._connected and self._on_wired_terminals and not self._senses_nothing
        value = self.current_a if key == "CURR" else self.voltage_v * sees_battery
        if key == "VOLT" and self.state["output"] and self.state["source"] == "VOLT" and not self.cell:
            value = self.state["VOLT level"]
        scale = self._present_range(key, value)
        overflows = key != self.state["source"] and abs(value) > scale * OVERRANGE
        meter = self.read_current if key == "CURR" else self.read_voltage
        return inf if overflows else meter(value, scale * 1e-6, 2)

    @command("MEASure:{VOLTage|CURRent}[:DC]?")
    def _measure(self, key: str) -> float:
        self.state["sense"] = key
        return self._reading(key)

    @command("READ?")
    def _read(self, buffer: str = '"defbuffer1"', first: str = "READ", second: str = "") -> str:
        if buffer not in ('"defbuffer1"', '"defbuffer2"'):
            raise ScpiError(*ILLEGAL_VALUE)
        key = self.state["source"]
        sourced = self._reading(key) if self.state[f"{key} readback"] else self.state[f"{key} level"]
        values = {"SOUR": sourced, "READ": self._reading(self.state["sense"])}
        return ",".join(
            self.show(values[word("SOURce", "READing")(each)]) for each in (first, second) if each
        )

    @command("SOURce1:VOLTage:ILIMit[:LEVel]:TRIPped?")
    def _current_limited(self) -> bool:
        return bool(self.state["source"] == "VOLT" and abs(self.current_a) > 0.999 * self.state["CURR limit"])

    @command("SOURce1:CURRent:VLIMit[:LEVel]:TRIPped?")
    def _voltage_limited(self) -> bool:
        return bool(self.state["source"] == "CURR" and self.voltage_v > self.state["VOLT limit"] - 1e-3)


class HP66332A(Scpi):
    """The rig file's `features: [relay]` fits option 760."""

    POWERS_BATTERY = True
    IDENTITY = "HEWLETT-PACKARD,66332A,{},A.01.03"
    NUMBER, RS232 = "{:.5E}", True
    LEAK_OFF_A, LEAK_ON_A = 0.015, 0.001  # off, and on at 0 A; its own meter shows neither
    STEPS: ClassVar = {"volts": 0.005, "amps": 0.00132}
    SETTINGS: ClassVar = {
        "volts": Setting("[SOURce]:VOLTage[:LEVel][:IMMediate][:AMPLitude]", 0.0, number(0, 20.475)),
        "amps": Setting("[SOURce]:CURRent[:LEVel][:IMMediate][:AMPLitude]", 0.51188, number(0, 5.1188)),
        "trip_v": Setting("[SOURce]:VOLTage:PROTection[:LEVel]", 22.0, number(0, 22)),
        "trips_in_cc": Setting("[SOURce]:CURRent:PROTection:STATe", False, switch),
        "output": Setting("OUTPut[:STATe]", False, switch),
        "relay": Setting("OUTPut:RELay[:STATe]", False, switch),
        "power_on": Setting("OUTPut:PON:STATe", "RST", word("RST", "RCL0")),
        "range": Setting("SENSe:CURRent[:DC]:RANGe[:UPPer]", 5.0, span(0.02, 5)),
        "interval": Setting("SENSe:SWEep:TINTerval", 15.6e-6, number(15.6e-6, 31200)),
        "points": Setting("SENSe:SWEep:POINts", 2048, lambda text: int(number(1, 4096)(text))),
        "language": Setting("SYSTem:LANGuage", "SCPI", word("SCPI", "COMPatibility")),
    }

    def power_up(self) -> None:
        super().power_up()
        self.state["tripped"] = 0

    def change(self, name: str, value: Any) -> None:
        if name == "relay" and "relay" not in self.options.features:
            raise ScpiError(-241, "Hardware missing")
        self.state[name] = value

    def drive(self) -> None:
        volts, amps = (round(self.state[key] / step) * step for key, step in self.STEPS.items())
        if self._on and amps:
            sources = {self.name: voltage_source(volts, amps)}
        else:
            sources = {
                f"{self.name} leak": steady(-(self.LEAK_ON_A if self._on else self.LEAK_OFF_A), idle=True)
            }
        self.wiring.offer(self.name, sources if self._connected else {})

    def tick(self, seconds: float) -> float:
        state = self.state
        if self._on:
            state["tripped"] = (self._terminal_v > state["trip_v"]) | (
                state["trips_in_cc"] and self._mode() > 256
            ) << 1
            self.drive()
        return inf

    @property
    def _connected(self) -> bool:
        return bool(self.state["relay"] or "relay" not in self.options.features)

    @property
    def _on(self) -> bool:
        return bool(self.state["output"] and not self.state["tripped"])

    @property
    def _terminal_v(self) -> float:
        return self.voltage_v if self._connected and self.cell else float(self.state["volts"] * self._on)

    @command("MEASure[:SCALar]:VOLTage[:DC]?")
    def _volts(self) -> float:
        return self.read_voltage(self._terminal_v, 1e-4, 3)

    @command("MEASure[:SCALar]:CURRent[:DC]?")
    def _amps(self) -> float:
        scale = self.state["range"]
        return (
            9.91e37
            if abs(self.current_a) > scale * OVERRANGE
            else self.read_current(self.current_a, scale * 2e-5, 2)
        )

    @command("STATus:OPERation:CONDition?")
    def _mode(self) -> int:
        share = self.current_a / max(self.state["amps"], 1e-9)
        limited = 1024 if share > 0.98 else 2048 if share < -0.98 else 0
        holding = abs(self._terminal_v - self.state["volts"]) < 0.005  # so both show at the knee
        return (limited | 256 * (holding or not limited)) * self._on

    @command("STATus:QUEStionable:CONDition?")
    def _faults(self) -> int:
        return int(self.state["tripped"])

    @command("OUTPut:PROTection:CLEar")
    def _clear_trip(self) -> None:
        self.state["tripped"] = 0  # the output comes back as it was

    @command("SYSTem:REMote", "SYSTem:LOCal")
    def _remote(self) -> None:
        if not self.on_serial:
            raise ScpiError(602, "Command only allowed on RS-232")

    @command("*OPT?")
    def _options(self) -> int:
        return 0  # as with a relay that was fitted later
