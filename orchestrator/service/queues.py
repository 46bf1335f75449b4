"""The daemon's queues: which run each channel drives next, and commands for the runs that wait."""

import logging
from collections.abc import Callable, Mapping

from sqlalchemy import Connection, Engine
from sqlalchemy.exc import SQLAlchemyError

from orchestrator.control.commands import Check, CommandQueue, describe
from orchestrator.control.loop import ControlLoop
from orchestrator.errors import Failure
from orchestrator.model.program import CampaignSource
from orchestrator.service.channel import Channel
from orchestrator.store import campaigns, runs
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
        is_due: Callable[[Run], bool],
    ) -> None:
        self._engine, self._station, self._channels = engine, station, channels
        self._check, self._is_due = check, is_due
        self._commands = CommandQueue(engine, station, check)

    def dispatch(self) -> None:
        driven = {name: loop for name, each in self._channels.items() if (loop := each.loop)}
        starting = self._next_loops(
            {name for name, each in self._channels.items() if each.free} - set(driven)
        )
        # Commands first, so that a `pause` or `abort` that has been waiting comes before anything is on.
        undriven = self._commands.deliver({each.run.id: each for each in (driven | starting).values()})
        for name, loop in starting.items():
            self._channels[name].loop = loop
        for command in undriven:
            with self._engine.begin() as connection:
                line = self._answer(connection, runs.find_run(connection, str(command.run)), command)
            log.info("%s", line)

    def _next_loops(self, free: set[str]) -> dict[str, ControlLoop]:
        """For each free channel: the run under way, else the first in its queue whose time has come."""
        starting = {}
        with self._engine.connect() as connection:
            waiting = runs.unfinished(connection, self._station, free) if free else ()
            ready = [each for each in waiting if each.status in runs.UNDER_WAY]
            ready += [each for each in waiting if each.status == "queued" and self._is_due(each)]
            for run in {each.channel: each for each in reversed(ready)}.values():
                try:
                    starting[run.channel] = self._loop(connection, run)
                except SQLAlchemyError:
                    raise
                except Exception as error:  # whatever is wrong with this run, the other channels go on
                    self._channels[run.channel].hold(f"run {run.id} cannot be started: {error}")
        return starting

    def _loop(self, connection: Connection, run: Run) -> ControlLoop:
        program = campaigns.program_of(connection, run.id)
        loop = ControlLoop(run, program, self._channels[run.channel].context)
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
                runs.set_status(connection, run, "refused")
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
                runs.set_status(connection, run, "queued")
                return f"queued on channel {run.channel}"
            case "amend", "queued":
                source = self._commands.checked(CampaignSource(**command.arguments), run.channel).source
                campaigns.add_version(connection, run.id, source, command.who)
                return f"the campaign is now {source.name}"
            case "abort", status if status in runs.UNFINISHED:
                runs.set_status(connection, run, "aborted")
                return "aborted"
        raise Failure(f"the run is {run.status}, and no channel is driving it")
