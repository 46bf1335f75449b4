"""The daemon's queues: which run each channel drives next, and commands for the runs that wait."""

import logging
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from sqlalchemy import Connection, Engine
from sqlalchemy.exc import SQLAlchemyError

from orchestrator.control.commands import Check, CommandQueue, abort_undriven, describe, reopen
from orchestrator.control.loop import ControlLoop
from orchestrator.errors import Failure
from orchestrator.model.program import CampaignSource
from orchestrator.service.channel import Channel
from orchestrator.store import campaigns, runs
from orchestrator.store.events import StationEvents
from orchestrator.store.holds import Holds
from orchestrator.store.runs import Command, Run

log = logging.getLogger(__name__)


class Queues:
    """One thread calls `dispatch`, so a run is never started just as it is withdrawn."""

    def __init__(
        self,
        engine: Engine,
        station: str,
        channels: Mapping[str, Channel],
        check: Check,
        events: StationEvents,
    ) -> None:
        self._engine, self._station, self._channels = engine, station, channels
        self._check, self._events = check, events
        self._commands = CommandQueue(engine, station, check)
        self._reported: set[tuple[str, int]] = set()  # the kind of event, and the run that it was about

    def restore_idle_limits(self) -> None:
        """An idle channel is watched against the limits of its last campaign."""
        with self._engine.connect() as connection:
            for name, channel in self._channels.items():
                if run := runs.last_begun(connection, self._station, name):
                    with suppress(Failure):  # the default limits stay
                        channel.watch_against(campaigns.program_of(connection, run.id).limits)

    def dispatch(self) -> None:
        driven = {name: loop for name, each in self._channels.items() if (loop := each.loop)}
        free = {name for name, each in self._channels.items() if each.free} - set(driven)
        with self._engine.connect() as connection:
            starting = self._next_loops(connection, free)
        # Commands first, so that a `pause` or `abort` that has been waiting comes before anything is on.
        undriven = self._commands.deliver({each.run.id: each for each in (driven | starting).values()})
        for name, loop in starting.items():
            self._channels[name].loop = loop
        for command in undriven:
            with self._engine.begin() as connection:
                line = self._answer(connection, runs.find_run(connection, str(command.run)), command)
            log.info("%s", line)

    def _next_loops(self, connection: Connection, free: set[str]) -> dict[str, ControlLoop]:
        waiting = runs.unfinished(connection, self._station, but_on=self._channels.keys() - free)
        orphans = [each for each in waiting if each.channel not in self._channels]
        for orphan in orphans:
            self._report_once("orphaned", orphan, "", _orphaned(orphan))
        holds, starting = Holds(connection), {}  # read after the runs, as a hold is stored with its abort
        for name in free:
            run = _next_run([each for each in waiting if each.channel == name])
            channel = self._channels[name]
            channel.held = self._why_held(connection, holds, orphans, name, run)
            if run is not None and channel.held:
                self._report_once("held", run, name, f"run {run.id} cannot start: {channel.held}")
            elif run is not None:
                try:
                    starting[name] = self._loop(connection, run)
                except SQLAlchemyError:
                    raise
                except Exception as error:  # whatever is wrong with this run, the other channels go on
                    channel.postpone(f"run {run.id} cannot be started: {error}")
        return starting

    def _why_held(
        self, connection: Connection, holds: Holds, orphans: Sequence[Run], channel: str, run: Run | None
    ) -> str:
        if run is not None and run.status in runs.UNDER_WAY:
            return ""
        # A channel that has never had a run may be the orphan's channel under a new name.
        orphan = next((each for each in orphans if each.status in runs.UNDER_WAY), None)
        if orphan is not None and runs.last_begun(connection, self._station, channel) is None:
            return _orphaned(orphan)
        return holds.reason(self._station, channel, run.battery if run else None)

    def _report_once(self, kind: str, run: Run, channel: str, detail: str) -> None:
        if (kind, run.id) not in self._reported:
            self._reported.add((kind, run.id))
            self._events.add(kind, detail, channel)
            log.warning("%s: %s", kind, detail)

    def _loop(self, connection: Connection, run: Run) -> ControlLoop:
        program, context = campaigns.program_of(connection, run.id), self._channels[run.channel].context
        if run.status == "queued" and run.state:  # the time since it finished was no outage
            context = replace(context, by_hand=True)
        loop = ControlLoop(run, program, context)
        if problems := self._check(program, run.channel):  # the rig file may have changed
            loop.machine.trip("rig", "; ".join(map(str, problems)))
        return loop

    def _answer(self, connection: Connection, run: Run, command: Command) -> str:
        """Returns a line for the log."""
        try:
            taken, words = True, self._carry_out(connection, run, command)
        except Failure as refusal:
            taken, words = False, str(refusal)
            if command.verb == "submit" and run.status == "submitted":
                runs.change_status(connection, run, "refuse")
        runs.answer(connection, command.id, taken, words)
        kind, detail = describe(command, taken, words)
        runs.add_event(connection, run, kind, detail, who=command.who)
        return f"channel {run.channel}, run {run.id}: {kind}: {detail}"

    def _carry_out(self, connection: Connection, run: Run, command: Command) -> str:
        match command.verb, run.status:
            case "note", _:
                return "noted"
            case "submit", "submitted":
                self._commands.checked(campaigns.source_of(connection, run.id), run.channel)
                runs.change_status(connection, run, "accept")
                held = Holds(connection).reason(run.station, run.channel, run.battery)
                return f"queued on channel {run.channel}" + (held and f", but it will wait: {held}")
            case "amend", "queued" | "finished":
                program = self._commands.checked(CampaignSource(**command.arguments), run.channel)
                if run.state:
                    return reopen(connection, run, program, command.who)
                campaigns.amend(connection, run.id, program, command.who)
                return f"the campaign is now {program.source.name}"
            case "abort", _:
                return abort_undriven(connection, run)
            case "move", status if status in runs.UNFINISHED:
                return self._move(connection, run, command.arguments["channel"])
        raise Failure(f"the run is {run.status}, and no channel is driving it")

    def _move(self, connection: Connection, run: Run, channel: str) -> str:
        if channel not in self._channels:
            raise Failure(f"station {self._station} has no channel {channel}")
        if run.status in runs.UNDER_WAY:
            there = runs.unfinished(connection, self._station, [channel])
            if self._channels[channel].loop or any(each.status in runs.UNDER_WAY for each in there):
                raise Failure(f"channel {channel} has a run under way")
        self._commands.checked(campaigns.source_of(connection, run.id), channel)
        runs.move(connection, run, channel)
        return f"moved from channel {run.channel} to channel {channel}"


def _next_run(waiting: Sequence[Run]) -> Run | None:
    """The run under way, else the first in the queue whose time has come."""
    ready = [each for each in waiting if each.status in runs.UNDER_WAY]
    ready += [each for each in waiting if each.status == "queued" and (each.start_at or 0) <= time.time()]
    return ready[0] if ready else None


def _orphaned(run: Run) -> str:
    return (
        f"run {run.id} ({run.name}) is unfinished on channel {run.channel}, which is not in the rig file. "
        f"Give `orchestrator move {run.id} CHANNEL` with its battery's channel, or abort it"
    )
