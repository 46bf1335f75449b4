"""Bare clients that share no code with the drivers."""

import re
import socket
import struct

from ruamel.yaml import YAML

from orchestrator.model.program import Battery
from orchestrator.rig.file import parse_rig
from orchestrator.twin.emulators.lab import Lab

BATTERY = Battery("test", "lead-acid", 65, 10.5, 14.4, 13.65, -0.018)
SMALL = Battery("small", "lead-acid", 1.3, 10.5, 14.4, 13.65, -0.018)


def one_device(profile, keys="", battery=BATTERY, **options):
    """A lab whose only device is named `it`."""
    modbus = re.match(r"oracle|watlow|eurotherm|modbus|icpdas|wago|riden|/", profile)
    address = 'modbus: {url: "tcp://it.invalid"}' if modbus else 'visa: "TCPIP::it.invalid::INSTR"'
    text = f"""
        station: test
        devices:
          it: {{profile: {profile}, {address}, {keys}}}
        channels: [{{name: a, devices: [it]}}]
    """
    return Lab(battery, parse_rig(text, "rig.yaml"), **options)


def address(lab, device="it"):
    """The port number, or the path of the pseudo-terminal."""
    entry = YAML(typ="safe").load(lab.rig_text())["devices"][device]
    written = entry.get("visa") or entry["modbus"]["url"]
    if path := re.match(r"(?:ASRL|rtu://)([^?:]+)", written):
        return path[1]
    return int(re.search(r"127\.0\.0\.1:+(\d+)", written)[1])


class Wire:
    def __init__(self, lab, device="it", ending=b"\n"):
        self.socket = socket.create_connection(("127.0.0.1", address(lab, device)), timeout=10)
        self.ending, self.lab = ending, lab

    def __del__(self):
        if hasattr(self, "socket"):
            self.socket.close()

    def take(self, count):
        data = b""
        while len(data) < count:
            if not (more := self.socket.recv(count - len(data))):
                raise ConnectionResetError
            data += more
        return data

    def line(self):
        data = b""
        while not data.endswith(self.ending):
            data += self.take(1)
        return data.removesuffix(self.ending).decode("latin-1")

    def send(self, *commands):
        for each in commands:
            self.socket.sendall((each if isinstance(each, bytes) else each.encode()) + self.ending)

    def ask(self, query):
        self.send(query)
        return self.line()

    def number(self, query):
        return float(self.ask(query))

    def error(self):
        return int(self.ask("SYST:ERR?").split(",")[0])

    def silent(self):
        """Whether nothing came in answer to all that was sent."""
        self.lab.advance(0)
        self.socket.setblocking(False)
        try:
            return not self.socket.recv(1, socket.MSG_PEEK)
        except BlockingIOError:
            return True
        finally:
            self.socket.settimeout(10)


class Modbus(Wire):
    def request(self, pdu, unit=1):
        self.socket.sendall(struct.pack(">HHHB", 7, 0, len(pdu) + 1, unit) + pdu)
        transaction, _, length, answerer = struct.unpack(">HHHB", self.take(7))
        assert (transaction, answerer) == (7, unit)
        return self.take(length - 1)

    def read(self, first, count=1, function=3, unit=1):
        reply = self.request(struct.pack(">BHH", function, first, count), unit)
        assert reply[:2] == bytes((function, 2 * count))
        return list(struct.unpack(f">{count}h", reply[2:]))

    def write(self, first, *words):
        """Returns the exception code, or 0."""
        data = struct.pack(f">{len(words)}H", *(word & 0xFFFF for word in words))
        head = b"\x06" if len(words) == 1 else b"\x10"
        count = b"" if len(words) == 1 else struct.pack(">HB", len(words), len(data))
        reply = self.request(head + struct.pack(">H", first) + count + data)
        return reply[1] if reply[0] & 0x80 else 0

    def coil(self, number, closed):
        request = struct.pack(">BHH", 5, number, 0xFF00 * closed)
        assert self.request(request) == request
