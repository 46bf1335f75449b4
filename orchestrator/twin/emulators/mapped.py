"""Any Modbus device, as its register map describes it. It has no quirks and runs no firmware programs."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from math import inf

from orchestrator.rig.modbus.profile import DEGREES, Register, Settings, SupplyMap
from orchestrator.twin.chamber import ROOM_DEGC
from orchestrator.twin.emulators.charger import Charger
from orchestrator.twin.emulators.modbus import ILLEGAL_ADDRESS, ILLEGAL_VALUE, EmulatedUnit, ExceptionReply
from orchestrator.twin.emulators.wiring import EmulatedSource, steady

BROKEN_DEGC = {"thermistor_open": -273.0, "thermistor_short": 1000.0}


class MappedUnit(EmulatedUnit):
    TABLES = ("holding", "input", "coil", "discrete")

    @property
    def powers_battery(self) -> bool:
        return bool(self.map.supplies)

    @cached_property
    def _chargers(self) -> dict[str, Charger]:
        supplies = self.map.supplies.items()
        return {
            name: Charger(self.flaws, self.world, each.max_current) for name, each in supplies if each.ceiling
        }

    def power_up(self) -> None:
        registers = self.map.registers
        self.state = {key: 0 for register in registers.values() for key in _keys(register)} | {"quiet_s": 0.0}
        for name, register in registers.items():
            self._put({name: 0} if register.is_bit else {})
            if register.decimals:
                self._put({register.decimals: 1})
            if register.degrees:
                self._put({register.degrees: next(iter(registers[register.degrees].names))})
        self._all_off()

    def registers(self, table: str) -> Mapping[int, int]:
        for name, register in self.map.registers.items():
            if register.table == table and (value := self._measure(name)) is not None:
                self._put({name: value})
        return self.words_in(self.state, table)

    def write(self, table: str, address: int, words: Sequence[int], single: bool) -> None:
        written = {f"{table} {at}": word for at, word in enumerate(words, address)}
        if not written.keys() <= self.state.keys():
            raise ExceptionReply(ILLEGAL_ADDRESS)
        before, self.state = self.state, self.state | written
        if (firmware := self.map.firmware) and not self._holds(firmware.off):
            self.state = before
            raise ExceptionReply(ILLEGAL_VALUE)
        named = {name for name, each in self.map.registers.items() if _keys(each)[0] in written}
        if self.map.heartbeat and self.map.heartbeat.to in named:
            self.state["quiet_s"] = 0.0
        if any(supply.cutoff and named & supply.on.keys() for supply in self.map.supplies.values()):
            self._put({"cut_off": 0})
        for name, charger in self._chargers.items():
            current, ceiling = str(self.map.supplies[name].current), str(self.map.supplies[name].ceiling)
            if current in named:
                self._put({current: charger.nearest_a(self._get(current))})
            if ceiling in named:
                self._put({ceiling: charger.nearest_v(self._get(ceiling))})

    def drive(self) -> None:
        on = {name: self._source(name, each) for name, each in self.map.supplies.items()}
        self.wiring.offer(self.name, {f"{self.name} {name}": each for name, each in on.items() if each})
        self.wiring.close_relays(
            self.name, {name for name in self.wiring.relays_of(self.name) if self._get(name)}
        )
        setpoint = self._get("setpoint") if "setpoint" in self.map.registers else self.options.thermostat
        self.wiring.heat(
            self.name, setpoint if self.map.chamber and self._holds(self.map.chamber.on) else None
        )

    def tick(self, seconds: float) -> float:
        next_look_s = inf
        if heartbeat := self.map.heartbeat:
            self.state["quiet_s"] += seconds
            if (next_look_s := heartbeat.timeout - self.state["quiet_s"]) < 1e-6:
                next_look_s = inf
                self._all_off()
        for supply in self.map.supplies.values():
            if supply.cutoff and self._holds(supply.on):
                stop_v = self._get(supply.cutoff) * (1 + self.flaws.knee)
                next_look_s = min(next_look_s, self.next_look_s(stop_v))
                if self.voltage_v <= stop_v:
                    self._put({**supply.off, "cut_off": 1})
        if heartbeat or self.map.supplies:
            self.drive()
        return min([next_look_s, *(each.next_look_s for each in self._chargers.values())])

    def _measure(self, name: str) -> float | None:
        """What the register of this name senses; None if it is no sensor."""
        cell, faults = self.cell, self.world.faults
        if (self.name, name) in self.wiring.taps:
            value = self.read_input(name)
            return BROKEN_DEGC["thermistor_open"] if value is None else value
        match name:
            case "voltage":
                drop_v = sum(each.lead_ohm * self._current_of(name) for name, each in self._chargers.items())
                return self.read_voltage(self.voltage_v + drop_v, 1e-4, 2)
            case "current":
                own_a = sum(map(self._current_of, self.map.supplies))
                return self.read_current(own_a if self.map.supplies or not cell else cell.current_a, 1e-9, 0)
            case "battery_temperature":
                broken = [degc for kind, degc in BROKEN_DEGC.items() if kind in faults]
                return broken[0] if broken else self.read_thermometer(cell, 1e-6, 0)
            case "chamber_temperature":
                chamber = self.wiring.chambers.get(self.name) or (cell and cell.chamber)
                return chamber.degc if chamber else ROOM_DEGC
            case "estop":
                return "estop" in faults
        return self.wiring.feedback(self.name, name)

    def _current_of(self, supply: str) -> float:
        return self.wiring.current_from(self.name, f"{self.name} {supply}")

    def _source(self, name: str, supply: SupplyMap) -> EmulatedSource | None:
        on = self._holds(supply.on)
        if supply.current is None:
            return self.fixed_source(str(supply.fixed)) if on else None
        current_a = min(self._get(supply.current), supply.max_current)
        if supply.ceiling:
            return self._chargers[name].output(on, current_a, self._get(supply.ceiling))
        return steady(-current_a) if on else None

    def _all_off(self) -> None:
        for part in (*self.map.supplies.values(), self.map.chamber, self.map.firmware):
            self._put(part.off if part else {})

    def _holds(self, settings: Settings) -> bool:
        return all(
            abs((self._get(name) - value) / self._scaling(name)[0]) < 0.5 for name, value in settings.items()
        )

    def _scaling(self, name: str) -> tuple[float, float]:
        """The size of one count, and the value of none, in SI units and °C."""
        register = self.map.registers[name]
        shift = 10 ** min(self._get(register.decimals), 9) if register.decimals else 1
        gain, zero = DEGREES["degC"]
        if register.degrees:
            gain, zero = DEGREES[
                self.map.registers[register.degrees].names.get(int(self._get(register.degrees)), "degC")
            ]
        return register.scale / shift / gain, (register.offset / shift - zero) / gain

    def _get(self, name: str) -> float:
        register, (count, zero) = self.map.registers[name], self._scaling(name)
        return register.decode([self.state[key] for key in _keys(register)]) * count + zero

    def _put(self, values: Mapping[str, float]) -> None:
        """Names that the map lacks are passed over. What does not fit reads as the register's end."""
        for name, value in values.items():
            if register := self.map.registers.get(name):
                keys, (count, zero) = _keys(register), self._scaling(name)
                raw = (value - zero) / count
                for nearest in (raw, *([0x7FFF] if raw > 0 else [-0x8000, 0])):
                    with suppress(ValueError):
                        self.state |= dict(
                            zip(keys, register.encode(nearest, self.state[keys[0]]), strict=True)
                        )
                        break


def _keys(register: Register) -> list[str]:
    return [f"{register.table} {register.address + word}" for word in range(register.width)]
