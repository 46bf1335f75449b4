"""What Modbus devices share: frames, function codes and exceptions."""

import struct
import time
from collections.abc import Mapping, Sequence
from math import inf
from typing import ClassVar

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from orchestrator.rig.modbus.options import ModbusOptions
from orchestrator.rig.modbus.profile import RegisterMap
from orchestrator.twin.emulators.emulator import Emulator
from orchestrator.twin.emulators.ports import Response
from orchestrator.twin.emulators.wiring import EmulatedSource, steady

VENDOR = "orchestrator emulator"
ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE, BUSY, NO_SUCH_UNIT = 1, 2, 3, 4, 6, 11
TABLES = {
    1: "coil",
    2: "discrete",
    3: "holding",
    4: "input",
    5: "coil",
    6: "holding",
    15: "coil",
    16: "holding",
}


class ExceptionReply(Exception):
    """A request that is answered with this exception code."""


class EmulatedUnit(Emulator[ModbusOptions]):
    TABLES: ClassVar[tuple[str, ...]] = ("holding",)
    MODBUS = True

    refusal = 0  # the exception code with which it answers its next request

    @property
    def map(self) -> RegisterMap:
        return self.wiring.rig.maps[self.name]

    @property
    def spare_noise_a(self) -> float:
        current = self.map.registers.get("current")
        return max(0.98 * self.map.current_noise - abs(current.scale) / 2, 0.0) if current else 0.0

    @property
    def has_voltmeter(self) -> bool:
        return "voltage" in self.map.registers

    @property
    def has_thermometer(self) -> bool:
        return "battery_temperature" in self.map.registers

    @staticmethod
    def words_in(state: Mapping[str, int], table: str) -> dict[int, int]:
        """By address, from a state with keys such as "coil 3"."""
        places = ((key.partition(" "), word) for key, word in state.items())
        return {int(address): word for (kind, _, address), word in places if kind == table}

    def registers(self, table: str) -> Mapping[int, int]:
        """All that can be read now, by address."""
        raise NotImplementedError

    def write(self, table: str, address: int, words: Sequence[int], single: bool) -> None:
        """Raises ExceptionReply, having changed nothing."""
        raise NotImplementedError

    def read(self, table: str, addresses: range) -> list[int]:
        registers = self.registers(table)
        try:
            return [registers[address] & 0xFFFF for address in addresses]
        except KeyError:
            raise ExceptionReply(ILLEGAL_ADDRESS) from None

    def fixed_source(self, key: str) -> EmulatedSource | None:
        """The bulk charger or the external load, if the rig file rates one."""
        if key == "external_load":
            return steady(-load.current) if (load := self.options.external_load) else None
        if not ((bulk := self.options.bulk_charger) and (cell := self.cell)):
            return None
        return steady(bulk.current, round(bulk.voltage + bulk.compensation * (cell.degc - 20), 3))

    def execute(self, request: bytes) -> bytes:
        function = request[0]
        try:
            if function == 43:
                return request[:1] + self._identify(request[1:])
            if (table := TABLES.get(function)) not in self.TABLES:
                raise ExceptionReply(ILLEGAL_FUNCTION)
            address, count = struct.unpack_from(">HH", request, 1)
            if function <= 4:
                data = self._read(table, address, count)
                return bytes((function, len(data))) + data
            self._write(table, address, _written(function, count, request[6:]), function <= 6)
        except (ExceptionReply, struct.error) as error:
            return bytes(
                (function | 0x80, error.args[0] if isinstance(error, ExceptionReply) else ILLEGAL_VALUE)
            )
        self.drive()
        return request[:5]

    def _read(self, table: str, address: int, count: int) -> bytes:
        bits = table in ("coil", "discrete")
        if not 1 <= count <= (2000 if bits else 125):
            raise ExceptionReply(ILLEGAL_VALUE)
        values = self.read(table, range(address, address + count))
        if self.read_back.pending:
            shown, now_s = self.read_back.shown, self.world.now_s
            values = [shown((table, at), word, now_s, self.pace) for at, word in enumerate(values, address)]
        if bits:
            return sum(bit << place for place, bit in enumerate(values)).to_bytes((count + 7) // 8, "little")
        return struct.pack(f">{count}H", *values)

    def _write(self, table: str, address: int, words: Sequence[int], single: bool) -> None:
        before = self.registers(table) if self.read_back.lag_s else {}
        self.write(table, address, words, single)
        for at, word in enumerate(words, address):
            if before.get(at, word) != word:
                self.read_back.changed((table, at), before[at] & 0xFFFF, self.world.now_s)

    def _identify(self, request: bytes) -> bytes:
        if request[:1] != b"\x0e":
            raise ExceptionReply(ILLEGAL_FUNCTION)
        if request[1:2] not in (b"\x01", b"\x02", b"\x03"):
            raise ExceptionReply(ILLEGAL_VALUE)
        product = self.options.profile.rpartition("/")[2][:64]
        objects = [text.encode("ascii", "replace") for text in (VENDOR, product, "1")]
        listed = b"".join(bytes((index, len(each))) + each for index, each in enumerate(objects))
        return request[:2] + bytes((1, 0, 0, len(objects))) + listed  # basic level, nothing follows


def _written(function: int, count: int, data: bytes) -> Sequence[int]:
    """In a single write, the value stands where a multiple write has its count."""
    if function == 6:
        return [count]
    if function == 5 and count in (0, 0xFF00):
        return [int(count > 0)]
    if function == 15 and 1 <= count <= 1968 and len(data) == (count + 7) // 8:
        return [int.from_bytes(data, "little") >> place & 1 for place in range(count)]
    if function == 16 and 1 <= count <= 123:
        return struct.unpack(f">{count}H", data)
    raise ExceptionReply(ILLEGAL_VALUE)


class Bus:
    """The units behind one port. `hasty` counts the requests that came within `gap_s` of a reply."""

    def __init__(self, rtu: bool, gap_s: float = 0.0, echo: bool = False) -> None:
        self.rtu, self._gap_s, self._echo = rtu, gap_s, echo
        self.units: dict[int, EmulatedUnit] = {}
        self.hasty = 0
        self._replied_at = -inf
        self._framer = (FramerRTU if rtu else FramerSocket)(DecodePDU(is_server=True))

    def answer(self, heard: bytes) -> Response:
        used, number, transaction, request = self._framer.decode(heard)
        if not request:
            return Response(used or len(heard) * (len(heard) > 260))  # no frame is longer
        self.hasty += time.monotonic() - self._replied_at < self._gap_s
        response = self._respond(used, number, transaction, request)
        self._replied_at = time.monotonic()
        return response._replace(echo=heard[:used]) if self._echo else response

    def _respond(self, used: int, number: int, transaction: int, request: bytes) -> Response:
        unit = self.units.get(number)
        if unit is None and number == 0:  # a broadcast, which gets no reply
            for each in self.units.values():
                if not each.deaf:
                    each.execute(request)
            return Response(used)
        if unit is None and not self.rtu:
            refusal = bytes((request[0] | 0x80, NO_SUCH_UNIT))
            return Response(used, self._framer.encode(refusal, number, transaction))
        if unit is None or unit.deaf:
            return Response(used)
        error = unit.link_errors.next_request()
        code, unit.refusal = BUSY if error == "busy" else unit.refusal, 0
        reply = bytes((request[0] | 0x80, code)) if code else unit.execute(request)
        return unit.respond(used, self._framer.encode(reply, number, transaction), error)


def signed(word: int) -> int:
    return word - 0x10000 if word & 0x8000 else word


def float_words(value: float) -> tuple[int, int]:
    """High word first."""
    high, low = struct.unpack(">HH", struct.pack(">f", value))
    return high, low


def words_float(high: int, low: int) -> float:
    value: float = struct.unpack(">f", struct.pack(">HH", high, low))[0]
    return value
