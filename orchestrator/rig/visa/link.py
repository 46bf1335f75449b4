"""The wire to one instrument: bounded in time, one caller at a time, and never one reply behind.

After a missing or garbled reply it asks for the identity, and throws lines away until that arrives.
An instrument answers in order, so no older reply can follow it. Then the query is asked again.
(`clear()` is no help: serial ports lack it, and on a socket whose peer has closed it never returns.)
"""

import re
import select
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any
from weakref import WeakValueDictionary

from orchestrator.rig.protocols import Identity
from orchestrator.rig.retry import LostReply, Retrier
from orchestrator.rig.visa.commands import matches
from orchestrator.rig.visa.options import VisaOptions
from orchestrator.rig.visa.profile import VisaProfile
from orchestrator.rig.visa.resource import close_resource, open_resource, tuned_socket

LONGEST_LINE = 1024
MOST_LINES = 8  # stale or empty ones passed over while waiting for a reply
MOST_ERRORS = 64
NOISE = "\ufffd"  # stands for a byte that is not printable ASCII
_ENDS = {"LF": b"\n", "CR": b"\r", "CRLF": b"\r\n"}
_IDENTITY = re.compile(r"[^,]*[A-Za-z]{3}[^,]*,([^,]+),([^,]*)")  # maker, model, serial number
_ERROR_CODE = re.compile(r"[-+]?\d+(?=,|$)")
_QUERY_ERRORS = (-410, -420)  # interrupted and unterminated: what a lost reply leaves in the error queue


class VisaError(Exception):
    """Silence, noise or a lost connection. Nothing more on this connection can be trusted."""


class NoReply(VisaError, LostReply):
    """Asking again may help."""


