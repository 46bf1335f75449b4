"""The Keysight RP7900, which sources and sinks."""

from math import inf
from typing import Any, ClassVar

from orchestrator.twin.emulators.scpi import (
    Scpi,
    ScpiError,
    Setting,
    command,
    number,
    switch,
    word,
)
from orchestrator.twin.emulators.wiring import EmulatedSource, LimitedCurrent, steady

OVERVOLTAGE, WATCHDOG = 1, 2048  # STAT:QUES:COND?
UNDERVOLTAGE = 64  # STAT:QUES2:COND?
CV, CC, PROGRAMMED_OFF = 1, 2, 4  # STAT:OPER:COND?
WRONG_PRIORITY = 315, "Settings conflict error"
MOST_V, MOST_A = 81.6, 127.5
_VOLTS, _AMPS, _LEVEL = number(0, MOST_V), number(-MOST_A, MOST_A), "[:LEVel][:IMMediate][:AMPLitude]"
LEVELS = ("volts", "ceiling_v", "amps", "source_limit_a", "sink_limit_a")


class RP7900(Scpi):
    """A trip latches the output off, but `OUTP?` still gives 1."""

    POWERS_BATTERY = True
    IDENTITY = "Keysight Technologies,RP7932A,{},B.03.02"
    NUMBER, ERROR_ENDS_MESSAGE = "{:+.6E}", True
    SETTINGS: ClassVar = {
        "priority": Setting("[SOURce]:FUNCtion", "VOLT", word("VOLTage", "CURRent")),
        "output": Setting("OUTPut[:STATe]", False, switch),
        "volts": Setting(f"[SOURce]:VOLTage{_LEVEL}", 0.02, _VOLTS),
        "source_limit_a": Setting("[SOURce]:CURRent:LIMit[:POSitive]", 1.0, number(0.026, MOST_A)),
        "sink_limit_a": Setting("[SOURce]:CURRent:LIMit:NEGative", -1.0, number(-MOST_A, -0.026)),
        "amps": Setting(f"[SOURce]:CURRent{_LEVEL}", 0.0, _AMPS),
        "ceiling_v": Setting("[SOURce]:VOLTage:LIMit[:POSitive]", 0.2, _VOLTS),
        "trip_v": Setting("[SOURce]:VOLTage:PROTection[:LEVel]", 96.0, number(0, 96)),
        "low_v": Setting("[SOURce]:VOLTage:PROTection:LOW[:LEVel]", 0.0, _VOLTS),
        "low_s": Setting("[SOURce]:VOLTage:PROTection:LOW:DELay", 0.0, number(0, 2611)),
        "trips_low": Setting("[SOURce]:VOLTage:PROTection:LOW:STATe", False, switch),
        "watchdog": Setting("OUTPut:PROTection:WDOG[:STATe]", False, switch),
        "watchdog_s": Setting("OUTPut:PROTection:WDOG:DELay", 60, lambda text: round(number(1, 3600)(text))),
    }

    def power_up(self) -> None:
        super().power_up()
        self.state |= {"trips": 0, "tripped_low": False, "under_s": 0.0, "fetched_a": 0.0}
        self.message_arrives()

    def message_arrives(self) -> None:
        self.watchdog.feed()
        # A level that is queried in the message that sets it gives its old value.
        self._old_levels = {name: self.state[name] for name in LEVELS}

    def recall(self, name: str) -> object:
        return (
            f"{self.state[name]:+d}" if name == "watchdog_s" else self._old_levels.get(name, self.state[name])
        )

    def change(self, name: str, value: Any) -> None:
        state = self.state
        if name == "ceiling_v" and state["priority"] == "VOLT":
            raise ScpiError(*WRONG_PRIORITY)
        if name == "priority" and value != state[name]:
            state |= {each: setting.default for each, setting in self.SETTINGS.items()}
        state[name] = value

    def drive(self) -> None:
        state = self.state
        if not self._on:
            self.offer(None)
        elif state["priority"] == "CURR":  # nothing in this mode ends a discharge
            self.offer(steady(state["amps"], state["ceiling_v"] if state["amps"] > 0 else 0.0))
        else:
            limits = state["source_limit_a"], state["sink_limit_a"]
            self.offer(EmulatedSource(tuple(LimitedCurrent(amps, state["volts"]) for amps in limits)))

    def tick(self, seconds: float) -> float:
        state = self.state
        if self.watchdog.expires(seconds, state["watchdog_s"] if state["watchdog"] else None, self.pace):
            state["trips"] |= WATCHDOG
        if self._on and self.voltage_v > state["trip_v"]:
            state["trips"] |= OVERVOLTAGE
        watches_low = self._on and state["trips_low"]
        under = watches_low and self.voltage_v < state["low_v"]
        state["under_s"] = state["under_s"] + seconds if under else 0.0
        state["tripped_low"] |= under and state["under_s"] >= state["low_s"]
        self.drive()
        return min(self.watchdog.left_s, self.next_look_s(state["low_v"]) if watches_low else inf)

    @property
    def _on(self) -> bool:
        return bool(self.state["output"] and not self.state["trips"] and not self.state["tripped_low"])

    @command("OUTPut:PROTection:CLEar")
    def _clear_trips(self) -> None:
        self.state |= {"trips": 0, "tripped_low": False}  # the output comes back as it was

    @command("MEASure[:SCALar]:VOLTage[:DC]?")
    def _volts(self) -> float:
        self._amps()
        return self.read_voltage(self.voltage_v, 1e-5, 10)

    @command("MEASure[:SCALar]:CURRent[:DC]?")
    def _amps(self) -> float:
        amps = self.state["fetched_a"] = self.read_current(self.current_a, 1e-5, 20)
        return amps

    @command("FETCh[:SCALar]:CURRent[:DC]?")
    def _fetch(self) -> object:
        return self.state["fetched_a"]

    @command("STATus:QUEStionable1:CONDition?")
    def _questionable(self) -> str:
        return f"{self.state['trips']:+d}"

    @command("STATus:QUEStionable2:CONDition?")
    def _more_questionable(self) -> str:
        return f"{UNDERVOLTAGE * self.state['tripped_low']:+d}"

    @command("STATus:OPERation:CONDition?")
    def _operation(self) -> str:
        state = self.state
        held_v = state["ceiling_v" if state["priority"] == "CURR" else "volts"]
        regulation = CV if abs(self.voltage_v - held_v) < 1e-3 else CC
        return f"{regulation * self._on if state['output'] else PROGRAMMED_OFF:+d}"
