"""`check` and `emulate`: the commands that try a campaign or a rig with no hardware."""

import json
import shlex
import time
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from orchestrator.cli.options import Campaign, Channel, Faults, Json, Set, parameters
from orchestrator.errors import BadInput, Problem
from orchestrator.results.formatting import duration

if TYPE_CHECKING:
    from orchestrator.model.program import Program
    from orchestrator.rig.file import RigFile
    from orchestrator.rig.rig import Rig

EMULATE_TICK_S = 0.02
# Over this speed, a lost reply with a device's usual timeout would be a gap in the record.
FAST_SPEED, FAST_TIMEOUT_S = 10.0, 0.3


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
        print(json.dumps({"ok": True, "problems": [], **found}, indent=2, default=asdict))
        return
    print(f"{file}: {found['name']} is valid, and takes roughly {duration(found['duration_s'])}.")
    print("\nBackstops:", *found["backstops"], sep="\n  ")
    for name, backstops in found["channels"].items():
        print(f"\nChannel {name} of {rig} can run it. If the PC dies:")
        for source, backstop in backstops.items():
            print(f"  {source}: {backstop}")
    if found["warnings"]:
        print("\nWarnings:", *found["warnings"], sep="\n  ")


def _check(file: Path, rig: Path | None, channel: str | None, settings: dict[str, str]) -> dict[str, Any]:
    from orchestrator.campaign import advice
    from orchestrator.engine.remaining_time import remaining_s
    from orchestrator.engine.state import State
    from orchestrator.rig.poll_time import poll_time_s

    program, station = _load(file, rig, settings)
    able: dict[str, dict[str, str]] = {}
    warnings = advice.warnings(program)
    if station:
        able = {name: station.backstops(name) for name in _able_channels(program, station, channel)}
        poll_s = max(poll_time_s(station.file, station.wiring(name)) for name in able)
        warnings = sorted(advice.warnings(program, poll_s))
    return {
        "name": program.name,
        "duration_s": remaining_s(program, State()),
        "channels": able,
        "backstops": advice.backstops(program),
        "warnings": warnings,
    }


def _load(file: Path, rig: Path | None, settings: dict[str, str]) -> tuple["Program", "Rig | None"]:
    """Raises BadInput with the mistakes of both files."""
    from orchestrator.campaign.load import load
    from orchestrator.rig.file import load_rig
    from orchestrator.rig.rig import Rig

    problems: list[Problem | str] = []
    program = station = None
    try:
        program = load(file, settings)
    except BadInput as error:
        problems += error.problems
    try:
        station = Rig(load_rig(rig)) if rig else None
    except BadInput as error:
        problems += error.problems
    if problems or program is None:
        raise BadInput(*problems)
    return program, station


def _able_channels(program: "Program", station: "Rig", channel: str | None) -> list[str]:
    """Raises BadInput if no channel can run it."""
    names = [channel] if channel else [each.name for each in station.file.channels]
    problems = {name: station.problems(program, name) for name in names}
    if all(problems.values()):
        raise BadInput(*dict.fromkeys(each for found in problems.values() for each in found))
    return [name for name in names if not problems[name]]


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
    ideal: Annotated[
        bool, typer.Option("--ideal", help="Leave out the instruments' ordinary flaws.")
    ] = False,
    seed: Annotated[int, typer.Option(min=0, help="Chooses the flaws and the noise.")] = 0,
) -> None:
    """Serve emulated instruments on loopback until stopped. They have the flaws of real ones."""
    from orchestrator.campaign.load import load
    from orchestrator.control.stop_signals import stop_on_signals
    from orchestrator.rig.file import load_rig
    from orchestrator.shipped import shipped
    from orchestrator.twin.batteries import battery_of
    from orchestrator.twin.emulators.lab import Lab
    from orchestrator.twin.faults import parse_fault
    from orchestrator.twin.flaws import IDEAL, Flaws

    for path in filter(None, (write_rig, truth)):
        if path.is_dir():
            raise BadInput(f"{path}: this is a folder; name a file in it")
        if not path.parent.is_dir():
            raise BadInput(f"{path}: there is no folder {path.parent}")
    battery = battery_of(load(campaign or shipped("schedules") / "aging.yaml"))
    like, injected = load_rig(rig) if rig else None, [parse_fault(each) for each in faults or ()]
    flaws = IDEAL if ideal else Flaws.draw(seed)
    timeout_s = FAST_TIMEOUT_S if speed > FAST_SPEED and not ideal else None
    with (
        stop_on_signals() as stop,
        Lab(
            battery, like, injected, seed, serial=serial, truth=truth, flaws=flaws, timeout_s=timeout_s
        ) as lab,
    ):
        _write_rig_file(write_rig, lab.rig_text(speed))
        print(f"Emulating a {battery.name} at {speed:g}× real time; the rig file is {write_rig}.", flush=True)
        began = time.monotonic()
        while not stop.is_set():
            lab.follow(lambda: (time.monotonic() - began) * speed)
            time.sleep(EMULATE_TICK_S)


def _write_rig_file(path: Path, text: str) -> None:
    """It replaces only an empty file, or one with the same first line."""
    first_lines = path.read_bytes().splitlines()[:1] if path.is_file() else []
    if first_lines and first_lines != text.encode().splitlines()[:1]:
        raise BadInput(f"{path}: this is not a file that `emulate` wrote, so it is kept; name another")
    partial = path.with_name(path.name + ".partial")  # so that whoever waits for the file finds it whole
    partial.write_text(text, encoding="utf-8")
    partial.replace(path)
