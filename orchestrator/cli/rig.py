"""`check`, `probe`, `safe` and `emulate`: the commands that need no database."""

import json
import shlex
import time
from contextlib import ExitStack, closing
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from orchestrator.cli.options import Campaign, Channel, Faults, Json, Set, parameters
from orchestrator.cli.options import Rig as RigPath
from orchestrator.errors import BadInput, Failure, Problem
from orchestrator.results.formatting import duration

if TYPE_CHECKING:
    from orchestrator.model.program import Program
    from orchestrator.rig.file import RigFile

EMULATE_TICK_S = 0.02


def only_channel(rig_file: "RigFile", channel: str | None) -> str:
    if channel is None and len(rig_file.channels) > 1:
        raise BadInput(f"choose a --channel: {', '.join(each.name for each in rig_file.channels)}")
    return rig_file.channel(channel or rig_file.channels[0].name).name


def other_rigs(program: "Program") -> str:
    """What to do about a campaign that a rig cannot deliver."""
    from orchestrator.rig.file import load_rig
    from orchestrator.rig.rig import Rig
    from orchestrator.shipped import shipped

    ready = {path: load_rig(path) for path in sorted((shipped("deploy") / "rigs").glob("*.yaml"))}
    able = [path for path, each in ready.items() if not Rig(each).problems(program, each.channels[0].name)]
    advice = (
        "These ready rigs can do it:" + "".join(f"\n  --rig {shlex.quote(str(path))}" for path in able)
        if able
        else "No ready rig can do it. Change the campaign, or put your own ratings and devices in the "
        "rig.yaml that `orchestrator init` writes, and give --rig rig.yaml."
    )
    return f"{advice}\n`orchestrator rehearse` needs no rig, and delivers any step."


def check(
    file: Campaign,
    rig: Annotated[Path | None, typer.Option("--rig", metavar="RIG", help="Can this rig do it?")] = None,
    channel: Channel = None,
    settings: Set = None,
    as_json: Json = False,
) -> None:
    """Find every mistake in a campaign, and say whether a rig can do it. Touches no device."""
    try:
        found = _check(file, rig, channel, parameters(settings))
    except BadInput as error:
        if as_json:
            problems = [
                asdict(each) if isinstance(each, Problem) else {"message": each} for each in error.problems
            ]
            print(json.dumps({"ok": False, "problems": problems}, indent=2))
        raise
    if as_json:
        print(json.dumps({"ok": True, "problems": [], **found}, indent=2))
        return
    print(f"{file}: {found['name']} is valid, and takes roughly {duration(found['duration_s'])}.")
    for name, backstops in found["channels"].items():
        print(f"\nChannel {name} of {rig} can run it. If the PC dies:")
        for source, backstop in backstops.items():
            print(f"  {source}: {backstop}")


def _check(file: Path, rig: Path | None, channel: str | None, settings: dict[str, str]) -> dict[str, Any]:
    from orchestrator.campaign.load import load
    from orchestrator.engine.remaining_time import remaining_s
    from orchestrator.engine.state import State
    from orchestrator.rig.file import load_rig
    from orchestrator.rig.rig import Rig

    problems: list[Problem | str] = []
    program = station = None
    try:
        program = load(file, settings)
    except BadInput as error:
        problems += error.problems
    try:
        if rig:
            rig_file = load_rig(rig)
            station = Rig(rig_file)
    except BadInput as error:
        problems += error.problems
    if problems or program is None:
        raise BadInput(*problems)
    able: dict[str, dict[str, str]] = {}
    if station:
        for name in [channel] if channel else [each.name for each in rig_file.channels]:
            problems += (lacking := station.problems(program, name))
            if not lacking:
                able[name] = station.backstops(name)
        if not able:
            raise BadInput(*dict.fromkeys(problems))
    return {"name": program.name, "duration_s": remaining_s(program, State()), "channels": able}


def probe(rig: RigPath, as_json: Json = False) -> None:
    """Identify each device and show what it reads. Switches nothing."""
    from orchestrator.rig.file import load_rig
    from orchestrator.rig.lock import exclusive
    from orchestrator.rig.rig import Rig

    rig_file = load_rig(rig)
    with exclusive(rig_file), closing(Rig(rig_file)) as station:  # it would garble a live run's serial bus
        devices = station.probe()
    if as_json:
        found = json.loads(json.dumps([asdict(each) for each in devices]), parse_constant=lambda _: None)
        print(json.dumps({"devices": found}, indent=2))
    for device in () if as_json else devices:
        emulated = " (simulated)" if device.identity and device.identity.emulated else ""
        print(f"{device.name}: {device.identity.text if device.identity else 'no answer'}{emulated}")
        for value in device.values:
            scaled = "" if value.scaled is None else f"{value.scaled:.6g}"
            doubt = f"  <-- {value.doubt}" if value.doubt else ""
            print(f"  {value.name:24} raw {value.raw:18} {scaled:>10}{doubt}".rstrip())
    errors = [each.error for each in devices if each.error]
    errors += [f"{each.name}: {v.name} is implausible" for each in devices for v in each.values if v.doubt]
    if errors:
        raise Failure("\n".join(errors))


