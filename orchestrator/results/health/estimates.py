"""Calibrates the estimator of state of charge and health on a user's own runs."""

from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import Connection, Engine, select

from orchestrator.analysis.estimator import Error, Estimate, Estimator, Example, Observation, calibrate
from orchestrator.errors import BadInput
from orchestrator.results.health.assessment import assess
from orchestrator.results.queries.history import snapshot
from orchestrator.results.queries.measurements import StoredMeasurement, read_spectra
from orchestrator.store.campaigns import battery_of_run
from orchestrator.store.runs import find_run
from orchestrator.store.tables import runs


@dataclass(frozen=True)
class EstimatorCalibration:
    """The errors are of batteries left out, or of one battery's groups. If absent, `verdict` says why."""

    verdict: str
    simulated: bool  # some of the runs were
    mode: str = ""
    examples: int = 0
    groups: int = 0
    soc_error: Error | None = None
    soh_error: Error | None = None
    latest_step: int | None = None
    latest: Estimate | None = None  # from the first run's last measurement, which may be among the examples
    batteries: int = 0
    latest_verdict: str = ""  # that estimate in a sentence


def calibration(engine: Engine, run_ids: Sequence[int]) -> EstimatorCalibration:
    """On repeatable spectra in one mode, from groups with a valid capacity check."""
    with snapshot(engine) as connection:
        by_run = [_observed(connection, each) for each in dict.fromkeys(run_ids)]
        simulated = any(find_run(connection, str(each)).simulated for each in run_ids)
    known = [(found.mode, example) for run in by_run for found, _, example in run if example]
    modes = [mode for mode, _ in known]
    mode = max(sorted(set(modes)), key=modes.count, default="")  # bipolar comes first, so wins a tie
    examples = [example for its_mode, example in known if its_mode == mode]
    own = [(found.step, observation) for found, observation, _ in by_run[0] if found.mode == mode]
    try:
        estimator = calibrate(examples)
    except BadInput as error:
        return EstimatorCalibration(f"Not calibrated: {error}.", simulated)
    try:
        step, latest = (own[-1][0], estimator.estimate(own[-1][1])) if own else (None, None)
    except BadInput:  # it was taken at other frequencies
        step, latest = None, None
    groups = len({each.group for each in examples})
    verdict = f"Calibrated on {len(examples)} {mode} spectra in {groups} groups{_accuracy(estimator)}"
    latest_verdict = ""
    if latest:
        latest_verdict = f"Step {step} reads as SoC {latest.soc:.0%}, SoH {latest.soh:.0%}."
        if latest.extrapolated:
            latest_verdict += f" It is unlike the examples, so those errors do not apply: {latest.reason}."
        elif estimator.batteries == 1 and not any(example for _, _, example in by_run[0]):
            latest_verdict += (
                " Its run gave no example, so those errors apply only if it is the same battery."
            )
    errors = estimator.soc_error, estimator.soh_error
    return EstimatorCalibration(
        verdict,
        simulated,
        mode,
        len(examples),
        groups,
        *errors,
        step,
        latest,
        estimator.batteries,
        latest_verdict,
    )


def _accuracy(estimator: Estimator) -> str:
    soc, soh = estimator.soc_error, estimator.soh_error
    errors = (
        f"left out in turn, the rms error is {soc.left_out:.1%} in SoC and {soh.left_out:.1%} in SoH "
        f"(guessing the mean: {soc.guessing_the_mean:.1%} and {soh.guessing_the_mean:.1%})."
    )
    if estimator.batteries > 1:
        return f" of {estimator.batteries} batteries. With each battery {errors}"
    return f". With each group {errors} That holds only for the battery that it was calibrated on."


def _observed(
    connection: Connection, run_id: int
) -> list[tuple[StoredMeasurement, Observation, Example | None]]:
    """Each usable spectrum of a run. It is an example too if its group has a valid capacity check."""
    spectra, observed = read_spectra(connection, run_id), []
    battery = battery_of_run(connection, run_id)
    identity = connection.scalar(select(runs.c.battery).filter_by(id=run_id)) or battery.id or run_id
    for group in assess(connection, find_run(connection, str(run_id))).groups:
        soh = group.soh if group.valid else None
        for found in (each for point in group.points for each in point.measured):
            if found.repeatable and found.step in spectra and "mean_voltage_v" in found.values:
                volts, degc = found.values["mean_voltage_v"], found.values.get("battery_degc")
                seen = Observation(spectra[found.step], volts, degc, battery.capacity_ah)
                example = (
                    Example(seen, found.soc, soh, (run_id, group.group_count), identity) if soh else None
                )
                observed.append((found, seen, example))
    return sorted(observed, key=lambda each: each[0].step)
