"""The Riden RD6006 and RD6018 supplies. They have no watchdog, and hold their output for ever."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import ClassVar

from orchestrator.twin.emulators.charger import Charger
from orchestrator.twin.emulators.modbus import ILLEGAL_ADDRESS, ILLEGAL_VALUE, EmulatedUnit, ExceptionReply

MODEL, SERIAL_LOW, FIRMWARE = 0, 2, 3
SET_VOLTS, SET_AMPS, VOLTS, AMPS = 8, 9, 10, 11
PROTECTION, CONSTANT_CURRENT, OUTPUT = 16, 17, 18
BATTERY_MODE, BATTERY_VOLTS, PROBE_SIGN, PROBE_DEGC = 32, 33, 34, 35
BOOT_POWER, TRIP_VOLTS, TRIP_AMPS = 68, 82, 83
REGISTERS = 120
COUNT_V, MAX_V = 0.01, 60.0
OPEN_PROBE_DEGC = -99


class RD6006(EmulatedUnit):
    """The battery is on its battery terminal. Its settings outlast a power cycle."""

    POWERS_BATTERY = True
    ID: ClassVar[int] = 60062
    COUNT_A: ClassVar[float] = 0.001
    MAX_A: ClassVar[float] = 6.0

    @cached_property
    def _charger(self) -> Charger:
        return Charger(self.flaws, self.world, self.MAX_A)

    @cached_property
    def _highest(self) -> dict[int, int]:
        """By each address that can be written."""
        volts, amps = round(MAX_V / COUNT_V), round(self.MAX_A / self.COUNT_A)
        trips = {TRIP_VOLTS: round(volts * 1.04), TRIP_AMPS: round(amps * 1.04)}
        return {SET_VOLTS: volts, SET_AMPS: amps, OUTPUT: 1, BOOT_POWER: 1} | trips

    def __getitem__(self, address: int) -> int:
        return int(self.state[str(address)])

    def power_up(self) -> None:
        shipped = {SET_VOLTS: 500, SET_AMPS: 100, BOOT_POWER: 0}
        shipped |= {at: self._highest[at] for at in (TRIP_VOLTS, TRIP_AMPS)}
        self.state = {str(at): word for at, word in shipped.items()} | self.state
        self.state |= {str(OUTPUT): self[BOOT_POWER], str(PROTECTION): 0}

    def read(self, table: str, addresses: range) -> list[int]:
        if addresses[-1] >= REGISTERS:
            raise ExceptionReply(ILLEGAL_ADDRESS)
        settings = self.registers(table)
        return [
            settings[at] if at in settings else min(max(self._measure(at), 0), 0xFFFF) for at in addresses
        ]

    def registers(self, table: str) -> Mapping[int, int]:
        return {MODEL: self.ID, SERIAL_LOW: 1, FIRMWARE: 136} | {
            int(at): word for at, word in self.state.items()
        }

    def write(self, table: str, address: int, words: Sequence[int], single: bool) -> None:
        written = dict(enumerate(words, address))
        if not written.keys() <= self._highest.keys():
            raise ExceptionReply(ILLEGAL_ADDRESS)
        if any(word > self._highest[at] for at, word in written.items()):
            raise ExceptionReply(ILLEGAL_VALUE)
        self.state |= {str(at): word for at, word in written.items()}
        if written.get(OUTPUT):
            self.state[str(PROTECTION)] = 0

    def drive(self) -> None:
        amps, volts = self[SET_AMPS] * self.COUNT_A, self[SET_VOLTS] * COUNT_V
        self.offer(self._charger.output(bool(self[OUTPUT]), amps, volts))

    def tick(self, seconds: float) -> float:
        over_v = self._terminal_v > self[TRIP_VOLTS] * COUNT_V
        if self[OUTPUT] and (over_v or self.current_a > self[TRIP_AMPS] * self.COUNT_A):
            self.state |= {str(OUTPUT): 0, str(PROTECTION): 1 if over_v else 2}
        self.drive()
        return self._charger.next_look_s

    @property
    def _terminal_v(self) -> float:
        return self.voltage_v + self.current_a * self._charger.lead_ohm

    def _measure(self, address: int) -> int:
        if address == BATTERY_VOLTS or (address == VOLTS and self[OUTPUT]):
            return round(self.read_voltage(self._terminal_v, COUNT_V, 0.1) / COUNT_V)
        if address == AMPS and self[OUTPUT]:
            return round(self.read_current(self.current_a, self.COUNT_A, 0.1) / self.COUNT_A)
        if address == CONSTANT_CURRENT:
            return bool(self[OUTPUT]) and self._terminal_v < (self[SET_VOLTS] - 0.5) * COUNT_V
        if address == BATTERY_MODE:
            return self.voltage_v > 1.0
        broken = self.world.faults & {"thermistor_open", "thermistor_short"}
        if address == PROBE_SIGN:
            return bool(broken or (self.cell and self.cell.degc < 0))
        if address == PROBE_DEGC:
            return abs(OPEN_PROBE_DEGC if broken else round(self.read_thermometer(self.cell, 1, 0)))
        return 0


class RD6018(RD6006):
    ID, COUNT_A, MAX_A = 60181, 0.01, 18.0
