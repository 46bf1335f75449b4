"""A unit's registers by name and in SI units, read in as few requests as its map allows."""

import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from typing import NamedTuple, Self

from orchestrator.rig.modbus.errors import ModbusError, NotHeld, Unanswered
from orchestrator.rig.modbus.link import ModbusLink
from orchestrator.rig.modbus.options import Connection
from orchestrator.rig.modbus.profile import DEGREES, Register, RegisterMap, Settings, Table
from orchestrator.rig.readback import read_back_s
from orchestrator.rig.retry import TRIES, attempts

MOST_WORDS = 125


class Level(float):
    """A setting that the device may round, so that it reads back only within a tolerance."""

    tolerance: float

    def __new__(cls, value: float, tolerance: float) -> Self:
        level = super().__new__(cls, value)
        level.tolerance = tolerance
        return level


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
        if register.needs:
            value = self._dependent_value(name)
        else:
            value = register.decode(self.words[name]) * register.scale + register.offset
        low, high = register.valid or (-9e37, 9e37)
        return round(value * 1e9) / 1e9 if low <= value <= high else math.nan

    def holds(self, name: str, value: float) -> bool:
        if self.holds_exactly(name, value):
            return True
        return isinstance(value, Level) and abs(self.value(name) - value) <= value.tolerance

    def holds_exactly(self, name: str, value: float) -> bool:
        register, wanted = self.registers[name], self._raw_for(name, value)
        if register.optional and self.raw(name) not in (0, 1):
            return True  # this unit does not have the register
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

    def only_levels_differ(self, settings: Settings) -> bool:
        return all(isinstance(value, Level) or self.holds(name, value) for name, value in settings.items())

    def _dependent_value(self, name: str) -> float:
        """Of a register whose scale, sign or health is in another."""
        register = self.registers[name]
        gain, offset = self._scaling(register)
        if register.invalid_if and self.raw(register.invalid_if) != register.healthy:
            return math.nan
        value = self.raw(name) * gain + offset
        return -value if register.negative_if and self.raw(register.negative_if) else value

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
    """One device on a link. Its methods raise ModbusError."""

    def __init__(
        self, link: ModbusLink, connection: Connection, profile: RegisterMap, settle_s: float = 0.0
    ) -> None:
        self._link, self._id, self.timeout_s = link, connection.unit, connection.timeout
        self._registers, self._settle_s = profile.registers, settle_s
        self._function_16 = profile.write_function == 16
        self._plans: dict[frozenset[str], list[_Block]] = {}
        self._written: dict[
            str, tuple[float, float]
        ] = {}  # the last value of each, and when that write ended
        self._sent_at: dict[str, float] = {}
        self._beats = 0
        self.retrier = link.retriers[self._id]
        link.pause_s = max(link.pause_s, profile.pause)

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

    def write(self, name: str, settings: Settings, timeout_s: float | None = None) -> None:
        """Sends one of the settings, once.

        Reads first only if it must: to learn the scaling, or to keep the other bits of a word.
        """
        register = self._registers[name]
        known = self.read([name] if register.needs or register.bit is not None else [])
        words = known.words_for(name, settings[name])
        if register.bit is not None:
            # A bit of the same word that was written just before may not show yet.
            for earlier in takewhile(name.__ne__, settings):
                other = self._registers[earlier]
                if other.bit is not None and (other.table, other.address) == (
                    register.table,
                    register.address,
                ):
                    words = register.encode(settings[name], other.encode(settings[earlier], words[0])[0])
        timeout_s = timeout_s or self.timeout_s
        self._sent_at[name] = time.monotonic()
        try:
            self._link.write(self._id, register.table, register.address, words, timeout_s, self._function_16)
        finally:
            self._written[name] = settings[name], time.monotonic()

    def command(self, settings: Settings) -> None:
        """Writes registers that do not read back, and that do no harm when written twice."""
        for name in settings:
            self.retrier.run(partial(self.write, name, settings), self.timeout_s)

    def beat(self, name: str, value: float | None) -> None:
        """Writes the value, or else a count that differs from the last."""
        self._beats += 1
        count = self._beats % 2 if self._registers[name].is_bit else (self._beats - 1) % 32767 + 1
        self.command({name: count if value is None else value})

    def hold(self, settings: Settings, or_else: Settings | None = None, wait: bool = True) -> None:
        """Writes those that differ and reads them back. Sparing the rest spares a controller's EEPROM."""
        before = self.read(settings)
        # What was written last counts too, because it may not show yet.
        wrong = [
            name
            for name, value in settings.items()
            if not before.holds_exactly(name, value) or self._is_pending(name, value)
        ]
        for name in wrong:
            self._write_until_heard(name, settings)
        if wrong:
            self.confirm(settings, or_else, wait)

    def confirm(self, settings: Settings, or_else: Settings | None = None, wait: bool = True) -> None:
        """Reads until the settings show. It gives up early if the registers in `or_else` show."""
        for _ in self.while_settling(settings):
            seen = self.read([*settings, *(or_else or ())])
            if not (differences := seen.differences(settings)):
                return
            if not wait or (or_else and not seen.differences(or_else)):
                break
        raise NotHeld(f"it did not hold a setting: {differences}")

    def while_settling(self, names: Iterable[str]) -> Iterator[None]:
        """Yields at least once, and then for as long as a write to one of these may not show yet."""
        return attempts(max(map(self._settling_s, names), default=0.0))

    def since_written_s(self, settings: Settings) -> float:
        """The time since the last of these was sent, or 0 if none was sent just now."""
        ages = [time.monotonic() - self._sent_at[name] for name in settings if self._settling_s(name) > 0]
        return min(ages, default=0.0)

    def close(self) -> None:
        self._link.close()

    def _is_pending(self, name: str, value: float) -> bool:
        return self._settling_s(name) > 0 and self._written[name][0] != value

    def _settling_s(self, name: str) -> float:
        if name not in self._written:
            return 0.0
        return self._written[name][1] + read_back_s(self._settle_s) - time.monotonic()

    def _write_until_heard(self, name: str, settings: Settings) -> None:
        """A write with no reply may have been carried out. It is repeated only if it does not show."""
        for tries_left in reversed(range(TRIES)):
            try:
                self.write(name, settings)
                return
            except Unanswered:
                self.retrier.count += 1
                if self.read([name]).holds_exactly(name, settings[name]):
                    return
                if not tries_left:
                    raise


def _plan(registers: Mapping[str, Register], wanted: frozenset[str]) -> list[_Block]:
    """A block never spans an address that the map lacks, since a device may refuse to read that."""
    names = wanted.union(*(registers[name].needs for name in wanted))
    joinable = {
        (each.table, each.address + word)
        for each in registers.values()
        for word in range(each.width)
        if not each.alone
    }
    blocks: list[_Block] = []
    for name in sorted(names, key=lambda name: (registers[name].table, registers[name].address)):
        register, last = registers[name], blocks[-1] if blocks else None
        end = register.address + register.width
        if (
            last
            and last.table == register.table
            and end - last.start <= MOST_WORDS
            and all((last.table, address) in joinable for address in range(last.start, end))
        ):
            last.end = max(last.end, end)
        else:
            blocks.append(last := _Block(register.table, register.address, end, {}))
        last.places[name] = slice(register.address - last.start, end - last.start)
    return blocks
