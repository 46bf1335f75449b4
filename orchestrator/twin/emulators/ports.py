"""Loopback sockets and pseudo-terminals, all served by one thread."""

import logging
import os
import selectors
import socket
import threading
import tty
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

HOST = "127.0.0.1"
CHUNK = 65536
MAX_REQUEST = 32_000_000  # bytes; a little more than the DAQ's largest pattern

log = logging.getLogger(__name__)


class Response(NamedTuple):
    used: int  # bytes of the request; 0 while it is incomplete
    reply: bytes = b""
    late_s: float = 0.0  # of real time
    withheld: bool = False  # until the client gives up waiting and sends its next request
    echo: bytes = b""  # what a two-wire adapter hands back of the request, at once


Dialect = Callable[[bytes], Response]  # answers the first request in what has arrived


class Hub:
    """Serves every port. Emulators and the world are touched only under its lock."""

    def __init__(self, after_requests: Callable[[], None]) -> None:
        self.lock = threading.RLock()
        self.selector = selectors.DefaultSelector()
        self.before_requests: Callable[[], None] = lambda: None
        self.after_requests = after_requests
        self.ports: list[Port] = []
        self._terminals: set[EmulatedLink] = set()
        self._wake_reader, self._wake_writer = socket.socketpair()
        self._open = True
        self.selector.register(self._wake_reader, selectors.EVENT_READ, lambda: None)
        self._thread = threading.Thread(target=self._serve, name="emulators", daemon=True)
        self._thread.start()

    @contextmanager
    def settled(self) -> Iterator[None]:
        """Hold the lock, once all that clients have already sent has taken effect."""
        with self.lock:
            for link in list(self._terminals):  # the kernel announces a terminal's input late
                link.serve()
            # One pass may only accept a client, or free a write held back for an acknowledgement.
            # The bound keeps busy clients from stopping time.
            for _ in range(16):
                if not (self._open and (ready := self.selector.select(0))):
                    break
                for key, _events in ready:
                    key.data()
            yield

    def watch(self, link: "EmulatedLink") -> None:
        self.selector.register(link.fd, selectors.EVENT_READ, link.serve)
        if link.peer is None:
            self._terminals.add(link)

    def forget(self, link: "EmulatedLink") -> None:
        self.selector.unregister(link.fd)
        self._terminals.discard(link)

    def close(self) -> None:
        with self.lock:
            if not self._open:
                return
            self._open = False
            for port in self.ports:
                port.close()
        self._wake_writer.close()
        self._thread.join()
        self.selector.close()
        self._wake_reader.close()

    def _serve(self) -> None:
        while self._open:
            ready = self.selector.select()
            with self.lock:
                self.before_requests()
                for key, _events in ready:
                    key.data()


class EmulatedLink:
    """One client's connection, or the instrument's end of a serial cable."""

    def __init__(self, port: "Port", fd: int, peer: socket.socket | None = None) -> None:
        self.port, self.hub, self.fd, self.peer = port, port.hub, fd, peer
        self._heard = b""
        self._unsent = bytearray()
        self._withheld = b""
        self._late: threading.Timer | None = None
        self._backed_up = False
        os.set_blocking(fd, False)
        port.links.add(self)
        self.hub.watch(self)

    def serve(self) -> None:
        if self not in self.port.links:  # closed since the selector named it
            return
        connected = self._listen()
        try:
            self._answer()
        except Exception:  # one request must not silence the whole lab
            log.exception("an emulator failed on %r", self._heard[:80])
            self._heard = b""
        if not (connected and self._speak()):
            self.close()

    def close(self) -> None:
        self.port.links.discard(self)
        self.hub.forget(self)
        if self._late:
            self._late.cancel()
        if self.peer:
            self.peer.close()
        else:
            os.close(self.fd)

    def _listen(self) -> bool:
        try:
            while chunk := os.read(self.fd, CHUNK):
                self._heard = self._heard + chunk if len(self._heard) < MAX_REQUEST else b""
                if len(chunk) < CHUNK:
                    return True
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def _answer(self) -> None:
        while self._heard and (answer := self.port.dialect(self._heard)).used:
            self._heard = self._heard[answer.used :]
            self._unsent += answer.echo + self._withheld + (b"" if answer.withheld else answer.reply)
            self._withheld = answer.reply if answer.withheld else b""
            self.hub.after_requests()
            if answer.late_s and not self._late:
                self._late = threading.Timer(answer.late_s, self._release)
                self._late.daemon = True
                self._late.start()

    def _release(self) -> None:
        with self.hub.lock:
            self._late = None
            self.serve()

    def _speak(self) -> bool:
        try:
            if self._unsent and not self._late:
                with suppress(BlockingIOError):
                    del self._unsent[: os.write(self.fd, self._unsent)]
            elif self.peer and hasattr(socket, "TCP_QUICKACK"):
                # With no reply to carry the acknowledgement, the client's next write would wait 40 ms.
                self.peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        except OSError:
            return False
        if self._backed_up != (backed_up := bool(self._unsent) and not self._late):
            self._backed_up = backed_up
            self.hub.selector.modify(
                self.fd, selectors.EVENT_READ | selectors.EVENT_WRITE * backed_up, self.serve
            )
        return True


class Port:
    """Where clients reach one instrument, or the several on one bus. Its address survives unplugging."""

    place: str  # a port number or a path

    def __init__(self, hub: Hub, dialect: Dialect) -> None:
        self.hub, self.dialect = hub, dialect
        self.links: set[EmulatedLink] = set()
        self.plugged = False
        hub.ports.append(self)

    def plug(self, plugged: bool) -> None:
        if plugged != self.plugged:
            self.plugged = plugged
            self.hang_up()
            if plugged:
                self._connect()
            else:
                self._disconnect()

    def hang_up(self) -> None:
        for link in list(self.links):
            link.close()

    def close(self) -> None:
        self.plug(False)

    def _connect(self) -> None:
        raise NotImplementedError

    def _disconnect(self) -> None:
        raise NotImplementedError


class Tcp(Port):
    def __init__(self, hub: Hub, dialect: Dialect) -> None:
        super().__init__(hub, dialect)
        self.place = "0"
        self._bind()
        self.plug(True)

    def close(self) -> None:
        super().close()
        self._socket.close()

    def _bind(self) -> None:
        self._socket = socket.socket()
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._socket.setblocking(False)
        self._socket.bind((HOST, int(self.place)))
        self.place = str(self._socket.getsockname()[1])

    def _connect(self) -> None:
        self._socket.listen()
        self.hub.selector.register(self._socket, selectors.EVENT_READ, self._accept)

    def _disconnect(self) -> None:
        self.hub.selector.unregister(self._socket)
        self._socket.close()
        self._bind()  # refuses clients, but keeps the number from being handed to someone else

    def _accept(self) -> None:
        with suppress(OSError):
            peer, _ = self._socket.accept()
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            EmulatedLink(self, peer.fileno(), peer)


class Terminal(Port):
    """A pseudo-terminal behind a symbolic link, as udev names a USB adapter."""

    def __init__(self, hub: Hub, dialect: Dialect, path: Path) -> None:
        super().__init__(hub, dialect)
        self.path, self.place = path, str(path)
        self.plug(True)

    def _connect(self) -> None:
        ours, self._theirs = os.openpty()  # both ends stay open, so clients may come and go
        tty.setraw(self._theirs)
        self.path.symlink_to(os.ttyname(self._theirs))
        EmulatedLink(self, ours)

    def _disconnect(self) -> None:
        self.path.unlink(missing_ok=True)
        os.close(self._theirs)
