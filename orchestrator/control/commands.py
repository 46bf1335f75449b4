"""Carries operators' commands from the database to the loop of their run, and the answers back."""

from collections.abc import Callable, Mapping
from typing import Any

from sqlalchemy import Connection, Engine

from orchestrator.campaign.load import compile_source
from orchestrator.control.loop import ControlLoop
from orchestrator.engine import operate
from orchestrator.engine.machine import Machine
from orchestrator.engine.state import State
from orchestrator.errors import BadInput, Failure, Problem
from orchestrator.model.program import CampaignSource, Program
from orchestrator.model.signals import Capabilities
from orchestrator.store import campaigns, holds, runs
from orchestrator.store.runs import Command, Run
from orchestrator.store.writer import write_steps

Arguments = dict[str, Any]
Check = Callable[[Program, str], list[Problem]]  # what a channel cannot deliver


class CommandQueue:
    """Reading and compiling happen in the caller's thread. A loop only gets something quick to carry out."""

    def __init__(self, engine: Engine, station: str, check: Check) -> None:
        self._engine, self._station, self._check = engine, station, check
        self._handed: dict[int, ControlLoop] = {}

    def deliver(self, loops: Mapping[int, ControlLoop]) -> list[Command]:
        """Hand each new command to its run's loop. Returns those whose run has none."""
        with self._engine.connect() as connection:
            commands = runs.unanswered(connection, self._station)
        self._handed = {each.id: self._handed[each.id] for each in commands if each.id in self._handed}
        for command in commands:
            loop = loops.get(command.run)
            if loop is not None and self._handed.get(command.id) is not loop:
                self._handed[command.id] = loop
                loop.commands.append(self._action(command))
        return [each for each in commands if each.run not in loops]

    def checked(self, source: CampaignSource, channel: str) -> Program:
        program = compile_source(source)
        if problems := self._check(program, channel):
            raise BadInput(*problems)
        return program

    def _action(self, command: Command) -> Callable[[ControlLoop], None]:
        program: Program | Failure | None = None
        if command.verb == "amend":
            try:
                program = self.checked(CampaignSource(**command.arguments), command.channel)
            except Failure as refusal:
                program = refusal

        def act(loop: ControlLoop) -> None:
            try:
                if command.verb == "ack" and (lacking := self._check(loop.machine.program, command.channel)):
                    raise Failure(f"the rig cannot run this campaign: {'; '.join(map(str, lacking))}")
                taken, words = True, _carry_out(loop, command, program)
            except Failure as refusal:
                taken, words = False, str(refusal)
            kind, detail = describe(command, taken, words)
            loop.machine.accounting.emit(kind, detail, who=command.who)
            # The answer is stored with the state it led to, so a crash neither repeats nor loses a command.
            loop.commit_policy.writes.append(
                lambda connection: runs.answer(connection, command.id, taken, words)
            )

        return act


def describe(command: Command, taken: bool, words: str) -> tuple[str, str]:
    """The kind and detail of the event that records a command."""
    if not taken:
        return "refused", f"{command.who}: {command.verb}: {words}"
    return command.verb, f"{command.who}: {command.arguments['text'] if command.verb == 'note' else words}"


def amended(old: Program, new: Program, run: Run) -> Machine:
    """A copy of a run, placed in an edited campaign. Raises Failure if the edit leaves it no place."""
    machine = Machine(old, State.from_json(run.state) if run.state else State(), Capabilities(False, 0.0))
    operate.amend(machine, new)
    return machine


def reopen(connection: Connection, run: Run, program: Program, who: str) -> str:
    """Amend a run that had finished, and queue it to go on."""
    machine = amended(campaigns.program_of(connection, run.id), program, run)
    runs.requeue(connection, run, machine.state.to_json())
    write_steps(connection, run.id, machine.accounting.drain().steps)
    campaigns.amend(connection, run.id, program, who)
    return f"the campaign is now {program.source.name}, and the run is queued to go on"


def abort_undriven(connection: Connection, run: Run) -> str:
    """Abort a run that no loop drives."""
    runs.change_status(connection, run, "abort")
    if run.status != "tripped" or run.twin:
        return "aborted"
    holds.place(connection, run.id, holds.aborted_after(run.state["cause"]))
    return _aborted_and_held(run)


def _aborted_and_held(run: Run) -> str:
    return (
        f"aborted. It was tripped, so nothing new starts on channel {run.channel} or on its battery "
        f"until you give `orchestrator release {run.id}`"
    )


def _carry_out(loop: ControlLoop, command: Command, program: Program | Failure | None) -> str:
    if isinstance(program, Failure):
        raise program
    if program is not None:
        words = operate.amend(loop.machine, program)
        loop.commit_policy.writes.append(lambda db: campaigns.amend(db, command.run, program, command.who))
        return words
    if command.verb not in _VERBS:
        raise Failure(f"this release knows no command {command.verb!r}")
    return _VERBS[command.verb](loop, command.arguments)


def _skip(loop: ControlLoop, arguments: Arguments) -> str:
    # The command may have waited, so it names the step that the operator was looking at.
    steps = loop.machine.state.steps
    if arguments.get("step", steps) != steps:
        raise Failure(f"step {arguments['step']} has ended already")
    loop.gaps.record_so_far()
    return operate.skip(loop.machine)


def _acknowledge(loop: ControlLoop, arguments: Arguments) -> str:
    # The command may have waited, so it names the trip that the operator was looking at.
    state = loop.machine.state
    if state.status == "tripped" and arguments.get("cause", state.cause) != state.cause:
        raise Failure(f"the run has since tripped on something else: {state.detail}")
    return operate.acknowledge(loop.machine)


def _abort(loop: ControlLoop, _: Arguments) -> str:
    loop.gaps.record_so_far()
    state = loop.machine.state
    tripped, why = state.status == "tripped", holds.aborted_after(state.cause)
    words = operate.abort(loop.machine)
    if not tripped or loop.context.twin:
        return words
    loop.commit_policy.writes.append(lambda db: holds.place(db, loop.run.id, why))
    return _aborted_and_held(loop.run)


def _move(loop: ControlLoop, _: Arguments) -> str:
    raise Failure(f"channel {loop.run.channel} is driving it; only a queued or orphaned run can be moved")


_VERBS: dict[str, Callable[[ControlLoop, Arguments], str]] = {
    "pause": lambda loop, arguments: operate.pause(loop.machine, bool(arguments.get("after_step"))),
    "resume": lambda loop, _: operate.resume(loop.machine),
    "note": lambda *_: "noted",
    "skip": _skip,
    "ack": _acknowledge,
    "abort": _abort,
    "move": _move,
}
