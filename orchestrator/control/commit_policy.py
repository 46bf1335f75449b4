"""Decides when a run's records go to the database writer, and whether the database is keeping up."""

import logging
import math
import time
from collections.abc import Callable
from typing import Any

from orchestrator.control.context import RunContext
from orchestrator.control.view import View, run_view
from orchestrator.engine.machine import Machine
from orchestrator.store.runs import Run
from orchestrator.store.writer import Batch, Write

log = logging.getLogger(__name__)

BUFFER_ROWS = 20_000  # the channel pauses when this many wait for the database: two days at one each 10 s
PATIENCE_S = 10.0  # a step waits this long for the database before the chamber is switched off too
CHECKPOINT_S = 5.0  # the state is stored this often even with no sample due
VIRTUAL_BATCH_S, VIRTUAL_BATCH_ROWS = 0.3, 6000  # whichever comes first
SPARSE_BUFFER_ROWS = 200_000  # larger, because a rehearsal that leaps records many more captures a second
VIEW_S = 0.5
SERIOUS = ("trip", "fault", "still_live", "link_lost", "gap", "watchdog_expired", "overdue", "invalid_checks")


class CommitPolicy:
    """All its times are real seconds, whatever the loop's clock does."""

    def __init__(
        self, run: Run, machine: Machine, context: RunContext, last_read: Callable[[], dict[str, Any]]
    ) -> None:
        self._poll_s, self._retries = context.poll_s / context.clock.speed, context.bench.retries
        self._run, self._machine, self._writer, self._last_read = run, machine, context.writer, last_read
        self.simulated: bool = run.simulated
        self._twin = context.twin  # given only in virtual time, where the loop may wait for the database
        self._batch_s = VIRTUAL_BATCH_S if context.twin else 0.0
        self._buffer_rows = SPARSE_BUFFER_ROWS if context.sparse else BUFFER_ROWS
        # A rehearsal is never resumed, so no step of it waits for its state to be stored.
        self._rehearsal = context.rig is None
        self._committed = self._viewed = -math.inf
        self._stuck_since = math.inf
        self.writes: list[Write] = []  # for the next commit
        self.overflowing = False
        self.view: View = self._new_view(fresh=False)

    def durable(self) -> bool:
        """Whether all that was committed is stored, so that something may be switched on."""
        if self._rehearsal and not self.overflowing:
            return True
        if self._writer.flush(self._run.id, PATIENCE_S if self._twin else 0.0):
            self._stuck_since, self.overflowing = math.inf, False
            return True
        self._stuck_since = min(self._stuck_since, time.monotonic())
        return False

    def caught_up(self) -> bool:
        """Like `durable`, for a run that is over and can afford to wait a moment."""
        return self._writer.flush(self._run.id, VIEW_S)

    @property
    def stuck(self) -> bool:
        return self.overflowing or time.monotonic() - self._stuck_since > PATIENCE_S

    def keep_up(self, fresh: bool) -> None:
        now, machine = time.monotonic(), self._machine
        records = machine.accounting.records
        if (
            now - self._committed < self._batch_s
            and (machine.live or self._rehearsal)
            and len(records.samples) < VIRTUAL_BATCH_ROWS
        ):
            return
        news = records.samples or records.steps or records.events or records.captures or self.writes
        if news or now - self._committed >= CHECKPOINT_S:
            self.commit(fresh)
        elif now - self._viewed >= VIEW_S:
            self.view, self._viewed = self._new_view(fresh), now

    def commit(self, fresh: bool) -> None:
        run, machine, writer = self._run, self._machine, self._writer
        self.view = self._new_view(fresh)
        self._committed = self._viewed = time.monotonic()
        columns: dict[str, Any] = {"status": machine.state.status, "state": machine.state.to_json()}
        columns |= {"view": self.view, "simulated": self.simulated, "twin": self._twin and self._twin()}
        columns["last_read"] = self._last_read()
        records = machine.accounting.drain()
        for event in records.events:
            level = logging.WARNING if event.kind in SERIOUS else logging.INFO
            log.log(level, "channel %s, run %d: %s: %s", run.channel, run.id, event.kind, event.detail)
        if self._twin and writer.backlog(run.id) > self._buffer_rows // 4:
            writer.flush(run.id, PATIENCE_S)
        writer.submit(Batch(run, records, columns, self.writes))
        self.writes = []
        if writer.backlog(run.id) > self._buffer_rows:
            caught_up = self._twin and writer.flush(run.id, PATIENCE_S)  # only virtual time can wait
            self.overflowing = self.overflowing or not caught_up

    def _new_view(self, fresh: bool) -> View:
        view = run_view(self._run, self._machine, self.simulated, fresh)
        return view | {"poll_s": self._poll_s, "retries": self._retries()}
