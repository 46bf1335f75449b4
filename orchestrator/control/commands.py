"""Carries operators' commands from the database to the loop of their run, and the answers back."""

from collections.abc import Callable, Mapping

from sqlalchemy import Engine

from orchestrator.campaign.load import compile_source
from orchestrator.control.loop import ControlLoop
from orchestrator.engine import operate
from orchestrator.errors import BadInput, Failure, Problem
from orchestrator.model.program import CampaignSource, Program
from orchestrator.store import campaigns, runs
from orchestrator.store.runs import Command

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
                loop.commands.append(self._order(command))
        return [each for each in commands if each.run not in loops]

    def checked(self, source: CampaignSource, channel: str) -> Program:
        program = compile_source(source)
        if problems := self._check(program, channel):
            raise BadInput(*problems)
        return program

    def _order(self, command: Command) -> Callable[[ControlLoop], None]:
        program: Program | Failure | None = None
        if command.verb == "amend":
            try:
                program = self.checked(CampaignSource(**command.arguments), command.channel)
            except Failure as refusal:
                program = refusal

        def order(loop: ControlLoop) -> None:
            try:
                if command.verb == "ack" and (lacking := self._check(loop.machine.program, command.channel)):
                    raise Failure(f"the rig cannot run this campaign: {'; '.join(map(str, lacking))}")
                taken, words = True, _carry_out(loop, command, program)
            except Failure as refusal:
                taken, words = False, str(refusal)
            kind, detail = describe(command, taken, words)
            loop.machine.accounting.emit(kind, detail, who=command.who)
            # The answer lands with the state it led to, so a crash can neither repeat a command nor lose one.
            loop.commit_policy.writes.append(
                lambda connection: runs.answer(connection, command.id, taken, words)
            )

        return order


def describe(command: Command, taken: bool, words: str) -> tuple[str, str]:
    """The kind and detail of the event that records a command."""
    if not taken:
        return "refused", f"{command.who}: {command.verb}: {words}"
    return command.verb, f"{command.who}: {command.arguments['text'] if command.verb == 'note' else words}"


def _carry_out(loop: ControlLoop, command: Command, program: Program | Failure | None) -> str:
    machine, state, arguments = loop.machine, loop.machine.state, command.arguments
    if isinstance(program, Failure):
        raise program
    if program is not None:
        words = operate.amend(machine, program)
        loop.commit_policy.writes.append(
            lambda db: campaigns.add_version(db, command.run, program.source, command.who)
        )
        return words
    # A command may have waited, so these two name what the operator was looking at.
    if command.verb == "skip" and arguments.get("step", state.steps) != state.steps:
        raise Failure(f"step {arguments['step']} has ended already")
    if (
        command.verb == "ack"
        and state.status == "tripped"
        and arguments.get("cause", state.cause) != state.cause
    ):
        raise Failure(f"the run has since tripped on something else: {state.detail}")
    if command.verb in ("skip", "abort"):
        loop.gaps.record_so_far()
    match command.verb:
        case "pause":
            return operate.pause(machine, bool(arguments.get("after_step")))
        case "resume":
            return operate.resume(machine)
        case "skip":
            return operate.skip(machine)
        case "abort":
            return operate.abort(machine)
        case "ack":
            return operate.acknowledge(machine)
        case "note":
            return "noted"
    raise Failure(f"this release knows no command {command.verb!r}")
