"""Work that is repeated beside the loops, and must never take them down."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from orchestrator.store.database import reason

log = logging.getLogger(__name__)


class Complaint:
    """Logs a failure when it begins, changes or ends, and not each time it happens."""

    def __init__(self, what: str) -> None:
        self._what, self._why = what, ""

    def failed(self, why: str) -> None:
        if why != self._why:
            log.warning("%s: %s; will keep trying", self._what, why)
        self._why = why

    def worked(self) -> None:
        if self._why:
            log.info("%s: working again", self._what)
        self._why = ""


@contextmanager
def every(seconds: float, what: str, work: Callable[[], object]) -> Iterator[None]:
    """Do this in a thread of its own, at once and then at intervals, until the block ends."""
    done, complaint = threading.Event(), Complaint(what)

    def repeat() -> None:
        while True:
            try:
                work()
                complaint.worked()
            except Exception as error:
                complaint.failed(reason(error))
            if done.wait(seconds):
                return

    thread = threading.Thread(target=repeat, name=what, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(60)
