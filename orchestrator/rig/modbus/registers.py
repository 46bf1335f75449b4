"""A unit's registers by name and in SI units, read in as few requests as its map allows."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from orchestrator.rig.modbus.link import ModbusError, ModbusLink
from orchestrator.rig.modbus.options import Connection
from orchestrator.rig.modbus.profile import DEGREES, Register, Settings, Table

MOST_WORDS = 125


class Snapshot(NamedTuple):
    """Some registers as they were read."""

    registers: Mapping[str, Register]
    words: Mapping[str, Sequence[int]]

    def raw(self, name: str) -> float:
        return self.registers[name].decode(self.words[name])

    def label(self, name: str) -> str:
        """The name of its value, or "" for a value that has none."""
        raw = self.raw(name)
        return self.registers[name].names.get(int(raw), "") if math.isfinite(raw) else ""

    def value(self, name: str) -> float:
        register = self.registers[name]
        gain, offset = self._scaling(register)
        value = register.decode(self.words[name]) * gain + offset
        low, high = register.valid or (-9e37, 9e37)
        broken = register.invalid_if and self.raw(register.invalid_if)
        return math.nan if broken or not low <= value <= high else round(value * 1e9) / 1e9

    def holds(self, name: str, value: float) -> bool:
        register, wanted = self.registers[name], self._raw_for(name, value)
        if register.type != "float32":
            return math.isfinite(wanted) and self.raw(name) == round(wanted)
        # A controller rounds its set-point to the tenth of a degree that it displays.
        return math.isclose(self.raw(name), wanted, rel_tol=1e-6, abs_tol=0.051 if register.degrees else 0)

    def words_for(self, name: str, value: float) -> list[int]:
        try:
            return self.registers[name].encode(self._raw_for(name, value), self.words.get(name, [0])[0])
        except ValueError:
            raise ModbusError(f"{value:g} does not fit in its register `{name}`") from None

    def differences(self, settings: Settings) -> str:
        wrong = [name for name, value in settings.items() if not self.holds(name, value)]
        return ", ".join(f"{name} reads {self.value(name):g}, not {settings[name]:g}" for name in wrong)

    def _raw_for(self, name: str, value: float) -> float:
        gain, offset = self._scaling(self.registers[name])
        return (value - offset) / gain

    def _scaling(self, register: Register) -> tuple[float, float]:
        gain, offset = register.scale, register.offset
        if register.decimals:
            if (decimals := self.raw(register.decimals)) not in range(5):
                raise ModbusError(f"`{register.decimals}` reads {decimals:g}, which is no number of decimals")
            gain /= 10**decimals
        if register.degrees:
            if not (unit := self.label(register.degrees)):
                raise ModbusError(
                    f"`{register.degrees}` reads {self.raw(register.degrees):g}, an unknown unit"
                )
            per_kelvin, zero = DEGREES[unit]
            gain, offset = gain / per_kelvin, (offset - zero) / per_kelvin
        return gain, offset


@dataclass
class _Block:
    table: Table
    start: int
    end: int
    places: dict[str, slice]  # of each register among its words


class Unit:
    """Its methods raise LinkError."""

    def __init__(self, link: ModbusLink, connection: Connection, registers: Mapping[str, Register]) -> None:
        self._link, self._id, self.timeout_s = link, connection.unit, connection.timeout
        self._registers = registers
        self._plans: dict[frozenset[str], list[_Block]] = {}

    def identification(self) -> list[str]:
        return self._link.identification(self._id, self.timeout_s)

    def read(self, names: Iterable[str]) -> Snapshot:
        wanted = frozenset(names)
        if wanted not in self._plans:
            self._plans[wanted] = _plan(self._registers, wanted)
        words = {}
        for block in self._plans[wanted]:
            got = self._link.read(self._id, block.table, block.start, block.end - block.start, self.timeout_s)
            for name, place in block.places.items():
                words[name] = got[place]
        return Snapshot(self._registers, words)

    def write(self, name: str, value: float, timeout_s: float | None = None) -> None:
        """Reads first only if it must: to learn the scaling, or to keep the other bits of a word."""
        register = self._registers[name]
        known = self.read([name] if register.needs or register.bit is not None else [])
        words = known.words_for(name, value)
        self._link.write(self._id, register.table, register.address, words, timeout_s or self.timeout_s)

    def hold(self, settings: Settings) -> None:
        """Writes those that differ and reads them back. Sparing the rest spares a controller's EEPROM."""
        before = self.read(settings)
        if wrong := [name for name, value in settings.items() if not before.holds(name, value)]:
            for name in wrong:
                self.write(name, settings[name])
            if differences := self.read(settings).differences(settings):
                raise ModbusError(f"it did not hold a setting: {differences}")

    def close(self) -> None:
        self._link.close()


def _plan(registers: Mapping[str, Register], wanted: frozenset[str]) -> list[_Block]:
    """A block never spans an address that the map lacks, since a device may refuse to read that."""
    names = wanted.union(*(registers[name].needs for name in wanted))
    mapped = {(each.table, each.address + word) for each in registers.values() for word in range(each.width)}
    blocks: list[_Block] = []
    for name in sorted(names, key=lambda name: (registers[name].table, registers[name].address)):
        register, last = registers[name], blocks[-1] if blocks else None
        end = register.address + register.width
        if (
            last
            and last.table == register.table
            and end - last.start <= MOST_WORDS
            and all((last.table, between) in mapped for between in range(last.end, register.address))
        ):
            last.end = max(last.end, end)
        else:
            blocks.append(last := _Block(register.table, register.address, end, {}))
        last.places[name] = slice(register.address - last.start, end - last.start)
    return blocks
