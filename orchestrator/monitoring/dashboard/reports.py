"""Builds reports in a process of their own: a thread would take the interpreter from the polls."""

import os
import subprocess
import sys
import threading
import time
from contextlib import suppress

from sqlalchemy import URL

from orchestrator.errors import BadInput, Failure
from orchestrator.store.database import environment_for

KEEP_S = 60.0
LONGEST_S = 600.0
LOWEST_PRIORITY = 19


class Reports:
    def __init__(self, url: URL) -> None:
        self._url = url
        self._building = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._built: dict[int, tuple[float, bytes]] = {}  # by run: until when it is kept, and the report

    def of(self, run: int) -> bytes:
        if report := self._kept().get(run):
            return report[1]
        if not self._building.acquire(blocking=False):  # those who waited would use up the connections
            raise Failure("a report is being built; this page tries again in a few seconds")
        try:
            built = self._build(run)
            self._built = self._kept() | {run: (time.monotonic() + KEEP_S, built)}
            return built
        finally:
            self._building.release()

    def close(self) -> None:
        if self._process:
            self._process.kill()

    def _kept(self) -> dict[int, tuple[float, bytes]]:
        return {run: each for run, each in self._built.items() if each[0] > time.monotonic()}

    def _build(self, run: int) -> bytes:
        command = [sys.executable, "-P", "-m", "orchestrator", "report", str(run), "-o", "-"]
        try:
            with subprocess.Popen(
                command,
                env=environment_for(self._url),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
            ) as process:
                self._process = process
                with suppress(OSError):  # it has ended already
                    os.setpriority(os.PRIO_PROCESS, process.pid, LOWEST_PRIORITY)
                try:
                    report, complaint = process.communicate(timeout=LONGEST_S)
                finally:
                    process.kill()
        except (OSError, subprocess.TimeoutExpired) as error:
            raise Failure(f"the report could not be built: {error}") from None
        if process.returncode:
            why = complaint.decode(errors="replace").strip().rpartition("\n")[2] or "it was stopped"
            raise (
                BadInput(why) if process.returncode == 2 else Failure(f"the report could not be built: {why}")
            )
        return report
