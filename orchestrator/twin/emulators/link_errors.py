"""When a link loses, delays or garbles a reply, or a Modbus device answers "busy"."""

from math import inf
from random import Random
from typing import Literal

from orchestrator.twin.flaws import Flaws

LinkError = Literal["lost", "late", "garbled", "busy"]

CLEAN_REQUESTS = 20  # at least this many lie between two errors, so that a driver's retry succeeds
GROWTH = 4  # of the gap between two errors of one kind; each costs real time, and a long run has little


class LinkErrors:
    def __init__(self, flaws: Flaws, random: Random, modbus: bool) -> None:
        self._random = random
        gaps: dict[LinkError, int] = {
            "lost": flaws.lost_after,
            "late": flaws.late_after,
            "garbled": flaws.garbled_after,
            "busy": flaws.busy_after if modbus else 0,
        }
        self._gaps = {kind: gap for kind, gap in gaps.items() if gap}
        self._requests = 0
        self._due = {kind: self._draw_due(kind) for kind in self._gaps}
        self._next = self._earliest()
        self.count = 0  # so far

    def next_request(self) -> LinkError | None:
        """Count a request that gets a reply. Returns what goes wrong with it, if anything."""
        self._requests += 1
        if self._requests < self._next:
            return None
        kind = min(self._due, key=self._due.__getitem__)
        self._gaps[kind] *= GROWTH
        self._due[kind] = self._draw_due(kind)
        self._next = self._earliest()
        self.count += 1
        return kind

    def _draw_due(self, kind: LinkError) -> float:
        return self._requests + self._gaps[kind] * self._random.uniform(0.5, 1.5)

    def _earliest(self) -> float:
        return max(min(self._due.values(), default=inf), self._requests + CLEAN_REQUESTS + 1)
