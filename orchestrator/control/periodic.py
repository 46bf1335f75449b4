"""Work that is repeated beside the loops, and must never take them down."""

import logging
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from orchestrator.errors import reason

log = logging.getLogger(__name__)

REPEAT_S = 3600.0
FINISH_S = 20.0


class ThrottledLog:
    """Logs each failure once an hour at most, also if it comes and goes or only its numbers change."""

    def __init__(self, what: str) -> None:
        self._what = what
        self._logged: dict[str, float] = {}  # when, by wording
        self._standing = False  # the last line in the log is a failure

    def failed(self, why: str) -> None:
        now = time.monotonic()
        self._logged = {words: at for words, at in self._logged.items() if now - at < REPEAT_S}
        if (wording := re.sub(r"[-+]?\d+", "", why)) not in self._logged:
            self._logged[wording], self._standing = now, True
            log.warning("%s: %s", self._what, why)

    def worked(self) -> None:
        if self._standing:
            log.info("%s: working again", self._what)
        self._standing = False


@contextmanager
def every(seconds: float, what: str, work: Callable[[], object], and_at_end: bool = False) -> Iterator[None]:
    """Do this in a thread of its own, at once and then at intervals, until the block ends."""
    done, failures = threading.Event(), ThrottledLog(what)

    def attempt() -> None:
        try:
            work()
            failures.worked()
        except Exception as error:
            failures.failed(reason(error))

    def repeat() -> None:
        attempt()
        while not done.wait(seconds):
            attempt()
        if and_at_end:
            attempt()

    thread = threading.Thread(target=repeat, name=what, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(FINISH_S)


def once(what: str, work: Callable[[], object]) -> None:
    """Do this now. A failure is only logged, and work that hangs is left behind after FINISH_S."""
    with every(threading.TIMEOUT_MAX, what, work):
        pass
