"""`probe --exercise`: asks, runs the trials, and words what they found."""

import datetime
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import typer

from orchestrator.control.stop_signals import stop_on_signals
from orchestrator.control.verify_off import current_problems
from orchestrator.errors import BadInput, Failure
from orchestrator.parsing.units import CURRENT
from orchestrator.rig.entries import Calibration
from orchestrator.rig.exercise import FULL_S, LOW_S, Exerciser, Trial
from orchestrator.rig.findings import SourceFindings, findings
from orchestrator.rig.rig import Rig

SLOW_S = 2.0  # a source that settles sooner needs no `settle`


@dataclass
class ExerciseOutcome:
    sources: list[SourceFindings] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    rig_lines: list[str] = field(default_factory=list)


def parse_current(written: str | None) -> float | None:
    if written is None:
        return None
    try:
        amps = CURRENT.parse(written)
    except ValueError as error:
        raise BadInput(f"--current: {error}") from None
    if amps <= 0:
        raise BadInput("--current: write a magnitude above zero, such as 500mA")
    return amps


def exercise(rig: Rig, channels: list[str], amps: float | None, ask: bool) -> ExerciseOutcome:
    """Everything is left off. Raises Failure."""
    outcome, speed = ExerciseOutcome(), rig.file.speed

    def sleep(seconds: float) -> None:
        time.sleep(seconds / speed)
        if stop.is_set():
            raise Failure("it was interrupted")

    exerciser = Exerciser(rig, lambda: time.monotonic() * speed, sleep)
    trials: list[Trial] = []
    for channel in channels:
        planned, skipped = exerciser.plan(channel, amps)
        trials += planned
        outcome.skipped += skipped
    if not trials:
        raise Failure(
            "\n".join([*outcome.skipped, "No source can give this current; try another --current."])
        )
    if ask:
        _confirm(trials)
    with stop_on_signals() as stop:
        for trial in trials:
            typer.echo(f"{trial}...", err=True)
            try:
                found = findings(trial, exerciser.run(trial), rig.wiring(trial.channel))
            except Failure as error:
                outcome.problems.append(f"{trial}: {error}. No further source was tried.")
                break
            outcome.sources.append(found)
            outcome.problems += [
                f"channel {found.channel}, {found.source}: {each}" for each in found.problems()
            ]
        outcome.problems += [f"DANGER, {each}" for each in rig.safe() + current_problems(rig)]
    outcome.rig_lines = list(_rig_lines(outcome.sources, rig))
    return outcome


def show(outcome: ExerciseOutcome) -> None:
    for each in outcome.sources:
        zero = (
            "not measured; it reads only while on" if each.zero_a is None else f"{1e3 * each.zero_a:.1f} mA"
        )
        leads = "not measured; it needs a second voltmeter, and a drop of 20 mV"
        moved = [f"channel {name} by {1e3 * volts:+.1f} mV" for name, volts in each.responses_v.items()]
        print(f"\nChannel {each.channel}, {each.source}")
        print(f"  current          {each.measured_a:+.4g} A, for {each.asked_a:+.4g} A asked")
        print(f"  sign             {'reversed' if each.is_reversed else 'right'}")
        print(f"  offset           {zero}")
        print(f"  settling time    {each.settle_s:.1f} s")
        print(f"  lead resistance  {leads if each.lead_ohm is None else f'{1e3 * each.lead_ohm:.3g} mOhm'}")
        print(f"  voltage moved    {', '.join(moved) or 'on no channel; try a larger --current'}")
    if outcome.skipped:
        print("\nNot exercised:", *outcome.skipped, sep="\n  ")
    if outcome.rig_lines:
        print("\nMerge these lines into the rig file:\n", *outcome.rig_lines, sep="\n")
    elif not outcome.problems:
        print("\nThe rig file needs no change.")


def _confirm(trials: list[Trial]) -> None:
    typer.echo(
        f"\nEach of these will be on for about {FULL_S + LOW_S:g} s. No campaign's limits apply.", err=True
    )
    for trial in trials:
        typer.echo(f"  {trial}, from {trial.rest_v:.3f} V", err=True)
    try:
        agreed = typer.confirm("Can the batteries take these currents?", err=True)
    except typer.Abort:
        agreed = False
    if not agreed:
        raise Failure("Nothing was switched on. Use --current for another current, or --yes not to be asked.")


def _rig_lines(sources: list[SourceFindings], rig: Rig) -> Iterator[str]:
    """YAML in the shape of a rig file, with only what should change."""
    if slow := {each.device: each.settle_s for each in sources if each.settle_s > SLOW_S}:
        yield "devices:"
        for device, seconds in slow.items():
            yield from (f"  {device}:", f"    settle: {round(seconds) + 1} s")
    if leads := [(each.channel, each.device, each.lead_ohm) for each in sources if each.lead_ohm]:
        yield "channels:"
        for channel in dict.fromkeys(name for name, _, _ in leads):
            yield from (f"  - name: {channel}", "    lead_resistance:")
            ohms = {device: ohm for name, device, ohm in leads if name == channel}
            yield from (f"      {device}: {1e3 * ohm:.3g} mOhm" for device, ohm in ohms.items())
    changes = {}
    for each in sources:
        old = rig.file.calibration.get(each.device, {}).get("current", Calibration())
        if new := each.calibration(old, rig.instruments[each.device].device.current_noise_a):
            changes[each.device] = new
    if changes:
        yield "calibration:"
        for device, (gain, offset_a) in changes.items():
            keys = f"gain: {gain:g}, offset: {1e3 * offset_a + 0.0:.4g} mA, date: {datetime.date.today()}"
            yield from (f"  {device}:", f"    current: {{{keys}}}")
