"""Log lines go out from a thread of their own, so a stopped terminal or a full pipe delays no poll."""

import logging
import os
import queue
import threading
from contextlib import suppress

MOST_LINES = 1000  # that may wait; further ones are dropped and counted
LAST_WAIT_S = 2.0


class NonBlockingHandler(logging.Handler):
    """It writes to the descriptor itself. A thread stuck inside `sys.stderr` would hang Python's exit."""

    def __init__(self, level: int = logging.NOTSET, descriptor: int = 2) -> None:
        super().__init__(level)
        self._descriptor = descriptor
        self._lines: queue.Queue[str | threading.Event] = queue.Queue()
        self._dropped = 0
        self._thread: threading.Thread | None = None

    def emit(self, record: logging.LogRecord) -> None:
        if self._thread is None:
            self._thread = threading.Thread(target=self._write_lines, name="log output", daemon=True)
            self._thread.start()
        if self._lines.qsize() >= MOST_LINES:
            self._dropped += 1
            return
        self._report_dropped()
        try:
            self._lines.put(self.format(record))
        except Exception:
            self.handleError(record)

    def flush(self) -> None:
        """Waits a moment for the lines to be written. Python calls it as the program ends."""
        if self._thread is not None:
            self._report_dropped()
            self._lines.put(written := threading.Event())
            written.wait(LAST_WAIT_S)

    def _report_dropped(self) -> None:
        if self._dropped:
            words = f"{self._dropped} log lines were dropped, because the log's output was blocked"
            fields = {"msg": words, "levelno": logging.WARNING, "levelname": "WARNING"}
            self._lines.put(self.format(logging.makeLogRecord(fields)))
            self._dropped = 0

    def _write_lines(self) -> None:
        while True:
            line = self._lines.get()
            if isinstance(line, threading.Event):
                line.set()
                continue
            left = f"{line}\n".encode(errors="replace")
            with suppress(OSError):  # the terminal or the pipe has gone
                while left:
                    left = left[os.write(self._descriptor, left) :]
