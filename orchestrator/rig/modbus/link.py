"""One serial bus or TCP connection, on which every answer belongs to the question just asked."""

import logging
import os
import select
import socket
import struct
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from contextlib import suppress

from pymodbus import FramerType, ModbusException
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ModbusIOException
from pymodbus.pdu import DecodePDU, ModbusPDU, bit_message, register_message
from pymodbus.pdu.mei_message import ReadDeviceInformationRequest, ReadDeviceInformationResponse

from orchestrator.rig.modbus.errors import (
    Busy,
    Garbled,
    ModbusError,
    ModbusRefusal,
    Silent,
    Unanswered,
    exception_reply,
)
from orchestrator.rig.modbus.options import Address
from orchestrator.rig.modbus.profile import Table
from orchestrator.rig.retry import Retrier

# pymodbus logs every failed attempt, and a device that stays away would fill the journal.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

_READS: dict[Table, Callable[..., ModbusPDU]] = {
    "holding": register_message.ReadHoldingRegistersRequest,
    "input": register_message.ReadInputRegistersRequest,
    "coil": bit_message.ReadCoilsRequest,
    "discrete": bit_message.ReadDiscreteInputsRequest,
}
_REGISTER_REPLIES = {
    3: register_message.ReadHoldingRegistersResponse,
    4: register_message.ReadInputRegistersResponse,
}
_NOT_SUPPORTED = (1, 2, 3)  # exception codes: illegal function, address and value


class _Decoder(DecodePDU):
    """Unpacks a block of registers in one call. pymodbus takes a call for each, which slows every poll."""

    def decode(self, frame: bytes) -> ModbusPDU:
        count = len(frame) // 2 - 1
        if frame[0] not in (3, 4) or count < 1 or not frame[1] == len(frame) - 2 == 2 * count:
            return super().decode(frame)
        reply = _REGISTER_REPLIES[frame[0]]()
        reply.registers = list(struct.unpack_from(f">{count}H", frame, 2))
        return reply


