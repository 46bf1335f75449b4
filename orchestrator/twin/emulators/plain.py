"""The instruments that do not speak SCPI: the Hameg HM8143 and the Agilent E5270B."""

import re
from collections.abc import Callable, Mapping
from math import inf
from typing import Any, ClassVar

from orchestrator.twin.emulators.ports import Response
from orchestrator.twin.emulators.visa import EmulatedInstrument
from orchestrator.twin.emulators.wiring import EmulatedSource, LimitedCurrent, voltage_source

NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d{1,2})?)"


class Plain(EmulatedInstrument):
    POWERS_BATTERY = True
    COMMANDS: ClassVar[Mapping[str, Callable[..., str | None]]]  # by regular expression, in capitals
    COMMANDS_END: ClassVar[bytes]
    REPLIES_END: ClassVar[bytes]

    def answer(self, heard: bytes) -> Response:
        used = heard.find(self.COMMANDS_END) + 1
        if not used or self.deaf:
            return Response(used)
        replies = [self._obey(part.strip()) for part in heard[:used].decode("latin-1").upper().split(";")]
        return self.reply(used, ",".join(filter(None, replies)).encode(), self.REPLIES_END)

    def unknown(self) -> None:
        """Called for a command that the instrument does not have."""

    def _obey(self, text: str) -> str | None:
        for pattern, method in self.COMMANDS.items():
            if found := re.fullmatch(pattern, text):
                reply = method(self, *found.groups())
                self.drive()
                return reply
        if text:
            self.unknown()
        return None


class HM8143(Plain):
    """It has no error queue, and silently drops what it cannot do."""

    COMMANDS_END = REPLIES_END = b"\r"
    RS232, SPARE_NOISE = True, 0.4

    def power_up(self) -> None:
        self.state = dict.fromkeys(("U1", "U2", "I1", "I2"), 0.0) | {
            "on": False,
            "fuse": False,
            "remote": "1",
        }

    @property
    def wired(self) -> str:
        return str(self.options.channel or 1)

    def drive(self) -> None:
        state = self.state
        self.offer(voltage_source(state[f"U{self.wired}"], state[f"I{self.wired}"]) if state["on"] else None)

    def tick(self, seconds: float) -> float:
        if self.state["fuse"] and self._mode(self.wired) == "CC":
            self.state["on"] = False
            self.drive()
        return inf

    def _terminals(self, channel: str) -> tuple[float, float]:
        on_battery = channel == self.wired and self.cell
        return (
            (self.voltage_v, self.current_a)
            if on_battery
            else (self.state[f"U{channel}"] * self.state["on"], 0.0)
        )

    def _mode(self, channel: str) -> str:
        return "CC" if abs(self._terminals(channel)[1]) > 0.999 * self.state[f"I{channel}"] else "CV"

    def _set(self, quantity: str, channel: str, text: str) -> None:
        if float(text) <= (30 if quantity == "U" else 2):
            self.state[quantity + channel] = round(float(text), 2 if quantity == "U" else 3)

    def _volts(self, channel: str) -> str:
        return f"U{channel}:{abs(self.read_voltage(self._terminals(channel)[0], 0.01, 0.1)):05.2f}V"

    def _amps(self, channel: str) -> str:
        if not self.state["on"]:
            return f"I{channel}: 0.000A"
        return f"I{channel}={self.read_current(self._terminals(channel)[1], 0.001, 0.3):+.3f}A"

    def _status(self) -> str:
        modes = f"OP1 {self._mode('1')}1 {self._mode('2')}2" if self.state["on"] else "OP0 --- ---"
        return f"{modes} RM{self.state['remote']}"

    COMMANDS: ClassVar = {
        r"(?:\*IDN|ID)\?": lambda self: f"HAMEG Instruments,HM8143,2.45,{self.serial}",
        r"S([UI])([12]):(\d+\.?\d*)": _set,
        r"RU([12])": lambda self, n: f"U{n}:{self.state['U' + n]:05.2f}V",
        r"RI([12])": lambda self, n: f"I{n}: {self.state['I' + n]:.3f}A",
        r"MU([12])": _volts,
        r"MI([12])": _amps,
        r"STA\??": _status,
        r"OP([01])": lambda self, on: self.state.update(on=on == "1"),
        r"([SC])F": lambda self, letter: self.state.update(fuse=letter == "S"),
        r"RM([01])": lambda self, remote: self.state.update(remote=remote),
        r"MX[01]": lambda self: None,
        r"CLR": lambda self: self.power_up(),
    }


