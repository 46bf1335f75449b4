"""One campaign on one channel, in this process: on hardware, on emulators, or as a rehearsal."""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from pathlib import Path

from sqlalchemy import Engine

from orchestrator.control.clock import RealClock, VirtualClock
from orchestrator.control.commands import Check, CommandQueue
from orchestrator.control.context import RunContext
from orchestrator.control.loop import SPARSE_LEAP_S, ControlLoop
from orchestrator.control.periodic import every
from orchestrator.control.stop_signals import stop_on_signals
from orchestrator.control.view import View
from orchestrator.errors import BadInput, Failure
from orchestrator.model.program import Program, Step
from orchestrator.monitoring.mqtt import Broker, Publisher
from orchestrator.results.health.step_analysis import analyse_pending, fit_for_summary
from orchestrator.rig.file import RigFile, parse_rig
from orchestrator.rig.lock import exclusive, exclusive_name
from orchestrator.rig.rig import Rig
from orchestrator.service import analyst
from orchestrator.service.station_lock import lock_station
from orchestrator.store import campaigns, holds, runs
from orchestrator.store.database import describe
from orchestrator.store.runs import Run
from orchestrator.store.writer import Writer
from orchestrator.twin.batteries import battery_of
from orchestrator.twin.bench import TwinBench
from orchestrator.twin.emulators.lab import Lab
from orchestrator.twin.faults import Fault
from orchestrator.twin.flaws import IDEAL, Flaws

ENDS = ("finished", "aborted", "tripped")
WATCH_S = 0.2
EMULATOR_TIMEOUT_S = 0.5  # each reply that an emulator loses costs this much real time
COOLING_S = 3 * 3600.0  # that pass before a tripped simulation is run again, or it would stay hot for ever


