"""Watlow and Eurotherm chamber controllers. Each is found with its chamber switched off."""

from collections.abc import Mapping, Sequence
from math import inf, isfinite
from typing import ClassVar

from orchestrator.twin.chamber import FLAT_OUT_DEGC, ROOM_DEGC
from orchestrator.twin.emulators.modbus import (
    ILLEGAL_ADDRESS,
    ILLEGAL_VALUE,
    EmulatedUnit,
    ExceptionReply,
    float_words,
    signed,
    words_float,
)

CELSIUS, FAHRENHEIT, KELVIN = (1.0, 0.0), (1.8, 32.0), (1.0, 273.15)  # gain and offset from °C
LOWEST_DEGC, HIGHEST_DEGC = -50.0, 150.0


class Controller(EmulatedUnit):
    """Its settings are kept by address, with temperatures in °C whatever the link shows."""

    SETTINGS: ClassVar[Mapping[int, float]]  # at power-up
    CHOICES: ClassVar[Mapping[int, Sequence[int]]]  # of those that are not temperatures

    def power_up(self) -> None:
        self.state = {str(address): value for address, value in self.SETTINGS.items()}

    def __getitem__(self, address: int) -> float:
        value: float = self.state[str(address)]
        return value

    @property
    def degrees(self) -> tuple[float, float]:
        raise NotImplementedError

    @property
    def air_degc(self) -> float:
        return self.convert(self.wiring.chambers[self.name].degc, 0.01, 2)

    def shown(self, degc: float) -> float:
        return degc * self.degrees[0] + self.degrees[1]

    def taken(self, address: int, value: float) -> float:
        """What a written value is kept as. Raises ExceptionReply."""
        if address not in self.SETTINGS:
            raise ExceptionReply(ILLEGAL_ADDRESS)
        if address not in self.CHOICES:
            value = (value - self.degrees[1]) / self.degrees[0]
        if not (value in self.CHOICES[address] if address in self.CHOICES else self.fits(value)):
            raise ExceptionReply(ILLEGAL_VALUE)
        return value

    def fits(self, degc: float) -> bool:
        return LOWEST_DEGC - 0.01 <= degc <= HIGHEST_DEGC + 0.01

    def keep(self, written: Mapping[int, float]) -> None:
        self.state |= {str(address): self.taken(address, value) for address, value in written.items()}


class WatlowF4(Controller):
    """Event 1 is the chamber's power switch."""

    SETTINGS: ClassVar = {300: ROOM_DEGC, 602: LOWEST_DEGC, 603: HIGHEST_DEGC, 606: 1, 901: 1, 25: 0, 1217: 0}
    SETTINGS |= dict.fromkeys(range(2000, 2080, 10), 0)
    CHOICES: ClassVar = {606: range(4), 25: [0]} | dict.fromkeys(
        (901, 1217, *range(2000, 2080, 10)), range(2)
    )

    @property
    def degrees(self) -> tuple[float, float]:
        return CELSIUS if self[901] else FAHRENHEIT

    def fits(self, degc: float) -> bool:
        return degc <= HIGHEST_DEGC + 0.01  # a set-point under the low limit switches the loop off

    def registers(self, table: str) -> Mapping[int, int]:
        degc = {100: self.air_degc} | {at: self[at] for at in (300, 602, 603)}
        words = {at: round(self.shown(value) * 10 ** self[606]) for at, value in degc.items()}
        return words | {101: 0, 200: 0} | {at: int(self[at]) for at in self.CHOICES}

    def write(self, table: str, address: int, words: Sequence[int], single: bool) -> None:
        scale = 10 ** self[606]
        self.keep(
            {at: signed(w) / (1 if at in self.CHOICES else scale) for at, w in enumerate(words, address)}
        )

    def drive(self) -> None:
        self.wiring.heat(self.name, self[300] if self[2000] and self[300] >= self[602] else None)


class WatlowF4T(Controller):
    """Data map 1, in °F. Event 1 is the chamber's power switch."""

    OFF, ON, AUTO = 62, 63, 10
    EVENTS = (16594, 16596, 16598, 16600, 16822, 16824, 16826, 16828)
    UNITS = (6730, 14080, 1328)  # of the TCP link, the serial link and the display
    SETTINGS: ClassVar = {2782: ROOM_DEGC, 2774: LOWEST_DEGC, 2776: HIGHEST_DEGC, 2730: AUTO, 16566: 61}
    SETTINGS |= dict.fromkeys(EVENTS, OFF) | dict.fromkeys(UNITS, 30)
    CHOICES: ClassVar = {2730: (OFF, AUTO, 54), 16566: (61, 148)}
    CHOICES |= dict.fromkeys(EVENTS, (OFF, ON)) | dict.fromkeys(UNITS, (15, 30))

    @property
    def degrees(self) -> tuple[float, float]:
        return CELSIUS if self[14080 if self.on_serial else 6730] == 15 else FAHRENHEIT

    def registers(self, table: str) -> Mapping[int, int]:
        degc = dict.fromkeys((27586, 2820), self.air_degc) | {at: self[at] for at in (2782, 2774, 2776)}
        words = {16568: self.OFF} | {at: int(self[at]) for at in self.CHOICES}
        for at, value in (degc | {2810: self[2782]}).items():
            words[at + 1], words[at] = float_words(self.shown(value))
        return words

    def write(self, table: str, address: int, words: Sequence[int], single: bool) -> None:
        if len(words) != (1 if address in self.CHOICES else 2):
            raise ExceptionReply(ILLEGAL_ADDRESS)
        self.keep({address: words[0] if len(words) == 1 else words_float(words[1], words[0])})

    def drive(self) -> None:
        self.wiring.heat(self.name, self[2782] if (self[16594], self[2730]) == (self.ON, self.AUTO) else None)