def safe(
    rig: Annotated[Path | None, typer.Option("--rig", metavar="RIG", help="The rig file.")] = None,
    config: Annotated[Path | None, typer.Option(metavar="FILE", help="A daemon file, for its rig.")] = None,
) -> None:
    """Switch every source and heater off, and read that back."""
    from orchestrator.control.clock import RealClock
    from orchestrator.control.stop_signals import stop_on_signals
    from orchestrator.control.verify_off import still_flowing
    from orchestrator.rig.file import load_rig
    from orchestrator.rig.lock import exclusive
    from orchestrator.rig.rig import Rig

    if rig is None and config is not None:
        from orchestrator.service.config import load_config

        daemon = load_config(config)
        rig = daemon.path(daemon.settings.rig)
    if rig is None:
        raise BadInput("give --rig RIG")
    rig_file = load_rig(rig)
    with stop_on_signals(), closing(Rig(rig_file)) as station, ExitStack() as lock:
        live = station.safe()  # not under the lock: the process that holds it may be frozen
        try:
            lock.enter_context(exclusive(rig_file))
        except Failure:
            warning = (
                "Another process drives this rig and will switch on again: stop it, or `pause` its runs."
            )
        else:
            warning = ""
            for name in (each.name for each in rig_file.channels):
                bench, clock = station.bench(name), RealClock(rig_file.speed)
                found = still_flowing(bench, clock, 2 * bench.capabilities.current_noise_a)
                live += [f"channel {name}: {each}" for each in found]
    if live:
        raise Failure("\n".join(["DANGER, not everything is known to be off:", *live, warning]).strip())
    print("Every source and heater is off, and was read back.")
    if warning:
        raise Failure(warning)


def emulate(
    write_rig: Annotated[Path, typer.Option(metavar="RIG", help="Write a rig file for the emulators here.")],
    speed: Annotated[
        float, typer.Option(min=0.01, max=1e5, help="How many times faster than real time.")
    ] = 1.0,
    faults: Faults = None,
    truth: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Log what the battery really sees.")
    ] = None,
    campaign: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Simulate this campaign's battery.")
    ] = None,
    rig: Annotated[
        Path | None, typer.Option("--rig", metavar="RIG", help="Emulate this rig's devices.")
    ] = None,
    serial: Annotated[
        bool, typer.Option("--serial", help="Serve serial devices on pseudo-terminals.")
    ] = False,
) -> None:
    """Serve emulated instruments on loopback until stopped."""
    from orchestrator.campaign.load import load
    from orchestrator.control.stop_signals import stop_on_signals
    from orchestrator.rig.file import load_rig
    from orchestrator.shipped import shipped
    from orchestrator.twin.emulators.lab import Lab
    from orchestrator.twin.faults import parse_fault

    for path in (write_rig, truth):
        if path and path.is_dir():
            raise BadInput(f"{path}: this is a folder; name a file in it")
        if path and not path.parent.is_dir():
            raise BadInput(f"{path}: there is no folder {path.parent}")
    battery = load(campaign or shipped("schedules") / "aging.yaml").battery
    like, injected = load_rig(rig) if rig else None, [parse_fault(each) for each in faults or ()]
    with stop_on_signals() as stop, Lab(battery, like, injected, serial=serial, truth=truth) as lab:
        text = lab.rig_text(speed)
        if write_rig.is_file() and write_rig.read_bytes().splitlines()[:1] not in (
            [],
            text.encode().splitlines()[:1],
        ):
            raise BadInput(
                f"{write_rig}: this is not a file that `emulate` wrote, so it is kept; name another"
            )
        partial = write_rig.with_name(write_rig.name + ".partial")  # whoever waits for it finds it whole
        partial.write_text(text, encoding="utf-8")
        partial.replace(write_rig)
        print(f"Emulating a {battery.name} at {speed:g}× real time; the rig file is {write_rig}.", flush=True)
        began = time.monotonic()
        while not stop.is_set():
            lab.follow(lambda: (time.monotonic() - began) * speed)
            time.sleep(EMULATE_TICK_S)
