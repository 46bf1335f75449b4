"""The EA Elektro-Automatik PSB 10000, which sources and sinks, over SCPI."""

from functools import cached_property
from typing import Any, ClassVar

from orchestrator.twin.emulators.scpi import (
    CONFLICT,
    UNDEFINED_HEADER,
    Scpi,
    ScpiError,
    Setting,
    command,
    number,
    switch,
    word,
)
from orchestrator.twin.emulators.timers import SilenceTimer
from orchestrator.twin.emulators.wiring import EmulatedSource, LimitedCurrent

RATING = {"V": 80.0, "A": 60.0, "W": 1500.0}
STEPS = 26214  # of a set value or a reading, over the rating
IDLE_SOCKET_S = 5.0
OVP, OCP, OVD, UVD, REMOTE, OUTPUT_ON = 1, 2, 16, 32, 1024, 2048  # STAT:QUES:COND?
WATCHDOG, CV, CC, SINKING = 128, 256, 512, 4096  # STAT:OPER:COND?
STORED = ("after_remote", "monitor_s", "monitor")  # these outlast a power cycle
_ACTION = word("NONE", "SIGNAL", "WARNING", "ALARM")
# By setting: its header, its unit, and its highest value as a share of the rating.
LEVELS = {
    "volts": ("[SOURce]:VOLTage", "V", 1.02),
    "source amps": ("[SOURce]:CURRent", "A", 1.02),
    "source watts": ("[SOURce]:POWer", "W", 1.02),
    "sink amps": ("SINK:CURRent", "A", 1.02),
    "sink watts": ("SINK:POWer", "W", 1.02),
    "trip_v": ("[SOURce]:VOLTage:PROTection[:LEVel]", "V", 1.1),
    "source trip_a": ("[SOURce]:CURRent:PROTection[:LEVel]", "A", 1.1),
    "sink trip_a": ("SINK:CURRent:PROTection[:LEVel]", "A", 1.1),
    "UVD": ("SYSTem:CONFig:UVD", "V", 1.02),
    "OVD": ("SYSTem:CONFig:OVD", "V", 1.02),
}


