"""The wire to one instrument: bounded in time, one caller at a time, and never one reply behind.

After any failure the resource is closed. On reopening, lines are thrown away until the identity
arrives; an instrument answers in order, so no older reply can follow it. (`clear()` is no help:
serial ports lack it, and on a socket whose peer has closed it never returns.)
"""

import re
import select
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any
from weakref import WeakValueDictionary

from orchestrator.rig.protocols import Identity
from orchestrator.rig.visa.options import Serial, VisaOptions
from orchestrator.rig.visa.profile import VisaProfile

LONGEST_LINE = 1024
MOST_LINES = 8  # stale or empty ones passed over while waiting for a reply
MOST_ERRORS = 64
_ENDS = {"LF": b"\n", "CR": b"\r", "CRLF": b"\r\n"}
_IDENTITY = re.compile(r"[^,]*[A-Za-z]{3}[^,]*,([^,]+),([^,]*)")  # maker, model, serial number


class VisaError(Exception):
    """Silence, noise or a lost connection. Nothing more on this connection can be trusted."""


class VisaLink:
    """Hold `lock` around any use."""

    def __init__(self, options: VisaOptions, profile: VisaProfile) -> None:
        self.lock = threading.RLock()
        self.connections = 0  # tells a driver that the instrument may have restarted
        self._options, self._profile = options, profile
        self._models = {_squeeze(model) for model in profile.model}
        self._resource: Any = None
        self._socket: socket.socket | None = None  # under the resource, if PyVISA-py has one there
        self._identity: Identity | None = None
        self._owed = False  # an identity was asked for in vain, and may yet arrive
        self._tangled = False  # and another reply may be behind that one

    @property
    def is_open(self) -> bool:
        return self._resource is not None

    def connect(self) -> Identity:
        if self._resource is None or self._identity is None:
            with self._guard("cannot open it"):
                self._resource = _open(self._options)
                self._socket = _tuned_socket(self._resource)
            self.connections += 1
            return self.identify()
        return self._identity

    def identify(self) -> Identity:
        if self._resource is None:
            return self.connect()
        query = self._profile.identify
        self.send(query)
        owed, self._owed = self._owed, True
        text = next(line for line in self._lines(query) if _IDENTITY.match(line))
        if self._tangled:  # this may be the old identity, so wait for silence
            with suppress(VisaError):
                list(self._lines(query))
        self._owed, self._tangled = owed and not self._tangled, False
        if not self._is_identity(text):
            raise VisaError(f"it says it is `{text}`, but the profile is for the {self._profile.model[0]}")
        if self._identity and _unit(self._identity.text) != _unit(text):
            raise VisaError(f"it says it is `{text}`, but `{self._identity.text}` was there before")
        self._identity = Identity(text, emulated="EMULATOR" in text.upper())
        return self._identity

    def close(self) -> None:
        resource, self._resource = self._resource, None
        if resource is not None:
            with suppress(Exception):  # it is gone either way
                resource.close()

    def send(self, command: str, block: bytes | None = None) -> None:
        data = command.encode() + (b"" if block is None else b" #8%08d%b" % (len(block), block))
        data += _ENDS[self._profile.commands_end]
        with self._guard(f"cannot send `{command}`"):
            # PyVISA-py would spin on a closed socket until the timeout.
            wire = self._socket
            if wire and select.select([wire], [], [], 0)[0] and not wire.recv(1, socket.MSG_PEEK):
                raise ConnectionError("it has closed the connection")
            if self._resource.write_raw(data) < len(data):
                raise OSError("the write was cut short")

    def ask(self, query: str, stray: str | None = None) -> str:
        """A second identity is the answer to a try that timed out, and is passed over like `stray`."""
        self.send(query)
        self._tangled = self._owed
        reply = next(line for line in self._lines(query) if line != stray and not self._is_identity(line))
        self._owed = self._tangled = False
        # A stray with no terminator of its own runs into the next reply.
        return reply.removeprefix(stray) if stray and reply.startswith((f"{stray}-", f"{stray}+")) else reply

    def ask_block(self, query: str, most_bytes: int) -> bytes:
        """A definite-length block, read by count, since its bytes may look like terminators."""
        self.send(query)
        with self._guard(f"no whole reply to `{query}`"):
            self._resource.read_termination = None
            head = self._resource.read_bytes(2)
            digits = self._resource.read_bytes(int(head[1:])) if re.fullmatch(b"#[1-9]", head) else b""
            if not digits.isdigit() or int(digits) > most_bytes:
                raise ValueError(f"it begins {head + digits!r}")
            # On a stream, the terminator that may follow is an empty line to the next query.
            # A bus marks the end of a message, which must be read to there.
            bus = not (self._options.on_serial or self._options.visa.endswith("SOCKET"))
            data: bytes = self._resource.read_bytes(int(digits) + 2 * bus, break_on_termchar=bus)
            self._resource.read_termination = "\n"
        return data[: int(digits)]

    def errors(self, stray: str | None = None) -> list[str]:
        """Empties the error queue."""
        found: list[str] = []
        while query := self._profile.errors:
            reply = self.ask(query, stray)
            code = re.match(r"[-+]?\d+(?=,|$)", reply)
            if not code:
                raise VisaError(f"`{query}` gave `{reply}`, which is no error code")
            if not int(code[0]):
                break
            found.append(reply)
            if len(found) == MOST_ERRORS:
                raise VisaError(f"its error queue does not empty; it begins with {found[0]}")
        return found

    def _is_identity(self, line: str) -> bool:
        return _unit(line)[0] in self._models

    def _lines(self, query: str) -> Iterator[str]:
        deadline = time.monotonic() + self._options.timeout
        line = ""
        for _ in range(MOST_LINES):
            with self._guard(f"no reply to `{query}`" + (f" but `{line[:60]}`" if line else "")):
                raw = self._read_line(deadline)
            # Noise becomes text that fits no reply.
            if text := re.sub("[^ -~]", "\ufffd", raw.strip().decode("latin-1")):
                yield (line := text)
        raise VisaError(f"no reply to `{query}` but `{line[:60]}`")

    def _read_line(self, deadline: float) -> bytes:
        line: bytes = b""
        while len(line) < LONGEST_LINE:
            if time.monotonic() > deadline:
                raise TimeoutError
            if self._profile.replies_end == "LF":
                line = bytes(self._resource.read_bytes(LONGEST_LINE, break_on_termchar=True))
                if len(line) < LONGEST_LINE:
                    return line.lstrip().partition(b"\n")[0]  # USB may bring a stray in the same message
            elif (line := line + bytes(self._resource.read_bytes(1))).endswith((b"\r", b"\n")):
                return line
        raise ValueError("it sends a line without end")

    @contextmanager
    def _guard(self, doing: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # back ends raise anything, down to a bare Exception
            late = isinstance(error, TimeoutError) or "VI_ERROR_TMO" in str(error)
            cause = f"timed out after {self._options.timeout:g} s" if late else " ".join(str(error).split())
            raise VisaError(f"{doing}: {cause or type(error).__name__}") from error


def _squeeze(text: str) -> str:
    return text.replace(" ", "").upper()


def _unit(identity: str) -> tuple[str, str]:
    found = _IDENTITY.match(identity)
    return (_squeeze(found[1]), _squeeze(found[2])) if found else ("", "")


_links: WeakValueDictionary[object, VisaLink] = WeakValueDictionary()
_shared = threading.Lock()


def link_to(options: VisaOptions, profile: VisaProfile) -> VisaLink:
    """Devices that are channels of one instrument get one link, and so one lock."""
    key = (options.visa, options.backend, options.timeout, options.serial, options.profile, profile.model)
    with _shared:
        return _links.setdefault(key, VisaLink(options, profile))


def _open(options: VisaOptions) -> Any:
    import pyvisa  # slow, and not needed to load a rig file

    with _shared:  # there is one manager for each back end, and closing it would close every instrument
        manager = pyvisa.ResourceManager(options.backend)
    milliseconds = max(1, round(options.timeout * 1000))
    resource: Any = manager.open_resource(options.visa, open_timeout=milliseconds)
    try:
        resource.timeout = milliseconds
        resource.read_termination = "\n"
        if options.on_serial:
            serial = options.serial or Serial()
            resource.baud_rate, resource.data_bits = serial.baud, serial.data_bits
            resource.parity = pyvisa.constants.Parity[serial.parity]
            resource.stop_bits = pyvisa.constants.StopBits(10 * serial.stop_bits)
            resource.flow_control = pyvisa.constants.ControlFlow[serial.flow_control]
    except Exception:
        resource.close()
        raise
    return resource


def _tuned_socket(resource: Any) -> socket.socket | None:
    """PyVISA-py cannot set TCP_NODELAY, which saves 40 ms on a query after a write, nor time a write out."""
    session = getattr(resource.visalib, "sessions", {}).get(resource.session)
    if not isinstance(wire := getattr(session, "interface", None), socket.socket):
        return None
    wire.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        wire.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, round(resource.timeout))
    return wire
