"""One serial bus or TCP connection, on which every answer belongs to the question just asked."""

import logging
import os
import select
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence

from pymodbus import FramerType, ModbusException
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ModbusIOException
from pymodbus.pdu import ModbusPDU, bit_message, register_message
from pymodbus.pdu.mei_message import ReadDeviceInformationRequest, ReadDeviceInformationResponse

from orchestrator.rig.modbus.options import Address
from orchestrator.rig.modbus.profile import Table

# pymodbus logs every failed attempt, and a device that stays away would fill the journal.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

_READS: dict[Table, Callable[..., ModbusPDU]] = {
    "holding": register_message.ReadHoldingRegistersRequest,
    "input": register_message.ReadInputRegistersRequest,
    "coil": bit_message.ReadCoilsRequest,
    "discrete": bit_message.ReadDiscreteInputsRequest,
}
_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    5: "acknowledge",
    6: "busy",
    7: "negative acknowledge",
    8: "memory parity error",
    10: "no gateway path",
    11: "the gateway's target is silent",
}


class ModbusError(Exception):
    """An exchange failed. The message does not name the device."""


class Silent(ModbusError):
    pass


class Garbled(ModbusError):
    pass


class ModbusRefusal(ModbusError):
    pass


class _Turn:
    """A lock that is handed on in order of arrival."""

    def __init__(self) -> None:
        self._guard, self._line = threading.Lock(), deque[threading.Lock]()

    def __enter__(self) -> None:
        ticket = threading.Lock()
        with self._guard:
            if self._line:
                ticket.acquire()  # whoever is ahead releases it
            self._line.append(ticket)
        ticket.acquire()

    def __exit__(self, *_: object) -> None:
        with self._guard:
            self._line.popleft()
            if self._line:
                self._line[0].release()


