"""An instrument that only knows its lines, on a socket or a pseudo-terminal."""

import os
import select
import socket
import threading
import tty
from contextlib import contextmanager, suppress

from orchestrator.model.program import Drive
from orchestrator.model.signals import Outputs
from orchestrator.rig.file import PROFILES
from orchestrator.rig.protocols import NO_INPUTS
from orchestrator.rig.visa.devices import VisaOptions, make

HANG_UP = b"(hangs up)"


def build(profile, visa="GPIB0::5::INSTR", text=None, inputs=NO_INPUTS, **options):
    entry = VisaOptions.model_validate({"profile": profile, "visa": visa, **options})
    return make("unit", entry, text or (PROFILES / f"{profile}.yaml").read_text(), f"{profile}.yaml", inputs)


def charge(amps, ceiling_v):
    return Outputs(Drive(amps, amps, ceiling_v=ceiling_v), amps, ceiling_v)


def discharge(amps, cutoff_v, floor_v=None):
    return Outputs(Drive(-amps, -amps, cutoff_v=cutoff_v, floor_v=floor_v), -amps)


class Scripted:
    def __init__(self, serial=False, ends=b"\n", replies_end=b"\n"):
        self.ends, self.replies_end = ends, replies_end
        self.connections = 0
        self._script, self._heard, self._pending = [], [], b""
        self._changed = threading.Condition()
        self._bell, self._rope = socket.socketpair()
        self._listener = self._client = self._fd = None
        if serial:
            self._fd, self.terminal = os.openpty()
            tty.setraw(self.terminal)
            self.visa = f"ASRL{os.ttyname(self.terminal)}::INSTR"
        else:
            self._listener = socket.create_server(("127.0.0.1", 0))
            self.visa = f"TCPIP::127.0.0.1::{self._listener.getsockname()[1]}::SOCKET"
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    @contextmanager
    def expects(self, *parts):
        """Lines of `command` or `query -> reply`, or (bytes heard, bytes said). No more may pass."""
        script = []
        for part in parts:
            if isinstance(part, tuple):
                script.append(part)
                continue
            for line in filter(None, map(str.strip, part.splitlines())):
                command, _, reply = line.partition(" -> ")
                script.append((command.encode(), reply and reply.encode() + self.replies_end))
        with self._changed:
            self._script, self._heard = script, []
        try:
            yield
        finally:
            with self._changed:
                self._changed.wait_for(lambda: len(self._heard) >= len(script), timeout=2)
                assert self._heard == [command for command, _ in script]

    def hang_up(self):
        self._client.shutdown(socket.SHUT_WR)

    def close(self):
        self._rope.close()
        self._thread.join()
        self._bell.close()
        if self._listener:
            self._hang_up()
            self._listener.close()
        else:
            os.close(self._fd)
            os.close(self.terminal)

    def _hang_up(self):
        if self._client:
            self._client.close()
        self._client, self._fd, self._pending = None, None, b""

    def _serve(self):
        while True:
            waiting = self._listener if self._fd is None else self._fd
            if self._bell in select.select([self._bell, waiting], [], [])[0]:
                return
            if self._fd is None:
                self._client = self._listener.accept()[0]
                self._fd = self._client.fileno()
                self.connections += 1
                continue
            data = b""
            with suppress(ConnectionError):
                data = os.read(self._fd, 65536)
            if not data:
                self._hang_up()
            with self._changed:
                self._pending += data
                self._answer()
                self._changed.notify_all()

    def _answer(self):
        while True:
            due = self._script[len(self._heard) :]
            expected, reply = due[0] if due else (b"", b"")
            whole = expected + self.ends  # which may be a block with terminators inside it
            if self._pending.startswith(whole):
                heard, self._pending = expected, self._pending[len(whole) :]
            elif self.ends in self._pending and not whole.startswith(self._pending):
                heard, _, self._pending = self._pending.partition(self.ends)
                reply = b""
            else:
                return
            self._heard.append(heard)
            if reply == HANG_UP:
                self._hang_up()
            elif reply:
                os.write(self._fd, reply)