class EaPsb(Scpi):
    """Its power limits start at zero, so they must be set."""

    POWERS_BATTERY = True
    IDENTITY = "EA Elektro-Automatik GmbH&Co.KG, PSB 10080-60, {}, V3.06"
    NO_ERROR, QUEUE_DEPTH, SPARE_NOISE = '0,"No error"', 5, 0.5
    SETTINGS: ClassVar = {
        **{
            name: Setting(header, most * RATING[unit] * ("trip" in name), number(0, most * RATING[unit]))
            for name, (header, unit, most) in LEVELS.items()
        },
        "UVD action": Setting("SYSTem:CONFig:UVD:ACTion", "NONE", _ACTION),
        "OVD action": Setting("SYSTem:CONFig:OVD:ACTion", "NONE", _ACTION),
        "mode": Setting("SYSTem:CONFig:MODE", "UIP", word("UIP")),
        "output": Setting("OUTPut[:STATe]", False, switch),
        "after_remote": Setting("POWer:STAGe:AFTer:REMote", "OFF", word("OFF", "AUTO")),
        "monitor_s": Setting(
            "SYSTem:COMMunicate:MONitoring:TIMeout", 5, lambda text: int(number(1, 36000)(text))
        ),
        "monitor": Setting("SYSTem:COMMunicate:MONitoring:ACTion", False, switch),
    }

    @cached_property
    def _idle_socket(self) -> SilenceTimer:
        return SilenceTimer()

    def power_up(self) -> None:
        stored = {name: self.state[name] for name in (*STORED, "stored_writes") if name in self.state}
        super().power_up()
        self.state |= {"remote": False, "expired": False, "alarms": 0, "stored_writes": 0} | stored

    def message_arrives(self) -> None:
        self.watchdog.feed()
        self._idle_socket.feed()

    def change(self, name: str, value: Any) -> None:
        state = self.state
        if not state["remote"]:
            raise ScpiError(*CONFLICT)
        if name in LEVELS:
            step = RATING[LEVELS[name][1]] / STEPS
            value = round(value / step) * step
        if name in (*LEVELS, "output") and value != state[name]:
            self.read_back.changed(name, state[name], self.world.now_s)
        state["stored_writes"] += name in STORED
        state[name] = value
        if name == "output" and value:
            state["expired"] = False

    def recall(self, name: str) -> object:
        value = self.read_back.shown(name, self.state[name], self.world.now_s, self.pace)
        if name in LEVELS:
            return _with_unit(value, LEVELS[name][1])
        return ("ON" if value else "OFF") if isinstance(value, bool) else value

    def drive(self) -> None:
        volts = self.state["volts"]
        flows = LimitedCurrent(self._most_a("source"), volts), LimitedCurrent(-self._most_a("sink"), volts)
        self.offer(EmulatedSource(flows) if self.state["output"] else None)

    def tick(self, seconds: float) -> float:
        state = self.state
        monitoring = state["remote"] and state["monitor"]
        if self.watchdog.expires(seconds, state["monitor_s"] if monitoring else None, self.pace):
            state["expired"] = True
            self._leave_remote()
        if self._idle_socket.expires(seconds, None if self.on_serial else IDLE_SOCKET_S, self.pace):
            self.hang_up()
        if state["output"] and (alarms := self._alarm_causes()):
            state |= {"output": False, "alarms": state["alarms"] | alarms}
        self.drive()
        return self.watchdog.left_s

    def _most_a(self, side: str) -> float:
        return float(min(self.state[f"{side} amps"], self.state[f"{side} watts"] / max(self.voltage_v, 1e-3)))

    def _alarm_causes(self) -> int:
        """The voltage events act only while it sources."""
        state, volts, amps = self.state, self.voltage_v, self.current_a
        causes = {
            OVP: volts > state["trip_v"],
            OCP: amps > state["source trip_a"] or -amps > state["sink trip_a"],
            OVD: amps > 0 and state["OVD action"] == "ALARM" and volts > state["OVD"],
            UVD: amps > 0 and state["UVD action"] == "ALARM" and volts < state["UVD"],
        }
        return sum(bit for bit, holds in causes.items() if holds)

    def _leave_remote(self) -> None:
        self.state["remote"] = False
        if self.state["after_remote"] == "OFF":
            self.state["output"] = False

    @command("SYSTem:LOCK")
    def _lock(self, on: str) -> None:
        if switch(on):
            self.state["remote"] = True
        else:
            self._leave_remote()

    @command("SYSTem:LOCK:OWNer?")
    def _owner(self) -> str:
        return "REMOTE" if self.state["remote"] else "NONE"

    @command("*RST")
    def _reset(self) -> None:
        self.state |= {"remote": True, "output": False, "alarms": 0}

    @command("*OPC?")
    def _complete(self) -> int:
        raise ScpiError(*UNDEFINED_HEADER)

    @command("SYSTem:ERRor[:NEXT]?")
    def _error(self) -> str:
        self.state["alarms"] &= self._alarm_causes()  # this query acknowledges them
        return super()._error()

    @command("SYSTem:NOMinal:{VOLTage|CURRent|POWer}?")
    def _nominal(self, quantity: str) -> str:
        unit = {"VOLT": "V", "CURR": "A", "POW": "W"}[quantity]
        return _with_unit(RATING[unit], unit)

    @command("MEASure[:SCALar]:VOLTage[:DC]?")
    def _volts(self) -> str:
        return _with_unit(self.read_voltage(self.voltage_v, RATING["V"] / STEPS), "V")

    @command("MEASure[:SCALar]:CURRent[:DC]?")
    def _amps(self) -> str:
        return _with_unit(self.read_current(self.current_a, RATING["A"] / STEPS), "A")

    @command("MEASure[:SCALar]:ARRay?")
    def _array(self) -> str:
        return f"{self._volts()}, {self._amps()}, {_with_unit(self.voltage_v * self.current_a, 'W')}"

    @command("STATus:QUEStionable:CONDition?")
    def _questionable(self) -> int:
        return int(self.state["alarms"] | REMOTE * self.state["remote"] | OUTPUT_ON * self.state["output"])

    @command("STATus:OPERation:CONDition?")
    def _operation(self) -> int:
        regulation = CV if abs(self.voltage_v - self.state["volts"]) < 1e-3 else CC
        running = (regulation | SINKING * (self.current_a < 0)) * self.state["output"]
        return int(running | WATCHDOG * self.state["expired"])


def _with_unit(value: float, unit: str) -> str:
    return f"{value:.{0 if unit == 'W' else 2}f}{unit}"