class Eurotherm2400(Controller):
    """`state["eeprom_writes"]` counts the changes to a stored set-point."""

    FLOATS = 32768  # each parameter again, as a float at twice its address above this
    REMOTE = 485
    has_remote_input = True  # without one, 276 is not configured
    SETTINGS: ClassVar = {
        24: ROOM_DEGC,
        25: ROOM_DEGC,
        REMOTE: ROOM_DEGC,
        3: 0,
        199: 0,
        273: 1,
        276: 0,
        516: 0,
        525: 1,
        12550: 0,
    }
    CHOICES: ClassVar = {3: range(101), 199: range(3), 516: range(3), 525: range(3)} | dict.fromkeys(
        (273, 276, 12550), range(2)
    )

    def power_up(self) -> None:
        super().power_up()
        self.state["eeprom_writes"] = 0

    @property
    def degrees(self) -> tuple[float, float]:
        return (CELSIUS, FAHRENHEIT, KELVIN)[int(self[516])]

    @property
    def working_degc(self) -> float:
        return self[self.REMOTE] if self[276] else self[24]

    def parameters(self) -> dict[int, float]:
        degc = {1: self.air_degc, 2: self[24], 5: self.working_degc} | {
            at: self[at] for at in (24, 25, self.REMOTE)
        }
        plain = {at: self[at] for at in self.CHOICES} | {75: self[273] * 16}
        return {at: self.shown(value) for at, value in degc.items()} | plain

    def read(self, table: str, addresses: range) -> list[int]:
        words = {}
        for at, value in self.parameters().items():
            words[at] = round(value * self._scale(at)) & 0xFFFF
            words[self.FLOATS + 2 * at], words[self.FLOATS + 2 * at + 1] = float_words(value)
        if not self.has_remote_input:
            words[276] = 0x8000
        return [words[at] if at in words else self.random.getrandbits(16) for at in addresses]

    def write(self, table: str, address: int, words: Sequence[int], single: bool) -> None:
        if address == 276 and not self.has_remote_input:
            raise ExceptionReply(ILLEGAL_ADDRESS)
        if address < self.FLOATS:
            written = {at: signed(word) / self._scale(at) for at, word in enumerate(words, address)}
        elif address % 2 or len(words) % 2:
            raise ExceptionReply(ILLEGAL_ADDRESS)
        else:
            values = map(words_float, words[::2], words[1::2])
            written = dict(enumerate(values, (address - self.FLOATS) // 2))
        # The target is the first stored set-point. Function 16 passes over what it cannot write.
        written = {24 if at == 2 else at: value for at, value in written.items() if isfinite(value)}
        before = self[24], self[25], self[273]
        self.keep({at: value for at, value in written.items() if single or at in self.SETTINGS})
        self.state["eeprom_writes"] += (self[24] != before[0]) + (self[25] != before[1])
        if self[273] and not before[2]:  # manual mode takes over the output as it was
            self.state["3"] = self._output
        if self.REMOTE in written:
            self.state["remote_s"] = self.world.now_s

    def drive(self) -> None:
        manual_degc = ROOM_DEGC + self[3] / 100 * (FLAT_OUT_DEGC - ROOM_DEGC) if self[3] else None
        self.wiring.heat(self.name, None if self[199] else manual_degc if self[273] else self.working_degc)

    @property
    def _output(self) -> int:
        return max(round((self.working_degc - ROOM_DEGC) / (FLAT_OUT_DEGC - ROOM_DEGC) * 100), 0)

    def _scale(self, address: int) -> float:
        scaled = address in (1, 2, 3, 4, 5, 24, 25, self.REMOTE) and not self[12550]
        return float(10 ** self[525]) if scaled else 1.0


class Eurotherm3200(Eurotherm2400):
    """A remote set-point that is not written again in time gives way to the stored one."""

    REMOTE, REFRESH_S = 26, 5.0
    SETTINGS: ClassVar = {at: value for at, value in Eurotherm2400.SETTINGS.items() if at != 485} | {
        REMOTE: ROOM_DEGC
    }

    @property
    def working_degc(self) -> float:
        return self[24] if self._remote_failed else super().working_degc

    def parameters(self) -> dict[int, float]:
        return super().parameters() | {
            4: self[3] if self[273] else self._output,
            75: self._remote_failed << 14,
        }

    def tick(self, seconds: float) -> float:
        self.drive()
        return 1.0 if self[276] and not self._remote_failed else inf

    @property
    def _remote_failed(self) -> bool:
        return bool(self[276]) and self.world.now_s > self.state.get("remote_s", -inf) + self.REFRESH_S
