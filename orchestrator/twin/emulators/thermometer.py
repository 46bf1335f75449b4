"""The Keysight 34970A. Only the inputs that the rig file names have a probe; the others are open."""

from typing import Any

from orchestrator.twin.chamber import ROOM_DEGC
from orchestrator.twin.emulators.scpi import (
    CONFLICT,
    Scpi,
    ScpiError,
    channels,
    command,
    number,
    switch,
    word,
)

OVERLOAD = 9.9e37
STEP_K, NOISE = 0.001, 10  # the noise is in steps
# After *RST and after CONF: the junction is taken to be at 0 °C, and an open thermocouple is not looked for.
FRESH = {"sensor": None, "TEMP": "C", "TYPE": "FIX", "CHEC": False, "UPP": 0.0}
PARSERS = {
    "TEMP": word("C", "F", "K"),
    "TYPE": word("INTernal", "FIXed"),
    "CHEC": switch,
    "UPP": number(-1e15, 1e15),
}
TYPES = {"TC": word(*"BEJKNRST"), "THER": word("2252", "5000", "10000"), "RTD": word("85", "91")}
HEADERS = (
    "UNIT:{TEMPerature}",
    "[SENSe]:TEMPerature:TRANsducer:TCouple:RJUNction:{TYPE}",
    "[SENSe]:TEMPerature:TRANsducer:TCouple:{CHECk}",
    "CALCulate:LIMit:{UPPer}[:DATA]",
)


class Keysight34970A(Scpi):
    IDENTITY = "HEWLETT-PACKARD,34970A,{},13-2-2"
    RS232 = True

    def power_up(self) -> None:
        super().power_up()
        self.state["scan"] = []

    @property
    def has_thermometer(self) -> bool:
        return self.options.battery is not None

    def _input(self, channel: int) -> dict[str, Any]:
        settings: dict[str, Any] = self.state.setdefault(str(channel), dict(FRESH))
        return settings

    @command("CONFigure:TEMPerature")
    def _configure(self, probe: str, kind: str, listed: str) -> None:
        sensor = word("TCouple", "THERmistor", "RTD", "FRTD")(probe)
        configured = FRESH | {"sensor": f"{sensor},{TYPES[sensor.removeprefix('F')](kind)}"}
        self._scan(listed)
        self.state |= {str(channel): dict(configured) for channel in channels(listed)}

    @command("CONFigure?")
    def _configuration(self, listed: str) -> str:
        sensors = [self._input(channel)["sensor"] for channel in channels(listed)]
        return ",".join(f'"TEMP {each}"' if each else '"VOLT"' for each in sensors)

    @command(*HEADERS)
    def _set(self, key: str, text: str, listed: str) -> None:
        for channel in channels(listed):
            self._input(channel)[key] = PARSERS[key](text)

    @command(*(header + "?" for header in HEADERS))
    def _get(self, key: str, listed: str) -> str:
        return ",".join(self.show(self._input(channel)[key]) for channel in channels(listed))

    @command("ROUTe:SCAN")
    def _scan(self, listed: str) -> None:
        self.state["scan"] = sorted(set(channels(listed)))

    @command("READ?")
    def _read(self) -> str:
        if not self.state["scan"]:
            raise ScpiError(*CONFLICT)
        return ",".join(self.show(self._reading(channel)) for channel in self.state["scan"])

    def _reading(self, channel: int) -> float:
        settings, degc = self._input(channel), self._probe_degc(channel)
        if settings["sensor"] is None:
            return self.convert(0, 1e-6, 5)  # volts
        if settings["sensor"].startswith("TC"):
            if degc == OVERLOAD and settings["CHEC"]:
                return degc
            if abs(degc) == OVERLOAD:  # with no voltage across it, the input reads as its junction
                degc = self.convert(ROOM_DEGC, STEP_K, NOISE)
            degc -= ROOM_DEGC * (settings["TYPE"] == "FIX")
        elif abs(degc) == OVERLOAD:
            return degc
        return {"C": degc, "F": degc * 1.8 + 32, "K": degc + 273.15}[settings["TEMP"]]

    def _probe_degc(self, channel: int) -> float:
        battery, chamber = self.options.battery, self.options.chamber
        cell, faults = self.cell, self.world.faults
        if (self.name, str(channel)) in self.wiring.taps:
            degc = self.read_input(str(channel))
            return OVERLOAD if degc is None else degc
        if cell and chamber and channel == chamber.channel:
            return self.convert(cell.chamber.degc, STEP_K, NOISE)
        if cell and battery and channel == battery.channel and "thermistor_open" not in faults:
            return -OVERLOAD if "thermistor_short" in faults else self.read_thermometer(cell, STEP_K, NOISE)
        return OVERLOAD
