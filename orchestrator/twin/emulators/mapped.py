"""Any Modbus device, as its register map describes it. It runs no firmware programs."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from math import inf
from typing import Any

from orchestrator.rig.modbus.profile import SupplyMap
from orchestrator.twin.chamber import ROOM_DEGC
from orchestrator.twin.emulators.charger import Charger
from orchestrator.twin.emulators.mapped_registers import MappedRegisters
from orchestrator.twin.emulators.mapped_watchdog import MappedWatchdog
from orchestrator.twin.emulators.modbus import (
    ILLEGAL_ADDRESS,
    ILLEGAL_FUNCTION,
    ILLEGAL_VALUE,
    EmulatedUnit,
    ExceptionReply,
)
from orchestrator.twin.emulators.wiring import EmulatedSource, steady

BROKEN_DEGC = {"thermistor_open": -273.0, "thermistor_short": 1000.0}


class MappedUnit(EmulatedUnit):
    TABLES = ("holding", "input", "coil", "discrete")

    @property
    def powers_battery(self) -> bool:
        return bool(self.map.supplies)

    @cached_property
    def _chargers(self) -> dict[str, Charger]:
        charging = {name: each for name, each in self.map.supplies.items() if each.ceiling}
        return {name: Charger(self.flaws, self.world, each.max_current) for name, each in charging.items()}

    def power_up(self) -> None:
        self._values = MappedRegisters(self.map)
        self._watchdog = self.map.watchdog and MappedWatchdog(self.map.watchdog, self._values)
        self.state: dict[str, Any] = self._values.words  # one dict, so that a snapshot restores both
        self.state["watchdog_running"] = False
        self._all_off()

    def execute(self, request: bytes) -> bytes:
        if self._watchdog and self._watchdog.is_fed_by(set()):
            self.watchdog.feed()
        return super().execute(request)

    def registers(self, table: str) -> Mapping[int, int]:
        for name, register in self.map.registers.items():
            if register.table == table and (value := self._measure(name)) is not None:
                self._values.put({name: value})
        return self.words_in(self.state, table)

    def write(self, table: str, address: int, words: Sequence[int], single: bool) -> None:
        values, written = self._values, {f"{table} {at}": word for at, word in enumerate(words, address)}
        if single and table == "holding" and self.map.write_function == 16:
            raise ExceptionReply(ILLEGAL_FUNCTION)
        if not written.keys() <= self.state.keys():
            raise ExceptionReply(ILLEGAL_ADDRESS)
        before = {key: self.state[key] for key in written}
        self.state |= written
        if (firmware := self.map.firmware) and not values.holds(firmware.off):
            self.state |= before
            raise ExceptionReply(ILLEGAL_VALUE)
        names = values.names_at(written)
        if any(supply.cutoff and names & supply.on.keys() for supply in self.map.supplies.values()):
            values.put({"cut_off": 0})
        self._round_to_dac_steps(names)
        if self._watchdog:
            self.state["watchdog_running"] = self._watchdog.after_write(names, self.state["watchdog_running"])
            if self._watchdog.is_fed_by(names):
                self.watchdog.feed()

    def drive(self) -> None:
        values, chamber = self._values, self.map.chamber
        sources = {name: self._source(name, each) for name, each in self.map.supplies.items()}
        self.wiring.offer(self.name, {f"{self.name} {name}": each for name, each in sources.items() if each})
        self.wiring.close_relays(self.name, set(filter(values.get, self.wiring.relays_of(self.name))))
        setpoint = values.get("setpoint") if "setpoint" in self.map.registers else self.options.thermostat
        self.wiring.heat(self.name, setpoint if chamber and values.holds(chamber.on) else None)

    def tick(self, seconds: float) -> float:
        if not (self._watchdog or self.map.supplies):
            return inf
        if watchdog := self._watchdog:
            timeout_s = watchdog.timeout_s() if self.state["watchdog_running"] else None
            if self.watchdog.expires(seconds, timeout_s, self.pace):
                self._all_off()
                watchdog.show_expiry()
        looks_s = [self._watch_cutoff(supply) for supply in self.map.supplies.values()]
        self.drive()
        return min([self.watchdog.left_s, *looks_s, *(each.next_look_s for each in self._chargers.values())])

    def _watch_cutoff(self, supply: SupplyMap) -> float:
        if not (supply.cutoff and self._values.holds(supply.on)):
            return inf
        stop_v = self._values.get(supply.cutoff) * (1 + self.flaws.knee)
        if self.voltage_v <= stop_v:
            self._values.put({**supply.off, "cut_off": 1})
        return self.next_look_s(stop_v)

    def _round_to_dac_steps(self, written: set[str]) -> None:
        for name, charger in self._chargers.items():
            supply = self.map.supplies[name]
            for register, nearest in (
                (supply.current, charger.nearest_a),
                (supply.ceiling, charger.nearest_v),
            ):
                if register and register in written:
                    self._values.put({register: nearest(self._values.get(register))})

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
        on = self._values.holds(supply.on)
        if supply.current is None:
            return self.fixed_source(str(supply.fixed)) if on else None
        current_a = min(self._values.get(supply.current), supply.max_current)
        if supply.ceiling:
            return self._chargers[name].output(on, current_a, self._values.get(supply.ceiling))
        return steady(-current_a) if on else None

    def _all_off(self) -> None:
        for part in (*self.map.supplies.values(), self.map.chamber, self.map.firmware):
            self._values.put(part.off if part else {})
        self._values.put(dict.fromkeys(self.wiring.relays_of(self.name), 0))
