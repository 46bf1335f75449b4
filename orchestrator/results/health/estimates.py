"""Calibrates the estimator of state of charge and health on a user's own runs."""

from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import Connection, Engine

from orchestrator.analysis.estimator import Error, Estimate, Example, Observation, calibrate
from orchestrator.errors import BadInput
from orchestrator.results.health.assessment import assess
from orchestrator.results.queries.history import snapshot
from orchestrator.results.queries.measurements import StoredMeasurement, read_spectra
from orchestrator.store.runs import find_run


@dataclass(frozen=True)
class Calibration:
    """The errors are of groups that were left out. Without them, `verdict` says why."""

    verdict: str
    simulated: bool  # some of the runs were
    mode: str = ""
    examples: int = 0
    groups: int = 0
    soc_error: Error | None = None
    soh_error: Error | None = None
    latest_step: int | None = None
    latest: Estimate | None = None  # from the first run's last measurement, which may be among the examples


def calibration(engine: Engine, run_ids: Sequence[int]) -> Calibration:
    """On repeatable spectra in one mode, from groups with an unflagged capacity check."""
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
        return Calibration(f"Not calibrated: {error}.", simulated)
    try:
        step, latest = (own[-1][0], estimator.estimate(own[-1][1])) if own else (None, None)
    except BadInput:  # it was taken at other frequencies
        step, latest = None, None
    groups, soc, soh = len({each.group for each in examples}), estimator.soc_error, estimator.soh_error
    verdict = (
        f"Calibrated on {len(examples)} {mode} spectra in {groups} groups. With each group left out in turn, "
        f"the rms error is {soc.left_out:.1%} in SoC and {soh.left_out:.1%} in SoH "
        f"(guessing the mean: {soc.guessing_the_mean:.1%} and {soh.guessing_the_mean:.1%})."
    )
    return Calibration(verdict, simulated, mode, len(examples), groups, soc, soh, step, latest)


def _observed(
    connection: Connection, run_id: int
) -> list[tuple[StoredMeasurement, Observation, Example | None]]:
    spectra, observed = read_spectra(connection, run_id), []
    for group in assess(connection, find_run(connection, str(run_id))).groups:
        for found in (each for point in group.points for each in point.measured):
            if found.repeatable and found.step in spectra and "mean_voltage_v" in found.values:
                seen = Observation(
                    spectra[found.step], found.values["mean_voltage_v"], found.values.get("battery_degc")
                )
                key = (run_id, group.group_count)
                example = Example(seen, found.soc, group.soh, key) if group.soh and not group.flags else None
                observed.append((found, seen, example))
    return sorted(observed, key=lambda each: each[0].step)
