"""`run` and `rehearse`."""

import json
import os
import shlex
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated, Any

import typer

from orchestrator.cli import formatting
from orchestrator.cli.options import Campaign, Channel, Db, Faults, Json, Set, parameters
from orchestrator.errors import BadInput
from orchestrator.results.formatting import duration

if TYPE_CHECKING:
    from sqlalchemy import Engine

    from orchestrator.model.program import Program

TRIPPED = 3
LINE_EVERY_S = 5.0


def run(
    file: Campaign,
    rig: Annotated[Path | None, typer.Option("--rig", metavar="RIG", help="The rig file.")] = None,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Use emulators on loopback, in virtual time.")
    ] = False,
    channel: Channel = None,
    settings: Set = None,
    faults: Faults = None,
    mqtt: Annotated[str | None, typer.Option(metavar="URL", help="Publish to this broker.")] = None,
    fresh: Annotated[
        bool,
        typer.Option(
            "--fresh", help="Abort the unfinished run and start anew, even on a held channel or battery."
        ),
    ] = False,
    ideal: Annotated[bool, typer.Option("--ideal", help="Give the emulators no flaws.")] = False,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Choose the emulators' flaws.")] = 0,
    db: Db = None,
    as_json: Json = False,
) -> None:
    """Run a campaign in the foreground. Run it again to resume."""
    from orchestrator.campaign.load import load
    from orchestrator.cli.rig import only_channel
    from orchestrator.control.verify_off import make_safe
    from orchestrator.rig.file import load_rig
    from orchestrator.twin.faults import parse_fault

    _check_flags(rig, simulate, {"--fault": faults, "--ideal": ideal, "--seed": seed})
    program, injected = load(file, parameters(settings)), [parse_fault(each) for each in faults or ()]
    rig_file = load_rig(rig) if rig else None
    channel = only_channel(rig_file, channel) if rig_file else None
    if rig_file is None:
        _check_usual_rig(program)
    elif not simulate:
        make_safe(rig_file)  # before the slow imports, and the database, which may be away

    from orchestrator.monitoring.mqtt import Broker
    from orchestrator.service.foreground import Job
    from orchestrator.store.database import open_database
    from orchestrator.twin.flaws import IDEAL, Flaws

    with ExitStack() as stack:
        if simulate and not mqtt:
            from orchestrator.monitoring.broker import embedded_broker

            mqtt = stack.enter_context(embedded_broker())
            print(f"Simulating {program.name}. Status is on {mqtt} under orchestrator/#", file=sys.stderr)
        broker = Broker.at(mqtt, os.environ.get("ORCHESTRATOR_MQTT_PASSWORD")) if mqtt else None
        engine = open_database(db, create=True)
        flaws = IDEAL if ideal else Flaws.draw(seed)
        job = Job(program, engine, fresh, broker, injected, stack.enter_context(_progress()), flaws, seed)
        if rig_file and channel and not simulate:
            view = job.on_hardware(rig_file, channel)
        else:
            view = job.on_emulators(rig_file, channel)
    _conclude(engine, view, as_json, kept=True)


