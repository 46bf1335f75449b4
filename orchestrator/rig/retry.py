"""Repeats a request that a link has lost, within a short budget, before the device counts as away."""

import time
from collections.abc import Callable, Iterator
from typing import TypeVar

TRIES = 3  # of a request that gets no usable reply
LEAST_BUDGET_S = 1.0

T = TypeVar("T")


class LostReply(Exception):
    """No usable reply came. The device may or may not have acted on the request."""


class BusyReply(Exception):
    """The device has not acted on the request, and asks for it again later."""


class Retrier:
    """The retries of one device."""

    def __init__(self) -> None:
        self.count = 0
        self._away = False  # its last request failed for good, so the next gets one try

    def run(self, request: Callable[[], T], timeout_s: float, repeat_lost: bool = True) -> T:
        """`repeat_lost` is false for a request that must not be carried out twice."""
        try:
            result = request()
        except (LostReply, BusyReply) as error:
            result = self._repeat(request, error, max(1.5 * timeout_s, LEAST_BUDGET_S), repeat_lost)
        self._away = False
        return result

    def _repeat(self, request: Callable[[], T], error: Exception, budget_s: float, repeat_lost: bool) -> T:
        lost = 0
        for _ in attempts(budget_s):
            if isinstance(error, LostReply):
                if not repeat_lost:
                    raise error
                lost += 1
                if self._away or lost == TRIES:
                    break
            self.count += 1
            try:
                return request()
            except (LostReply, BusyReply) as again:
                error = again
        self._away = True
        raise error


def attempts(limit_s: float) -> Iterator[None]:
    """Yields at once, and then after growing pauses until the time is up."""
    deadline, pause_s = time.monotonic() + limit_s, 0.002
    yield
    while (left_s := deadline - time.monotonic()) > 0:
        time.sleep(min(pause_s, left_s))
        pause_s = min(2 * pause_s, 0.1)
        yield