class VisaLink:
    """Hold `lock` around any use."""

    def __init__(self, options: VisaOptions, profile: VisaProfile) -> None:
        self.lock = threading.RLock()
        self.retrier = Retrier()
        self.connections = 0  # tells a driver that the instrument may have restarted
        self._options, self._profile = options, profile
        self._resource: Any = None
        self._socket: socket.socket | None = None
        self._identity: Identity | None = None
        self._identity_owed = False  # one was asked for in vain, and may yet arrive
        self._reply_behind_identity = False  # and another late reply may follow that one
        self._may_reconnect = False  # the last message was answered, so a new connection loses nothing
        self._retries_at_last_error_check = 0
        self._used_at = 0.0

    @property
    def is_open(self) -> bool:
        return self._resource is not None

    @property
    def emulated(self) -> bool:
        return bool(self._identity and self._identity.emulated)

    def connect(self) -> None:
        if self._resource is None:
            self.identify()

    def identify(self) -> Identity:
        return self.retrier.run(self._identify, self._options.timeout)

    def close(self, failed: bool = False) -> None:
        resource, self._resource = self._resource, None
        if resource is not None:
            close_resource(resource, failed)

    def send(self, command: str, block: bytes | None = None) -> None:
        self._reconnect_if_closed()
        self._may_reconnect = False
        self._write(command, block)

    def ask(self, query: str, stray: str | None = None, expected: Callable[[str], str] | None = None) -> str:
        """`expected` says what a garbled reply should have looked like, and gives "" for a good one."""
        out_of_step = False

        def attempt() -> str:
            nonlocal out_of_step
            if out_of_step:
                self._identify()
            out_of_step = True
            reply = self._ask(query, stray)
            if form := (expected and expected(reply)) or (NOISE in reply and "text"):
                raise NoReply(f"`{query}` gives `{reply}`, which does not look like {form}")
            return reply

        return self.retrier.run(attempt, self._options.timeout)

    def ask_block(self, query: str, most_bytes: int) -> bytes:
        """A definite-length block, read by count, since its bytes may look like terminators."""
        self.send(query)
        with self._guard(f"no whole reply to `{query}`"):
            self._resource.read_termination = None
            head = self._resource.read_bytes(2)
            digits = self._resource.read_bytes(int(head[1:])) if re.fullmatch(b"#[1-9]", head) else b""
            if not digits.isdigit() or (size := int(digits)) > most_bytes:
                raise ValueError(f"it begins {head + digits!r}")
            # On a stream, the terminator that may follow is an empty line to the next query. A bus marks
            # the end of a message, which must be read to there. Over USB every chunk looks like the end.
            bus = not (self._options.on_serial or self._options.visa.endswith("SOCKET"))
            data = bytearray()
            while len(data) < size:
                if not (
                    chunk := self._resource.read_bytes(size - len(data) + 2 * bus, break_on_termchar=bus)
                ):
                    raise ValueError(f"it ends after {len(data)} of {size} bytes")
                data += chunk
            self._resource.read_termination = "\n"
        return bytes(data[:size])

    def errors(self, stray: str | None = None) -> list[str]:
        """Empties the error queue."""
        query = self._profile.errors
        if not query:
            return []
        found: list[tuple[int, str]] = []
        for _ in range(MOST_ERRORS):
            reply = self.ask(query, stray, lambda text: "" if _ERROR_CODE.match(text) else "an error code")
            if not (code := int(reply.partition(",")[0])):
                break
            found.append((code, reply))
        else:
            raise VisaError(f"its error queue does not empty; it begins with {found[0][1]}")
        ours = _QUERY_ERRORS if self.retrier.count != self._retries_at_last_error_check else ()
        self._retries_at_last_error_check = self.retrier.count
        return [reply for code, reply in found if code not in ours]

    def _identify(self) -> Identity:
        if self._may_reconnect and self._peer_has_closed():
            self.close(failed=True)
        query = self._profile.identify
        if self._resource is None:
            self._open_with(query)
        else:
            self._write(query)
        owed, self._identity_owed = self._identity_owed, True
        text = self._next_identity(query)
        if self._reply_behind_identity:  # this may be the old identity, so wait for silence
            with suppress(VisaError):
                list(self._lines(query))
        self._identity_owed, self._reply_behind_identity = owed and not self._reply_behind_identity, False
        if not self._is_identity(text):
            raise VisaError(f"it says it is `{text}`, but the profile is for the {self._profile.model[0]}")
        if self._identity and _model_and_serial(self._identity.text) != _model_and_serial(text):
            raise VisaError(f"it says it is `{text}`, but `{self._identity.text}` was there before")
        self._identity = Identity(text, emulated="EMULATOR" in text.upper())
        return self._identity

    def _next_identity(self, query: str) -> str:
        """The next line that is any instrument's identity."""
        line = ""
        try:
            for line in self._lines(query):
                if NOISE not in line and (_IDENTITY.match(line) or self._is_identity(line)):
                    return line
        except NoReply:
            if self._identity or not line:
                raise
        raise NoReply(
            f"`{query}` gives `{line[:60]}`, which is not the identity expected; "
            "if this is the right instrument, give its profile that text as `identity`"
        )

    def _open_with(self, query: str) -> None:
        self._may_reconnect = False
        with self._guard("cannot open it"):
            self._resource = open_resource(self._options)
            self._socket = tuned_socket(self._resource)
        self.connections += 1
        try:
            self._write(query)
        except NoReply:  # PyVISA-py shows a refused connection only now
            self.close(failed=True)
            raise

    def _reconnect_if_closed(self) -> None:
        """Some instruments close a connection that has been idle for a few seconds."""
        if self._may_reconnect and self._peer_has_closed():
            self.retrier.count += 1
            self.identify()

    def _peer_has_closed(self) -> bool:
        try:
            self._check_socket()
        except OSError:
            return True
        return False

    def _check_socket(self) -> None:
        """PyVISA-py would spin on a closed socket until the timeout."""
        wire = self._socket if self.is_open else None
        if wire and select.select([wire], [], [], 0)[0] and not wire.recv(1, socket.MSG_PEEK):
            raise ConnectionError("it has closed the connection")

    def _write(self, command: str, block: bytes | None = None) -> None:
        data = command.encode() + (b"" if block is None else b" #8%08d%b" % (len(block), block))
        data += _ENDS[self._profile.commands_end]
        if self._profile.pause and not self.emulated:
            time.sleep(max(0.0, self._used_at + self._profile.pause - time.monotonic()))
        with self._guard(f"cannot send `{command}`"):
            self._check_socket()
            if self._resource.write_raw(data) < len(data):
                raise OSError("the write was cut short")
        self._used_at = time.monotonic()

    def _ask(self, query: str, stray: str | None) -> str:
        """A second identity is the answer to a try that timed out, and is passed over like `stray`."""
        self._reconnect_if_closed()
        self._write(query)
        self._reply_behind_identity = self._identity_owed
        reply = next(line for line in self._lines(query) if line != stray and not self._is_identity(line))
        self._identity_owed = self._reply_behind_identity = False
        # A stray with no terminator of its own runs into the next reply.
        return reply.removeprefix(stray) if stray and reply.startswith((f"{stray}-", f"{stray}+")) else reply

    def _is_identity(self, line: str) -> bool:
        if self._profile.identity:
            return any(matches(pattern, line) for pattern in self._profile.identity)
        found = _IDENTITY.match(line)
        return bool(
            found and any(matches(_squeeze(each), _squeeze(found[1])) for each in self._profile.model)
        )

    def _lines(self, query: str) -> Iterator[str]:
        deadline = time.monotonic() + self._options.timeout
        line = ""
        for _ in range(MOST_LINES):
            with self._guard(f"no reply to `{query}`" + (f" but `{line[:60]}`" if line else "")):
                raw = self._read_line(deadline)
            self._may_reconnect, self._used_at = True, time.monotonic()
            if text := re.sub("[^ -~]", NOISE, raw.strip().decode("latin-1")):
                yield (line := text)
        raise NoReply(f"no reply to `{query}` but `{line[:60]}`")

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
        return NOISE.encode()  # a line without end

    @contextmanager
    def _guard(self, doing: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # back ends raise anything, down to a bare Exception
            late = isinstance(error, TimeoutError) or "VI_ERROR_TMO" in str(error)
            cause = f"timed out after {self._options.timeout:g} s" if late else " ".join(str(error).split())
            raise NoReply(f"{doing}: {cause or type(error).__name__}") from error


def _squeeze(text: str) -> str:
    return text.replace(" ", "").upper()


def _model_and_serial(identity: str) -> tuple[str, ...]:
    found = _IDENTITY.match(identity)
    return tuple(map(_squeeze, found.groups() if found else [identity]))


_links: WeakValueDictionary[object, VisaLink] = WeakValueDictionary()
_links_lock = threading.Lock()


def link_to(options: VisaOptions, profile: VisaProfile) -> VisaLink:
    """Devices that are channels of one instrument get one link, and so one lock."""
    key = (options.visa, options.backend, options.timeout, options.serial, options.profile, profile.model)
    with _links_lock:
        return _links.setdefault(key, VisaLink(options, profile))