def rehearse(
    file: Campaign,
    settings: Set = None,
    faults: Faults = None,
    db: Annotated[
        str | None, typer.Option("--db", metavar="DB", help="Keep the simulated data here.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Run a campaign against the twin, with no drivers, as fast as it will go."""
    from orchestrator.campaign.load import load
    from orchestrator.service.foreground import Job
    from orchestrator.store.database import open_database
    from orchestrator.twin.faults import parse_fault

    program, injected = load(file, parameters(settings)), [parse_fault(each) for each in faults or ()]
    with TemporaryDirectory() as scratch:
        engine = open_database(db or Path(scratch, "rehearsal.db"), create=True)
        with _progress() as watch:
            view = Job(program, engine, faults=injected, watch=watch).as_rehearsal(
                keep_samples=db is not None
            )
        _conclude(engine, view, as_json, kept=db is not None)


@contextmanager
def _progress() -> Iterator[Callable[[dict[str, Any]], None]]:
    """A bar on a terminal; elsewhere a line now and then."""
    from rich.console import Console, Group
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.text import Text

    console, last = Console(stderr=True), (0.0, None)
    with Live(console=console, transient=True, auto_refresh=False) as live:

        def watch(view: dict[str, Any]) -> None:
            nonlocal last
            state = "" if view["state"] == "running" else f"{view['state']} {view['cause']} "
            head = f"{view['progress']:4.0%} {duration(view['elapsed_s'])}  {state}{formatting.place(view)}"
            tail = formatting.reading(view) + ("  (simulated)" if view["simulated"] else "")
            if console.is_terminal:
                live.update(Group(Text(head), Text(tail), ProgressBar(1, view["progress"], 60)), refresh=True)
            elif view["step"] != last[1] and time.monotonic() - last[0] > LINE_EVERY_S and view["reading"]:
                last = time.monotonic(), view["step"]
                print(head, tail, sep="  ", file=sys.stderr)

        yield watch


def _check_flags(rig: Path | None, simulate: bool, for_emulators: dict[str, object]) -> None:
    if simulate:
        return
    if rig is None:
        raise BadInput("give --rig RIG to run on a rig, or --simulate to run on emulators")
    for flag, given in for_emulators.items():
        if given:
            raise BadInput(f"{flag} needs --simulate")


def _check_usual_rig(program: "Program") -> None:
    """Refuses a campaign that the default simulated rig cannot run."""
    from orchestrator.cli.rig import other_rigs
    from orchestrator.rig.file import parse_rig
    from orchestrator.rig.rig import Rig
    from orchestrator.twin.emulators.lab import DEFAULT_RIG

    usual = parse_rig(DEFAULT_RIG, "the simulated rig")
    if lacking := Rig(usual).problems(program, usual.channels[0].name):
        raise BadInput(*lacking, f"That is the usual simulated rig. {other_rigs(program)}")


def _conclude(engine: "Engine", view: dict[str, Any], as_json: bool, kept: bool) -> None:
    from orchestrator.results.text.summary import print_summary, summary
    from orchestrator.store.database import describe

    result = summary(engine, view["run"]) | {key: view[key] for key in ("cause", "detail", "still_live")}
    run, db = view["run"], f"--db {shlex.quote(describe(engine.url))}"
    if as_json:
        print(json.dumps(result, indent=2))
    else:
        print_summary(result)
    if view["still_live"]:
        print(f"DANGER, this may still be live: {view['still_live']}", file=sys.stderr)
    if view["state"] == "tripped":
        print(f"Tripped on {view['cause']}: {view['detail']}", file=sys.stderr)
        if not view["still_live"]:
            print("Every source and the heater are off, and were read back.", file=sys.stderr)
        if view["simulated"] and view["cause"] == "overvoltage" and view["step"] == 1:
            print(
                "The simulated battery starts full, and is lead-acid unless `battery` says otherwise, "
                "as with `chemistry: lithium-ion`.",
                file=sys.stderr,
            )
        if view["station"] != "rehearsal":
            print(
                f"To go on, correct the cause, give `orchestrator ack {run} {db}` and run it again.",
                file=sys.stderr,
            )
        raise typer.Exit(TRIPPED)
    if view["state"] not in ("finished", "aborted") and not view["still_live"]:
        again = "" if view["station"] == "rehearsal" else " The same command resumes it."
        print(f"Stopped with everything off.{again}", file=sys.stderr)
    if view["still_live"] or view["state"] != "finished":
        raise typer.Exit(1)
    if kept and not as_json:
        print("\nTo try next:")
        print(f"  orchestrator report {run} -o report.html {db}")
        print(f"  orchestrator analyze run {run} {db}")
        print(f"  orchestrator export {run} steps {db}")
