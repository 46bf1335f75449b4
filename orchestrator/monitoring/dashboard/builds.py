"""Reports, comparisons and exports are built in processes of their own. A thread would slow the polls."""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Generator, Sequence
from contextlib import suppress
from tempfile import TemporaryFile

from sqlalchemy import URL

from orchestrator.errors import BadInput, Failure
from orchestrator.store.database import environment_for

KEEP_S = 60.0
MOST_KEPT = 3  # a report has up to 10 MB
LOWEST_PRIORITY = 19
CHUNK = 1 << 16  # bytes


class Builder:
    """Runs one `orchestrator` command at a time, and gives what it writes. `what` is for messages."""

    def __init__(self, url: URL, what: str, longest_s: float) -> None:
        self._url, self._what, self._longest_s = url, what, longest_s
        self._busy = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._kept: dict[Sequence[str], tuple[float, bytes]] = {}  # until when, and the output

    def whole(self, *arguments: str) -> bytes:
        """The output is kept for a while, for the next visitor."""
        self._kept = kept = {key: each for key, each in self._kept.items() if each[0] > time.monotonic()}
        if arguments in kept:
            return kept[arguments][1]
        output = b"".join(self.stream(*arguments))
        self._kept = dict([*kept.items(), (arguments, (time.monotonic() + KEEP_S, output))][-MOST_KEPT:])
        return output

    def stream(self, *arguments: str) -> Generator[bytes, None, None]:
        """Closing the generator ends the process."""
        if not self._busy.acquire(blocking=False):  # visitors who waited would use up the connections
            raise Failure(f"another {self._what} is being built; this page tries again in a few seconds")
        try:
            yield from self._output_of([sys.executable, "-P", "-m", "orchestrator", *arguments, "-o", "-"])
        except OSError as error:
            raise Failure(f"the {self._what} could not be built: {error}") from None
        finally:
            self._busy.release()

    def close(self) -> None:
        if self._process:
            self._process.kill()

    def _output_of(self, command: list[str]) -> Generator[bytes, None, None]:
        with (
            TemporaryFile() as errors,
            subprocess.Popen(
                command,
                env=environment_for(self._url),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=errors,
            ) as process,
        ):
            self._process = process
            deadline = threading.Timer(self._longest_s, process.kill)
            deadline.daemon = True
            deadline.start()
            try:
                with suppress(OSError):  # it has ended already
                    os.setpriority(os.PRIO_PROCESS, process.pid, LOWEST_PRIORITY)
                while process.stdout and (chunk := process.stdout.read(CHUNK)):
                    yield chunk
                process.wait()
            finally:
                deadline.cancel()
                process.kill()
            errors.seek(0)
            self._check(process.returncode, errors.read().decode(errors="replace"))

    def _check(self, exit_status: int, errors: str) -> None:
        why = errors.strip().rpartition("\n")[2] or "it was stopped, or took too long"
        if exit_status == 2:
            raise BadInput(why)
        if exit_status:
            raise Failure(f"the {self._what} could not be built: {why}")