class E5270B(Plain):
    """Every slot holds an E5281B. With a `return_channel`, current flows only while both are connected."""

    COMMANDS_END, REPLIES_END = b"\n", b"\r\n"
    ERRORS: ClassVar = {
        100: "Undefined GPIB command.",
        120: "Incorrect parameter value.",
        200: "Channel output switch must be ON.",
    }

    def power_up(self) -> None:
        # A connected channel holds what it forces ("V" or "I"), the level and the compliance.
        self.state = {"channels": {}, "format": 1, "errors": []}

    def unknown(self) -> None:
        self._fail(100)

    def drive(self) -> None:
        source = None
        if forced := self._circuit():
            quantity, level, compliance = forced
            if quantity == "V":
                source = voltage_source(level - self._return_v, abs(compliance))
            else:  # a battery above the compliance is pulled down to it
                limit_v = compliance - self._return_v
                pull = (LimitedCurrent(-0.1, limit_v),) if level >= 0 else ()
                source = EmulatedSource(
                    (LimitedCurrent(level, limit_v), *pull),
                    idle=not level and self.voltage_v < limit_v - 1e-3,
                )
        self.offer(source)

    @property
    def _return_v(self) -> float:
        quantity, level, _ = self.state["channels"].get(str(self.options.return_channel), ("V", 0.0, 0.0))
        return float(level) if quantity == "V" else 0.0

    def _circuit(self) -> list[Any] | None:
        channels, back = self.state["channels"], self.options.return_channel
        forced: list[Any] | None = channels.get(str(self.options.channel or 1))
        return forced if back is None or str(back) in channels else None

    def _fail(self, code: int) -> None:
        self.state["errors"] = [*self.state["errors"], code][:4]

    def _switch(self, letter: str, listed: str) -> None:
        for channel in re.findall(r"\d", listed) or "12345678":
            if letter == "N":
                self.state["channels"].setdefault(channel, ["V", 0.0, 1e-4])
            else:
                self.state["channels"].pop(channel, None)

    def _force(self, quantity: str, channel: str, text: str, limit: str, manual: str | None) -> None:
        level, compliance = float(text), float(limit)
        volts, amps = map(abs, (level, compliance) if quantity == "V" else (compliance, level))
        if channel not in self.state["channels"]:
            self._fail(200)
        elif volts > 100 or amps > (0.1 if volts <= 20 else 0.02) or not compliance:
            self._fail(120)
        else:  # unless its polarity is manual, the compliance takes the sign of the output
            signed = compliance if manual == "1" else abs(compliance) * (-1 if level < 0 else 1)
            self.state["channels"][channel] = [quantity, level, signed]

    def _read(self, quantity: str, channel: str) -> str | None:
        if channel not in self.state["channels"]:
            self._fail(200)
            return None
        forces, level, compliance = self.state["channels"][channel]
        true = {"V": level if forces == "V" else 0.0, "I": 0.0}
        if self._circuit() and int(channel) == (self.options.channel or 1):
            true = {"V": self.voltage_v + self._return_v, "I": self.current_a}
        elif int(channel) == self.options.return_channel:
            true["I"] = -self.current_a
        limited = abs(true[forces] - level) > (1e-3 if forces == "V" else 1e-6) and bool(compliance)
        step, letter = 2e-5 if quantity == "V" else 1e-7, chr(64 + int(channel))
        meter = self.read_voltage if quantity == "V" else self.read_current
        on_battery = int(channel) == (self.options.channel or 1)
        value = meter(true[quantity], step, 2) if on_battery else self.convert(true[quantity], step, 2)
        if self.state["format"] == 21:
            return f"{8 * limited:03d}{letter}{quantity}{_engineering(value, 13)}"
        return f"{'C' if limited else 'N'}{letter}{quantity}{_engineering(value, 12)}"

    def _errors(self) -> str:
        codes, self.state["errors"] = self.state["errors"], []
        return ",".join(map(str, [*codes, 0, 0, 0, 0][:4]))

    COMMANDS: ClassVar = {
        r"\*IDN\?": lambda self: f"Agilent Technologies,E5270B,{self.serial},B.01.08",
        r"\*RST": lambda self: self.power_up(),
        r"\*OPC\?": lambda self: "1",
        r"UNT\?": lambda self: ";".join(["E5281B,0"] * 8),
        r"FMT\s*(1|21)(?:,\s*0)?": lambda self, code: self.state.update(format=int(code)),
        r"C([NL])((?:\s*[1-8](?:,\s*[1-8])*)?)": _switch,
        rf"D([VI])\s*([1-8]),\s*\d+,{NUMBER},{NUMBER}(?:,\s*([01]))?": _force,
        r"T([VI])\s*([1-8])(?:,\s*-?\d+)?": _read,
        r"ERR\?": _errors,
        r"EMG\?\s*(\d{1,4})": lambda self, code: self.ERRORS.get(int(code), "No error."),
    }


def _engineering(value: float, width: int) -> str:
    """Such as +3.795850E+00 or -50.00000E-03."""
    exponent = int(f"{value:E}".partition("E")[2]) // 3 * 3
    return f"{value / 10.0**exponent:+.{width}f}"[: width - 4] + f"E{exponent:+03d}"