@dataclass(frozen=True)
class Job:
    """Each way of running it returns the channel's last view."""

    program: Program
    engine: Engine
    fresh: bool = False  # abort the unfinished run instead of resuming it
    broker: Broker | None = None
    faults: Sequence[Fault] = ()
    watch: Callable[[View], object] = field(default=lambda _: None)
    flaws: Flaws = IDEAL  # of the emulators
    seed: int = 0

    def on_hardware(self, rig_file: RigFile, channel: str) -> View:
        clock = RealClock(rig_file.speed)
        station = rig_file.station
        with ExitStack() as stack:
            stack.enter_context(exclusive(rig_file))
            stack.enter_context(lock_station(self.engine, station, [channel], whole=False))
            rig = stack.enter_context(closing(Rig(rig_file)))
            writer = stack.enter_context(closing(Writer(self.engine)))
            _require(rig, self.program, channel)
            context = RunContext(rig.bench(channel), clock, writer, rig_file, by_hand=True)
            try:
                context.identify()
            except Failure as error:
                raise Failure("\n".join([str(error), *context.bench.safe(keep_firmware=True)])) from None
            run = self._unfinished(station, channel, virtual=False)
            if run is None and not self.fresh:
                with self.engine.connect() as connection:
                    holds.require_none(connection, station, channel, self.program.battery.id)
            return self._drive(run, context, station, channel, rig.problems)

    def on_emulators(self, like: RigFile | None = None, channel: str | None = None) -> View:
        timeout_s = None if self.flaws == IDEAL else EMULATOR_TIMEOUT_S
        with ExitStack() as stack:
            lab = stack.enter_context(
                Lab(
                    battery_of(self.program),
                    like,
                    self.faults,
                    self.seed,
                    flaws=self.flaws,
                    timeout_s=timeout_s,
                )
            )
            rig_file = parse_rig(lab.rig_text(), "the simulated rig")
            channel = channel or rig_file.channels[0].name
            _require(Rig(rig_file), self.program, channel)
            # Its own name, so that it never meets the real station's runs or topics.
            station = f"sim-{like.station}" if like else rig_file.station
            stack.enter_context(
                exclusive_name(f"the simulation of {self.program.name}", self._place(station))
            )
            run, start_utc = self._unfinished(station, channel, virtual=True), time.time()
            if run is not None and run.twin:
                lab.restore(run.twin)
                start_utc = run.twin["utc"]
            clock = VirtualClock(lab.leap, start_utc)
            if run is not None and run.status == "tripped" and run.state["stopped"]:
                clock.sleep_until(COOLING_S, threading.Event())
            rig = stack.enter_context(closing(Rig(rig_file, clock.now)))
            writer = stack.enter_context(closing(Writer(self.engine)))
            context = RunContext(
                rig.bench(channel),
                clock,
                writer,
                rig_file,
                twin=lambda: lab.snapshot() | {"utc": clock.utc()},
            )
            return self._drive(run, context, station, channel, rig.problems)

    def as_rehearsal(self, keep_samples: bool = True) -> View:
        """If nobody will read the samples, virtual time leaps between events and not between samples."""
        sparse = not keep_samples
        bench = TwinBench.for_program(self.program, self.faults)
        clock = VirtualClock(bench.leap if sparse else bench.advance, time.time())
        with closing(Writer(self.engine)) as writer:
            context = RunContext(bench, clock, writer, twin=bench.snapshot, sparse=sparse)
            return self._drive(None, context, "rehearsal", "twin", lambda *_: [])

    def _place(self, station: str) -> str:
        url = self.engine.url
        where = Path(url.database or "").resolve() if self.engine.name == "sqlite" else describe(url)
        return f"{where} {station} {self.program.name}"

    def _unfinished(self, station: str, channel: str, virtual: bool) -> Run | None:
        """The run to resume. A real channel holds one battery, so any campaign under way on it counts."""
        with self.engine.begin() as connection:
            for run in runs.unfinished(connection, station, [channel]):
                if not runs.has_begun(run) or (virtual and run.name != self.program.name):
                    continue
                if (
                    run.state and bool(run.twin) != virtual
                ):  # `emulate` and `--simulate` share a station's name
                    continue
                if self.fresh:
                    runs.change_status(connection, run, "abort")
                    runs.add_event(connection, run, "abort", f"{runs.operator()}: aborted to start anew")
                    continue
                stored, given = campaigns.source_of(connection, run.id), self.program.source
                amended = [
                    each.arguments for each in runs.unanswered(connection, station) if each.verb == "amend"
                ]
                if replace(stored, name=given.name) != given and given.text not in (
                    each["text"] for each in amended
                ):
                    raise BadInput(
                        f"{given.name}: run {run.id} ({run.name}) is unfinished on channel {channel}, "
                        "and its campaign differs from this one. Give its own campaign to resume it, "
                        "`amend` it first, or add --fresh to abort it and start anew"
                    )
                return run
        return None

    def _drive(self, run: Run | None, context: RunContext, station: str, channel: str, check: Check) -> View:
        with stop_on_signals() as stop, ExitStack() as beside:
            with self.engine.begin() as connection:
                run = run or campaigns.create_run(
                    connection, self.program, station, channel, runs.operator(), "running"
                )
                program = campaigns.program_of(connection, run.id)
            if context.sparse:
                program = _with_few_samples(program)
            ends = ENDS if context.rig else (*ENDS, "paused")  # nobody resumes a rehearsal
            loop = ControlLoop(run, program, context)
            commands = CommandQueue(self.engine, station, check)
            commands.deliver({run.id: loop})  # an `ack` that was left for it comes before it stops again
            if self.broker:
                beside.enter_context(
                    Publisher(self.broker, station, lambda: [loop.commit_policy.view], self.engine)
                )
            fitting = not context.sparse
            if context.rig:
                analysis = analyst.in_a_thread(self.engine, run.id)
            else:
                analysis = analyst.in_a_process(self.engine, run.id, fitting)
            with every(WATCH_S, "commands", lambda: commands.deliver({run.id: loop})), analysis:
                thread = threading.Thread(target=loop.drive, args=(stop, ends), name=f"channel {channel}")
                thread.start()
                try:
                    while thread.is_alive():
                        thread.join(WATCH_S)
                        self.watch(loop.commit_policy.view)
                finally:
                    stop.set()
                    thread.join()
            view = loop.commit_policy.view
            if not context.writer.flush(run.id, 10.0):
                lines = [
                    view["detail"],
                    view["still_live"],
                    f"the last records are not stored: {context.writer.failing}",
                ]
                raise Failure("\n".join(filter(None, lines)))
            analyse_pending(self.engine, run.id, fitting)
            if not fitting:
                fit_for_summary(self.engine, run.id)
            return view


def _with_few_samples(program: Program) -> Program:
    """No poll is made only to take a sample. Each poll that is made for another reason is stored as one."""
    instructions = (
        replace(each, sample_every_s=max(each.sample_every_s, SPARSE_LEAP_S))
        if isinstance(each, Step)
        else each
        for each in program.instructions
    )
    return replace(program, instructions=tuple(instructions), sample_on_v=0.0)


def _require(rig: Rig, program: Program, channel: str) -> None:
    if problems := rig.problems(program, channel):
        raise BadInput(*problems)