class _FairLock:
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
    """Threads take turns in order, so a mute unit delays the others by one timeout at a time."""

    def __init__(self, address: Address) -> None:
        self.retriers = defaultdict[int, Retrier](Retrier)  # by unit
        self.pause_s = address.frame_gap_s  # the least silence before a request
        self._address = address
        self._client: ModbusSerialClient | ModbusTcpClient | None = None
        self._bus = _FairLock()
        self._transaction = 0
        self._heard_at = 0.0
        self._owing: set[int] = set()  # RTU units whose answer to a read may still be on its way
        self._naming: set[int] = set()  # units known to answer or refuse function 43

    def read(self, unit: int, table: Table, address: int, count: int, timeout_s: float) -> Sequence[int]:
        return self.retriers[unit].run(lambda: self._read(unit, table, address, count, timeout_s), timeout_s)

    def write(
        self,
        unit: int,
        table: Table,
        address: int,
        words: list[int],
        timeout_s: float,
        function_16: bool = False,
    ) -> None:
        """Sent again only after a busy reply, which says that it was not carried out."""
        request: ModbusPDU
        if table == "coil":
            request = bit_message.WriteSingleCoilRequest(address=address, bits=[bool(words[0])])
        elif len(words) == 1 and not function_16:  # a Eurotherm refuses a wrong address only with function 6
            request = register_message.WriteSingleRegisterRequest(address=address, registers=words)
        else:
            request = register_message.WriteMultipleRegistersRequest(address=address, registers=words)

        def send() -> None:
            with self._bus:
                self._exchange(unit, request, timeout_s, lambda reply: reply.address == address)

        self.retriers[unit].run(send, timeout_s, repeat_lost=False)

    def identification(self, unit: int, timeout_s: float) -> list[str]:
        """Vendor, product and revision; nothing from a device that does not support the question."""
        # Silence may be this unit's way to say that it has no name, and is then no fault of the link.
        known = unit in self._naming
        retrier = self.retriers[unit] if known else Retrier()
        try:
            reply = retrier.run(lambda: self._ask_name(unit, timeout_s), timeout_s)
        except (ModbusRefusal, Unanswered) as error:
            if known or isinstance(error, Busy):
                raise
            return []
        found = reply.information if isinstance(reply, ReadDeviceInformationResponse) else {}
        texts = [
            found[key].decode("ascii", "replace") for key in range(3) if isinstance(found.get(key), bytes)
        ]
        return ["".join(filter(str.isprintable, text)).strip() for text in texts]

    def close(self) -> None:
        with self._bus:
            self._drop()

    def _ask_name(self, unit: int, timeout_s: float) -> ModbusPDU | None:
        reply = None
        try:
            with self._bus:
                reply = self._exchange(unit, ReadDeviceInformationRequest(), timeout_s)
        except ModbusRefusal as refusal:
            if refusal.code not in _NOT_SUPPORTED:
                raise
        self._naming.add(unit)
        return reply

    def _pass_late_reply(self, unit: int, timeout_s: float) -> None:
        """RTU has no transaction number, but a unit answers in order.

        Its answer to function 43 looks like no other, so no older reply can follow that. If it ignores
        the function, the wait lets the late reply go by.
        """
        try:
            with suppress(ModbusRefusal):
                self._ask_name(unit, timeout_s)
        except Unanswered:
            if unit in self._naming:
                raise
        self._owing.discard(unit)

    def _read(self, unit: int, table: Table, address: int, count: int, timeout_s: float) -> Sequence[int]:
        if unit in self._owing:
            self._pass_late_reply(unit, timeout_s)
        with self._bus:
            try:
                reply = self._exchange(unit, _READS[table](address=address, count=count), timeout_s)
                bits = table in ("coil", "discrete")
                values = [int(bit) for bit in reply.bits] if bits else reply.registers
                if len(values) != (count + -count % 8 if bits else count):
                    self._drop()
                    raise Garbled(f"it sent {len(values)} values from address {address}, not {count}")
            except Unanswered:
                if self._address.scheme != "tcp":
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
            if self.pause_s:
                time.sleep(max(0.0, self._heard_at + self.pause_s - time.monotonic()))
            if self._address.scheme == "rtu+tcp" and _readable(client, 0):
                client.recv(None)  # what a bridge has passed on already cannot answer this request
            client.send(frame := client.framer.buildFrame(request))
            reply = self._reply(client, request, frame, timeout_s, fits)
        except ModbusError:
            self._drop()
            raise
        except (ModbusException, OSError) as error:
            self._drop()
            raise Silent(f"the connection to {self._address} was lost") from error
        if reply.isError():
            raise exception_reply(request.address, reply.exception_code)
        return reply

    def _reply(
        self,
        client: ModbusSerialClient | ModbusTcpClient,
        request: ModbusPDU,
        frame: bytes,
        timeout_s: float,
        fits: Callable[[ModbusPDU], bool],
    ) -> ModbusPDU:
        """The first whole frame from the unit that can be the answer."""
        deadline = time.monotonic() + timeout_s
        echo_left = len(frame) if self._address.echo else 0
        pending = first = b""
        while (left_s := deadline - time.monotonic()) > 0 and _readable(client, left_s):
            data, self._heard_at = _received(client), time.monotonic()
            data, echo_left = data[echo_left:], max(0, echo_left - len(data))
            pending, first = pending[-1024:] + data, first[: len(frame)] + data
            while pending:
                try:
                    used, reply = client.framer.handleFrame(pending, request.dev_id, request.transaction_id)
                except ModbusIOException:
                    used, reply = len(pending), None
                pending = pending[used:]
                if reply is None:
                    break
                if reply.function_code & 0x7F == request.function_code and (reply.isError() or fits(reply)):
                    return reply
        if first.startswith(frame) and self._address.scheme == "rtu":
            raise Garbled("the adapter hands back what it sends; add `echo=1` to the settings in the `url`")
        raise Garbled("its reply was garbled") if first else Silent(f"no reply within {timeout_s:g} s")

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
            self._client.framer.decoder = _Decoder(is_server=False)
            if not self._client.connect():
                raise Silent(f"cannot connect to {at}{_port_trouble(at.place) if at.scheme == 'rtu' else ''}")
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


def _port_trouble(path: str) -> str:
    if not os.access(path, os.F_OK):
        return ": there is no such port; is the adapter plugged in?"
    if not os.access(path, os.R_OK | os.W_OK):
        return ": permission denied; add this user to the port's group"
    return ": another program has it open, or it is not a serial port"
