"""The far end of a Modbus line, written from the protocol and not from pymodbus or the emulators."""

import os
import select
import socket
import struct
import threading
import tty
from contextlib import suppress


def rtu(body):
    """A frame with its CRC: start 0xFFFF, reflected polynomial 0xA001, low byte first."""
    body, crc = bytes.fromhex(body) if isinstance(body, str) else body, 0xFFFF
    for byte in body:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return body + struct.pack("<H", crc)


class Line:
    """Hands each request to `answer` and sends what that returns. `heard` keeps the requests."""

    def __init__(self, answer):
        self.answer, self.heard, self.connections = answer, [], 0
        self._wake, self._waker = os.pipe()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def close(self):
        if self._thread.is_alive():
            os.write(self._waker, b"x")
            self._thread.join()
            os.close(self._wake)
            os.close(self._waker)

    def _ready(self, *sources):
        ready = select.select([self._wake, *sources], [], [])[0]
        return None if self._wake in ready else ready[0]

    def _reply(self, request):
        self.heard.append(request)
        return self.answer(request) or b""


class Socket(Line):
    def __init__(self, answer, scheme="tcp", port=0):
        self._listener = socket.create_server(("127.0.0.1", port))
        self.port = self._listener.getsockname()[1]
        self.url = f"{scheme}://127.0.0.1:{self.port}"
        super().__init__(answer)

    def _serve(self):
        peers = []
        while ready := self._ready(*peers, self._listener):
            if ready is self._listener:
                peers.append(ready.accept()[0])
                self.connections += 1
                continue
            with suppress(OSError):
                if request := ready.recv(4096):
                    ready.sendall(self._reply(request))
                    continue
            peers.remove(ready)
            ready.close()
        for each in (*peers, self._listener):
            each.close()


class Terminal(Line):
    """A serial adapter under a stable name, as udev gives one. Closing it unplugs it."""

    def __init__(self, answer, path):
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        path.symlink_to(os.ttyname(self._slave))
        self.path, self.url = path, f"rtu://{path}?baud=115200"
        super().__init__(answer)

    def _serve(self):
        while self._ready(self._master):
            os.write(self._master, self._reply(os.read(self._master, 4096)))
        self.path.unlink()
        os.close(self._master)
        os.close(self._slave)


def script(*replies):
    """Answers with these in turn, and then with silence."""
    left = iter(replies)
    return lambda request: next(left, None)


class Table:
    """A unit that only stores words, by address. Holding registers, inputs and coils share them."""

    def __init__(self, words, name=None):
        self.words, self.name = dict(words), name
        self.requests, self.writes = [], []  # PDUs in hex; (address, word)
        self.mute, self.stuck, self.refuses = False, set(), set()
        self.on_write = lambda address, word: None

    def tcp(self, request):
        reply = self.pdu(request[7:])
        return reply and request[:4] + struct.pack(">H", len(reply) + 1) + request[6:7] + reply

    def rtu(self, request):
        assert request == rtu(request[:-2])
        reply = self.pdu(request[1:-2])
        return reply and rtu(request[:1] + reply)

    def pdu(self, request):
        """A mute unit still obeys: only its answers are lost."""
        self.requests.append(request.hex(" "))
        reply = self._obey(request)
        return None if self.mute else reply

    def _obey(self, request):
        function = request[0]
        if function == 43:
            if self.name is None:
                return b"\xab\x01"
            objects = b"".join(bytes([key, len(text)]) + text.encode() for key, text in enumerate(self.name))
            return bytes([43, 14, 1, 1, 0, 0, len(self.name)]) + objects
        address, number = struct.unpack(">HH", request[1:5])
        span = range(address, address + (1 if function in (5, 6) else number))
        if any(at not in self.words for at in span):
            return bytes([function | 0x80, 2])
        if function in (1, 2):
            bits = sum(self.words[at] << place for place, at in enumerate(span))
            return bytes([function, size := (number + 7) // 8]) + bits.to_bytes(size, "little")
        if function in (3, 4):
            return struct.pack(
                f">BB{number}H", function, 2 * number, *(self.words[at] & 0xFFFF for at in span)
            )
        if address in self.refuses:
            return bytes([function | 0x80, 4])
        words = {5: [int(number == 0xFF00)], 6: [number]}.get(function) or struct.unpack(
            f">{number}H", request[6:]
        )
        for at, word in zip(span, words, strict=True):
            self.writes.append((at, word))
            if at not in self.stuck:
                self.words[at] = word
                self.on_write(at, word)
        return request[:5]


def oracle():
    """At power-up: 12.8 V, no current, 25 °C, and float charging."""
    return Table(enumerate([2560, 0, 1500, 1, 0, 0, 0, 1, 0, 0, 0, 0, 500, 13650, -180, 9350, 1, 0]))


def watlow():
    return Table({100: 235, 101: 0, 300: 200, 606: 1, 901: 1, 2000: 0})
