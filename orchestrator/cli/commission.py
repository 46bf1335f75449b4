"""`probe` and `safe`: the commands that talk to a rig with no campaign."""

import json
from contextlib import ExitStack, closing
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from orchestrator.cli.options import Json
from orchestrator.cli.options import Rig as RigPath
from orchestrator.errors import BadInput, Failure

if TYPE_CHECKING:
    from orchestrator.rig.probe import Probed

DANGER = "DANGER, not everything is known to be off:"


def probe(
    rig: RigPath,
    as_json: Json = False,
    exercise: Annotated[
        bool, typer.Option("--exercise", help="Then pass a small current through each source, after asking.")
    ] = False,
    current: Annotated[
        str | None, typer.Option(metavar="AMPS", help="For --exercise, such as 500mA. Default: 1 A at most.")
    ] = None,
    channel: Annotated[str | None, typer.Option(metavar="NAME", help="Exercise only this channel.")] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Exercise without asking.")] = False,
) -> None:
    """Identify each device and show what it reads. Only --exercise switches anything."""
    from orchestrator.cli import commission_exercise
    from orchestrator.rig.file import load_rig
    from orchestrator.rig.lock import exclusive
    from orchestrator.rig.rig import Rig

    if (current or channel or yes) and not exercise:
        raise BadInput("--current, --channel and --yes are for --exercise; add it, or leave them out")
    amps = commission_exercise.parse_current(current)
    rig_file = load_rig(rig)
    channels = [rig_file.channel(channel).name] if channel else [each.name for each in rig_file.channels]
    with exclusive(rig_file), closing(Rig(rig_file)) as station:  # it would garble a live run's serial bus
        devices = station.probe()
        found: dict[str, Any] = {"devices": [asdict(each) for each in devices]}
        errors = [each.error for each in devices if each.error]
        errors += [
            f"{each.name}: {v.name} is implausible" for each in devices for v in each.values if v.doubt
        ]
        for device in () if as_json else devices:
            _show(device)
        if exercise and errors:
            errors.append("Nothing was exercised. Put these right first.")
        elif exercise:
            outcome = commission_exercise.exercise(station, channels, amps, ask=not yes)
            found["exercise"], errors = asdict(outcome), outcome.problems
            if not as_json:
                commission_exercise.show(outcome)
    if as_json:
        print(json.dumps(json.loads(json.dumps(found), parse_constant=lambda _: None), indent=2))
    if errors:
        raise Failure("\n".join(errors))


def _show(device: "Probed") -> None:
    emulated = " (simulated)" if device.identity and device.identity.emulated else ""
    print(f"{device.name}: {device.identity.text if device.identity else 'no answer'}{emulated}")
    for value in device.values:
        scaled = "" if value.scaled is None else f"{value.scaled:.6g}"
        doubt = f"  <-- {value.doubt}" if value.doubt else ""
        print(f"  {value.name:24} raw {value.raw:18} {scaled:>10}{doubt}".rstrip())


def safe(
    rig: Annotated[Path | None, typer.Option("--rig", metavar="RIG", help="The rig file.")] = None,
    config: Annotated[Path | None, typer.Option(metavar="FILE", help="A daemon file, for its rig.")] = None,
) -> None:
    """Switch every source and heater off, read that back, and check that no current flows."""
    from orchestrator.control.stop_signals import stop_on_signals

    mistake = ""
    if rig is None and config is not None:
        rig, mistake = _daemons_rig(config)
    if rig is None:
        raise BadInput("give --rig RIG")
    with stop_on_signals():
        problems = [*_switch_off(rig), mistake]
    if any(problems):
        raise Failure("\n".join(filter(None, problems)))


def _daemons_rig(config: Path) -> tuple[Path, str]:
    """The rig file that a daemon file names, and what is wrong with the daemon file."""
    from orchestrator.service.config import load_config, rig_path

    try:
        daemon = load_config(config)
    except BadInput as error:
        if rig := rig_path(config):
            return rig, str(error)
        raise BadInput(*error.problems, "Nothing was switched off. Use `safe --rig RIG`.") from None
    return daemon.path(daemon.settings.rig), ""


def _switch_off(path: Path) -> list[str]:
    """Returns the lines of the failure, if there is one."""
    from orchestrator.control.verify_off import current_problems
    from orchestrator.rig.file import load_rig
    from orchestrator.rig.lock import exclusive
    from orchestrator.rig.rig import Rig

    try:
        rig_file = load_rig(path)
        station = Rig(rig_file)
    except BadInput as error:
        return _switch_off_despite(error, path)
    with closing(station), ExitStack() as lock:
        live = station.safe()  # not under the lock: the process that holds it may be frozen
        try:
            lock.enter_context(exclusive(rig_file))
        except Failure:
            return [
                *([DANGER, *live] if live else ["Every source and heater was told to switch off."]),
                "Another process drives this rig and will switch on again: stop it, or `pause` its runs. "
                "The current was not checked.",
            ]
        if live := live + current_problems(station):
            return [DANGER, *live]
    print("Every source and heater is off, and was read back.")
    return []


def _switch_off_despite(error: BadInput, path: Path) -> list[str]:
    from orchestrator.rig.salvage import switch_off_readable

    off, live = switch_off_readable(path)
    if not (off or live):
        raise BadInput(*error.problems, "No device could be read from it, so nothing was switched off.")
    done = [f"These were switched off and read back: {', '.join(off)}."] if off else []
    advice = "The current was not checked. Correct the rig file, then give `safe` again."
    return [DANGER, str(error), *live, *done, advice]