class ModbusLink:
    """Never resends a write. Threads take turns in order, so a mute unit costs the others one timeout."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self._client: ModbusSerialClient | ModbusTcpClient | None = None
        self._bus = _Turn()
        self._transaction = 0
        self._owing: set[int] = set()  # RTU units whose answer to a read may still be on its way
        self._naming: set[int] = set()  # units known to answer or refuse function 43

    def read(self, unit: int, table: Table, address: int, count: int, timeout_s: float) -> Sequence[int]:
        try:
            return self._read(unit, table, address, count, timeout_s)
        except Garbled:
            return self._read(unit, table, address, count, timeout_s)

    def write(self, unit: int, table: Table, address: int, words: list[int], timeout_s: float) -> None:
        request: ModbusPDU
        if table == "coil":
            request = bit_message.WriteSingleCoilRequest(address=address, bits=[bool(words[0])])
        elif len(words) == 1:  # a Eurotherm refuses a wrong address only with function 6
            request = register_message.WriteSingleRegisterRequest(address=address, registers=words)
        else:
            request = register_message.WriteMultipleRegistersRequest(address=address, registers=words)
        with self._bus:
            self._exchange(unit, request, timeout_s, lambda echo: echo.address == address)

    def identification(self, unit: int, timeout_s: float) -> list[str]:
        """Vendor, product and revision; nothing from a device that refuses or ignores the question."""
        reply = None
        try:
            with self._bus:
                reply = self._exchange(unit, ReadDeviceInformationRequest(), timeout_s)
        except ModbusRefusal:
            pass
        except (Silent, Garbled):
            if unit in self._naming:
                raise
            return []
        self._naming.add(unit)
        found = reply.information if isinstance(reply, ReadDeviceInformationResponse) else {}
        texts = [
            found[key].decode("ascii", "replace") for key in range(3) if isinstance(found.get(key), bytes)
        ]
        return ["".join(filter(str.isprintable, text)).strip() for text in texts]

    def close(self) -> None:
        with self._bus:
            self._drop()

    def _read(self, unit: int, table: Table, address: int, count: int, timeout_s: float) -> Sequence[int]:
        if unit in self._owing:
            # RTU has no transaction id, but a unit answers in order, and its answer to function 43 looks
            # like no other. If it ignores that function, the wait lets the late reply go by.
            self.identification(unit, timeout_s)
            self._owing.discard(unit)
        with self._bus:
            try:
                reply = self._exchange(unit, _READS[table](address=address, count=count), timeout_s)
                bits = table in ("coil", "discrete")
                values = [int(bit) for bit in reply.bits] if bits else reply.registers
                if len(values) != (count + -count % 8 if bits else count):
                    self._drop()
                    raise Garbled(f"it sent {len(values)} values from address {address}, not {count}")
            except ModbusError as error:
                if self._address.scheme != "tcp" and not isinstance(error, ModbusRefusal):
                    self._owing.add(unit)
                raise
        return values[:count]

    def _exchange(
        self, unit: int, request: ModbusPDU, timeout_s: float, fits: Callable[[ModbusPDU], bool] = bool
    ) -> ModbusPDU:
        """The client's own `execute` takes the first frame that comes, so the waiting is done here."""
        self._transaction = self._transaction % 65535 + 1
        request.dev_id, request.transaction_id = unit, self._transaction
        try:
            client = self._connect(timeout_s)
            if self._address.scheme == "rtu+tcp" and _readable(client, 0):
                client.recv(None)  # what a bridge has passed on already cannot answer this request
            client.send(client.framer.buildFrame(request))
            reply = _reply(client, request, timeout_s, fits)
        except ModbusError:
            self._drop()
            raise
        except (ModbusException, OSError) as error:
            self._drop()
            raise Silent(f"the connection to {self._address} was lost") from error
        if reply.isError():
            code = reply.exception_code
            raise ModbusRefusal(
                f"it refused address {request.address}: {_EXCEPTIONS.get(code, f'exception {code}')}"
            )
        return reply

    def _connect(self, timeout_s: float) -> ModbusSerialClient | ModbusTcpClient:
        if self._client is None:
            at = self._address
            if at.scheme == "rtu":
                self._client = ModbusSerialClient(
                    at.place, baudrate=at.baud, parity=at.parity, stopbits=at.stopbits, timeout=timeout_s
                )
            else:
                framer = FramerType.SOCKET if at.scheme == "tcp" else FramerType.RTU
                self._client = ModbusTcpClient(at.place, port=at.port, framer=framer, timeout=timeout_s)
            if not self._client.connect():
                raise ModbusError(
                    f"cannot connect to {at}{_port_trouble(at.place) if at.scheme == 'rtu' else ''}"
                )
        return self._client

    def _drop(self) -> None:
        """A port left open would make a replugged adapter come back under another name."""
        client, self._client = self._client, None
        if client:
            client.close()  # type: ignore[no-untyped-call]


def _readable(client: ModbusSerialClient | ModbusTcpClient, within_s: float) -> bool:
    if client.socket is None:
        raise ConnectionError
    return bool(select.select([client.socket], [], [], within_s)[0])


def _received(client: ModbusSerialClient | ModbusTcpClient) -> bytes:
    """What is known to be waiting. On a socket, the client's own `recv` would first wait for it again."""
    if not isinstance(client.socket, socket.socket):
        return client.recv(None)
    if data := client.socket.recv(4096):
        return data
    raise ConnectionError


def _reply(
    client: ModbusSerialClient | ModbusTcpClient,
    to: ModbusPDU,
    timeout_s: float,
    fits: Callable[[ModbusPDU], bool],
) -> ModbusPDU:
    """The first whole frame from the unit that can be the answer."""
    deadline = time.monotonic() + timeout_s
    pending, heard = b"", False
    while (left_s := deadline - time.monotonic()) > 0 and _readable(client, left_s):
        pending, heard = pending[-1024:] + _received(client), True
        while pending:
            try:
                used, reply = client.framer.handleFrame(pending, to.dev_id, to.transaction_id)
            except ModbusIOException:
                used, reply = len(pending), None
            pending = pending[used:]
            if reply is None:
                break
            if reply.function_code & 0x7F == to.function_code and (reply.isError() or fits(reply)):
                return reply
    raise Garbled("its reply was garbled") if heard else Silent(f"no reply within {timeout_s:g} s")


def _port_trouble(path: str) -> str:
    if not os.access(path, os.F_OK):
        return ": there is no such port; is the adapter plugged in?"
    if not os.access(path, os.R_OK | os.W_OK):
        return ": permission denied; add this user to the port's group"
    return ": another program has it open, or it is not a serial port"
