"""ICP DAS ET-7000 modules: the ET-7060 with six relays, and the ET-7019Z with ten analogue inputs."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

from orchestrator.twin.chamber import ROOM_DEGC
from orchestrator.twin.emulators.modbus import ILLEGAL_ADDRESS, ILLEGAL_VALUE, EmulatedUnit, ExceptionReply

SHORTEST_TIMEOUT_S = 5  # any less switches the watchdog off
OUTPUTS = 6
OPEN_SENSOR = 0x7FFF


class Addresses(NamedTuple):
    """Where a module keeps what every ET-7000 has. The first five are holding registers, the rest coils."""

    start_cause: int
    starts: int
    timeout: int
    expiries: int
    model: int
    safe_values: int
    save_safe_values: int
    power_up_values: int
    save_power_up_values: int


class ET7000(EmulatedUnit):
    """Any request feeds its watchdog. An expiry gives the outputs their safe values, and latches nothing."""

    TABLES = ("holding", "input", "coil", "discrete")
    MODEL: ClassVar[int]
    AT: ClassVar[Addresses]
    SHIPPED: ClassVar[Mapping[str, int]] = {}  # its other settings in EEPROM, by table and address

    def power_up(self) -> None:
        at, before = self.AT, self.state
        values = [
            first + output for first in (at.safe_values, at.power_up_values) for output in range(OUTPUTS)
        ]
        shipped = {f"holding {at.timeout}": 0, **{f"coil {each}": 0 for each in values}, **self.SHIPPED}
        eeprom = before.get("eeprom", shipped)
        self.state = {
            "eeprom": eeprom,
            "eeprom_writes": before.get("eeprom_writes", 0),
            "settings": eeprom
            | {f"coil {n}": eeprom[f"coil {at.power_up_values + n}"] for n in range(OUTPUTS)},
            "starts": before.get("starts", 0) + 1,
            "expiries": 0,
        }

    def execute(self, request: bytes) -> bytes:
        self.watchdog.feed()
        return super().execute(request)

    def registers(self, table: str) -> Mapping[int, int]:
        at, state = self.AT, self.state
        words = self.words_in(state["settings"], table)
        if table == "holding":
            words |= {at.start_cause: 1, at.starts: state["starts"], at.expiries: state["expiries"]}
            words[at.model] = self.MODEL
        if table == "coil":
            words |= {at.save_safe_values: 0, at.save_power_up_values: 0}
        return words

    def write(self, table: str, address: int, words: Sequence[int], single: bool) -> None:
        at, settings = self.AT, self.state["settings"]
        saves = {at.save_safe_values: at.safe_values, at.save_power_up_values: at.power_up_values}
        if table == "coil" and address in saves:
            keys = [f"coil {saves[address] + output}" for output in range(OUTPUTS) if words[0]]
            self._store({key: settings[key] for key in keys})
            return
        written = {f"{table} {each}": word for each, word in enumerate(words, address)}
        if not written.keys() <= settings.keys():
            raise ExceptionReply(ILLEGAL_ADDRESS)
        settings |= written
        self._store({key: word for key, word in written.items() if table == "holding" or key in self.SHIPPED})

    def drive(self) -> None:
        closed = {f"relay{n + 1}" for n in range(OUTPUTS) if self.state["settings"][f"coil {n}"]}
        self.wiring.close_relays(self.name, closed)

    def tick(self, seconds: float) -> float:
        settings = self.state["settings"]
        timeout_s = settings[f"holding {self.AT.timeout}"]
        if self.watchdog.expires(seconds, timeout_s if timeout_s >= SHORTEST_TIMEOUT_S else None, self.pace):
            settings |= {f"coil {n}": settings[f"coil {self.AT.safe_values + n}"] for n in range(OUTPUTS)}
            self.state["expiries"] += 1
            self.drive()
        return self.watchdog.left_s

    def _store(self, values: Mapping[str, int]) -> None:
        self.state["eeprom"] |= values
        self.state["eeprom_writes"] += bool(values)


class ET7060(ET7000):
    MODEL, AT = 0x7060, Addresses(255, 256, 257, 258, 260, 267, 232, 235, 231)

    def registers(self, table: str) -> Mapping[int, int]:
        if table == "discrete":
            return {n: bool(self.wiring.feedback(self.name, f"input{n + 1}")) for n in range(6)}
        return super().registers(table)


class InputRange(NamedTuple):
    top: float  # reads 32,767 in the format that the module is shipped with
    step: float  # in the engineering format
    thermocouple: bool = False


RANGES = {
    0x05: InputRange(2.5, 1e-4),
    0x09: InputRange(5.0, 1e-3),
    0x08: InputRange(10.0, 1e-3),
    0x0E: InputRange(760.0, 0.1, thermocouple=True),  # J
    0x0F: InputRange(1372.0, 0.1, thermocouple=True),  # K
    0x10: InputRange(400.0, 0.1, thermocouple=True),  # T
}
FIRST_RANGE, FIRST_ENABLE, COLD_JUNCTION, MAINS_50_HZ, ENGINEERING_FORMAT = 427, 595, 627, 629, 631
THERMOCOUPLE_V_PER_K = 41e-6


class ET7019Z(ET7000):
    """Only the inputs that the rig file names are wired."""

    MODEL, AT = 0x7019, Addresses(555, 556, 557, 558, 559, 515, 432, 435, 431)
    REFRESH_S = 0.99  # each input is sampled once a second
    SHIPPED: ClassVar = {
        **{f"holding {FIRST_RANGE + n}": 0x08 for n in range(10)},
        **{f"coil {FIRST_ENABLE + n}": 1 for n in range(10)},
        f"coil {COLD_JUNCTION}": 1,
        f"coil {MAINS_50_HZ}": 0,
        f"coil {ENGINEERING_FORMAT}": 0,
    }

    def registers(self, table: str) -> Mapping[int, int]:
        return {n: self._counts(n) for n in range(10)} if table == "input" else super().registers(table)

    def write(self, table: str, address: int, words: Sequence[int], single: bool) -> None:
        if table == "holding" and FIRST_RANGE <= address < FIRST_RANGE + 10 and not {*words} <= RANGES.keys():
            raise ExceptionReply(ILLEGAL_VALUE)
        super().write(table, address, words, single)

    def _counts(self, number: int) -> int:
        settings = self.state["settings"]
        if not settings[f"coil {FIRST_ENABLE + number}"]:
            return 0
        span = RANGES[settings[f"holding {FIRST_RANGE + number}"]]
        value = self._value(f"ai{number}", span)
        if value is None or value > span.top:
            return OPEN_SENSOR
        count = span.step if settings[f"coil {ENGINEERING_FORMAT}"] else span.top / 32767
        return max(round(value / count), -0x8000)

    def _value(self, name: str, span: InputRange) -> float | None:
        """In the range's unit; None for an open thermocouple, or a voltage on a thermocouple's range."""
        tap, value = self.wiring.taps.get((self.name, name)), self.read_input(name)
        if tap is None or value is None:
            return None if span.thermocouple else 0.0
        if tap.entry.measures.endswith("voltage"):
            return None if span.thermocouple else value
        if not span.thermocouple:
            return (value - ROOM_DEGC) * THERMOCOUPLE_V_PER_K
        return value if self.state["settings"][f"coil {COLD_JUNCTION}"] else value - ROOM_DEGC
