"""The registers of a Modbus device that is emulated from its map, read and written by name in SI units."""

from collections.abc import Mapping
from contextlib import suppress

from orchestrator.rig.modbus.profile import DEGREES, Register, RegisterMap, Settings


class MappedRegisters:
    """`words` has keys such as "holding 7"."""

    def __init__(self, layout: RegisterMap) -> None:
        self._map, registers = layout, layout.registers
        self.words = {key: 0 for register in registers.values() for key in _keys(register)}
        for name, register in registers.items():
            self.put({name: 0} if register.is_bit else {})
            if register.decimals:
                self.put({register.decimals: 1})
            if register.degrees:
                self.put({register.degrees: next(iter(registers[register.degrees].names))})
        self.put({each.invalid_if: each.healthy for each in registers.values() if each.invalid_if})
        self.put({name: allowed[0] for name, allowed in layout.identity.items()})

    def names_at(self, keys: Mapping[str, int]) -> set[str]:
        return {name for name, each in self._map.registers.items() if _keys(each)[0] in keys}

    def holds(self, settings: Settings) -> bool:
        return all(
            abs((self.get(name) - value) / self._scaling(name)[0]) < 0.5 for name, value in settings.items()
        )

    def get(self, name: str) -> float:
        register, (count, zero) = self._map.registers[name], self._scaling(name)
        return register.decode([self.words[key] for key in _keys(register)]) * count + zero

    def put(self, values: Settings) -> None:
        """Names that the map lacks are passed over. What does not fit reads as the register's end."""
        for name, value in values.items():
            if register := self._map.registers.get(name):
                if register.negative_if:
                    self.put({register.negative_if: value < 0})
                count, zero = self._scaling(name)
                self._encode(register, ((abs(value) if register.negative_if else value) - zero) / count)

    def _encode(self, register: Register, raw: float) -> None:
        keys = _keys(register)
        for nearest in (raw, *([0xFFFF, 0x7FFF] if raw > 0 else [-0x8000, 0])):
            with suppress(ValueError):
                self.words.update(zip(keys, register.encode(nearest, self.words[keys[0]]), strict=True))
                return

    def _scaling(self, name: str) -> tuple[float, float]:
        """The size of one count, and the value of none, in SI units and °C."""
        register = self._map.registers[name]
        scale, offset = register.scale, register.offset
        for sensor in self._map.sensors.values() if register.range else ():
            if sensor.code == self.get(str(register.range)):
                scale, offset = sensor.scale, sensor.offset
        shift = 10 ** min(self.get(register.decimals), 9) if register.decimals else 1
        unit = "degC"
        if register.degrees:
            unit = self._map.registers[register.degrees].names.get(int(self.get(register.degrees)), unit)
        gain, zero = DEGREES[unit]
        return scale / shift / gain, (offset / shift - zero) / gain


def _keys(register: Register) -> list[str]:
    return [f"{register.table} {register.address + word}" for word in range(register.width)]
