"""The VxI Oracle 200E cycler, with the register map that profiles/oracle-200e.yaml describes."""

from collections.abc import Mapping, Sequence
from math import inf

from orchestrator.model.program import Firmware
from orchestrator.twin import firmware
from orchestrator.twin.chamber import ROOM_DEGC
from orchestrator.twin.emulators.modbus import (
    ILLEGAL_ADDRESS,
    ILLEGAL_VALUE,
    EmulatedUnit,
    ExceptionReply,
    signed,
)
from orchestrator.twin.emulators.wiring import steady

FIRST_SETTING = 7
# In order of address: the value at power-up, and the highest that it takes.
SETTINGS = {
    "ac_relay": (1, 1),
    "load_relay": (0, 1),
    "bulk_relay": (0, 1),
    "chamber_relay": (0, 1),
    "charge_disable": (0, 1),
    "charge_current": (500, 1000),  # 10 mA
    "float_voltage": (13650, 15000),  # mV
    "compensation": (-180 & 0xFFFF, 0xFFFF),  # 0.1 mV/K
    "disconnect_voltage": (9350, 20475),  # mV
    "cycle_count": (1, 0xFFFF),
    "program": (0, 3),
}
PHASES = ("idle", "charge", "discharge", "recharge", "done")
FULL_SCALE = 4095
COUNT_V, COUNT_A, COUNT_K = 0.005, 200 / 4096, 0.05


class Oracle(EmulatedUnit):
    POWERS_BATTERY = True

    def power_up(self) -> None:
        self.state = {name: default for name, (default, _) in SETTINGS.items()}
        self.state |= {"cut_off": False, "phase": 0, "cycles_left": 0, "run": None}

    @property
    def spare_noise_a(self) -> float:
        return 0.06

    def registers(self, table: str) -> Mapping[int, int]:
        state, cell = self.state, self.cell
        thermistor = self._thermistor_counts()
        words = [
            _counts(self.read_voltage(self.voltage_v, COUNT_V) / COUNT_V),
            _counts(self.read_current(cell.current_a if cell else 0.0, COUNT_A) / COUNT_A + 2048) - 2048,
            thermistor,
            self._charging | state["cut_off"] << 1,
            int("estop" in self.world.faults),
            state["phase"],
            state["cycles_left"],
            *(state[name] for name in SETTINGS),
        ]
        return dict(enumerate(words))

    def write(self, table: str, address: int, words: Sequence[int], single: bool) -> None:
        if not FIRST_SETTING <= address <= FIRST_SETTING + len(SETTINGS) - len(words):
            raise ExceptionReply(ILLEGAL_ADDRESS)
        written = dict(zip(list(SETTINGS)[address - FIRST_SETTING :], words, strict=False))
        if any(value > SETTINGS[name][1] for name, value in written.items()):
            raise ExceptionReply(ILLEGAL_VALUE)
        self.state |= written
        if "load_relay" in written:
            self.state["cut_off"] = False
        if "program" in written:
            self._start(written["program"])

    def drive(self) -> None:
        state, sources = self.state, {}
        if self._charging:
            float_v = state["float_voltage"] / 1e3 + signed(state["compensation"]) / 1e4 * (self._degc - 20)
            sources[f"{self.name} charger"] = steady(state["charge_current"] / 100, round(float_v, 3))
        if state["bulk_relay"] and (bulk := self.fixed_source("bulk_charger")):
            sources[f"{self.name} bulk charger"] = bulk
        if state["load_relay"] and (load := self.fixed_source("external_load")):
            sources[f"{self.name} external load"] = load
        self.wiring.offer(self.name, sources)
        self.wiring.heat(self.name, self.options.thermostat if state["chamber_relay"] else None)

    def tick(self, seconds: float) -> float:
        state = self.state
        disconnect_v = state["disconnect_voltage"] / 1e3
        if state["run"]:
            self._follow(firmware.advance(firmware.FirmwareRun(*state["run"]), seconds, self.voltage_v))
        elif state["load_relay"] and self.voltage_v <= disconnect_v:
            state |= {"load_relay": 0, "cut_off": True}
        self.drive()  # the chargers follow the battery's temperature
        return self.next_look_s(disconnect_v) if state["load_relay"] else inf

    @property
    def _charging(self) -> bool:
        return bool(self.state["ac_relay"] and not self.state["charge_disable"])

    @property
    def _degc(self) -> float:
        return cell.degc if (cell := self.cell) else ROOM_DEGC

    def _thermistor_counts(self) -> int:
        degc = self.read_thermometer(self.cell, COUNT_K)
        if "thermistor_open" in self.world.faults:
            return 0
        return FULL_SCALE if "thermistor_short" in self.world.faults else _counts((degc + 50) / COUNT_K)

    def _start(self, number: int) -> None:
        state = self.state
        if number:
            cycles = max(state["cycle_count"], 1)
            program = Firmware(
                "cycle_group" if number == 1 else "capacity_test", cycles, recharge=number != 2
            )
            self._follow(firmware.start(program, state["disconnect_voltage"] / 1e3))
            return
        if state["run"]:
            state |= {name: 0 for name in SETTINGS if name.endswith("_relay")}
        state |= {"run": None, "phase": 0, "cycles_left": 0}

    def _follow(self, run: firmware.FirmwareRun) -> None:
        self.state |= {
            "ac_relay": int(run.floating),
            "charge_disable": int(not run.floating),
            "load_relay": int(run.load),
            "bulk_relay": int(run.bulk),
            "chamber_relay": int(run.chamber),
            "phase": PHASES.index(run.phase),
            "cycles_left": run.cycles_left,
            "cut_off": False,
            "run": list(run),
        }
        if run.phase == "done":
            self.state |= {"run": None, "program": 0}


def _counts(counts: float) -> int:
    return min(max(round(counts), 0), FULL_SCALE)
