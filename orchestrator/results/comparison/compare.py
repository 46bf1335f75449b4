"""Works out a comparison's tables from the stored runs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean, geometric_mean, stdev

import numpy as np
from sqlalchemy import Connection

from orchestrator.errors import BadInput
from orchestrator.results.comparison.arrhenius import activation_energy, common_loss, fade_curve
from orchestrator.results.comparison.conditions import AgingConditions, aging_conditions
from orchestrator.results.comparison.rows import (
    Acceleration,
    ComparedRun,
    ComparedSpectrumPoint,
    ComparedTest,
    ComparisonTables,
    ConditionMean,
    ConditionSummary,
)
from orchestrator.results.derived.life import reference_tests, storage_periods
from orchestrator.results.health.assessment import AssessedRun
from orchestrator.store.runs import find_run

MOST_RUNS = 200
MOST_MEAN_POINTS = 200


@dataclass(frozen=True)
class _Member:
    run: ComparedRun
    conditions: AgingConditions
    tests: list[ComparedTest]


Members = Sequence[_Member]


def compare_runs(connection: Connection, which: Sequence[str]) -> ComparisonTables:
    if len(which) > MOST_RUNS:
        raise BadInput(f"a comparison takes at most {MOST_RUNS} runs, and {len(which)} were named")
    runs = {run.id: run for run in (find_run(connection, each) for each in which)}
    if len(runs) < 2:
        raise BadInput("a comparison needs two different runs or more; name them by their ids")
    groups: list[list[_Member]] = []
    spectra: list[ComparedSpectrumPoint] = []
    for run in runs.values():
        data = AssessedRun(connection, run)
        conditions = aging_conditions(data)
        index = next(
            (n for n, each in enumerate(groups) if each[0].conditions.alike(conditions)), len(groups)
        )
        if index == len(groups):
            groups.append([])
        groups[index].append(_member(data, conditions, index + 1))
        spectra += _spectra(data, index + 1)
    means = [_means(each) for each in groups]
    summaries = list(map(_summary, groups, means))
    acceleration, verdicts = _accelerations(groups)
    return ComparisonTables(
        runs=[each.run for members in groups for each in members],
        fade=[test for members in groups for each in members for test in each.tests],
        spectra=spectra,
        conditions=summaries,
        means=[row for each in means for row in each],
        acceleration=acceleration,
        findings=[*verdicts, *map(_sentence, summaries)],
    )


def _member(data: AssessedRun, conditions: AgingConditions, number: int) -> _Member:
    run, unit, life = data.run, conditions.age_unit, data.health.end_of_life
    aged = (
        [(each.stored_days, each) for each in storage_periods(data)]
        if unit == "days"
        else [(float(each.cycle_count), each) for each in reference_tests(data)]
    )
    tests = [
        ComparedTest(
            run.id, number, t.step, age, unit, t.capacity_ah, t.retention, t.resistance_ohm, run.simulated
        )
        for age, t in aged
    ]
    capacities = [each.capacity_ah for each in tests] or [ah for _, ah in data.health.fade]
    row = ComparedRun(
        run=run.id,
        name=run.name,
        battery=run.battery or data.battery.name,
        condition=number,
        temperature_degc=conditions.temperature_degc,
        age=tests[-1].age if tests else None,
        age_unit=unit,
        first_capacity_ah=capacities[0] if capacities else None,
        last_capacity_ah=capacities[-1] if capacities else None,
        retention=tests[-1].retention if tests else None,
        end_of_life_cycle=life.end_of_life_cycle if unit == "cycles" else None,
        end_of_life_observed=life.observed,
        simulated=run.simulated,
    )
    return _Member(row, conditions, tests)


def _spectra(data: AssessedRun, number: int) -> Iterator[ComparedSpectrumPoint]:
    """The first and the last of the measurement that is watched for failure."""
    if (trend := data.health.trend) is None:
        return
    steps = [each.step for each in trend.points if each.step in data.spectra]
    for when, step in zip(("first", "last"), dict.fromkeys(steps[:1] + steps[-1:]), strict=False):
        about = data.run.id, number, when, step, trend.label, trend.mode
        for hz, ohm in zip(*(each.tolist() for each in data.spectra[step].usable()), strict=True):
            yield ComparedSpectrumPoint(*about, hz, ohm.real, ohm.imag, data.run.simulated)


def _means(members: Members) -> list[ConditionMean]:
    """Over the ages that all of them reached, so that a run which ends early cannot move the mean."""
    if not (tested := [each.tests for each in members if each.tests]):
        return []
    low, high = max(tests[0].age for tests in tested), min(tests[-1].age for tests in tested)
    ages = sorted({each.age for tests in tested for each in tests if low <= each.age <= high})
    if len(ages) > MOST_MEAN_POINTS:
        ages = np.linspace(low, high, MOST_MEAN_POINTS).tolist()
    retentions = _spreads(tested, ages, lambda each: each.retention)
    ohms = _spreads(tested, ages, lambda each: each.resistance_ohm)
    first = tested[0][0]
    return [
        ConditionMean(first.condition, age, first.age_unit, len(tested), *kept, *ohm, first.simulated)
        for age, kept, ohm in zip(ages, retentions, ohms, strict=True)
    ]


def _spreads(
    tested: Sequence[Sequence[ComparedTest]],
    ages: Sequence[float],
    value: Callable[[ComparedTest], float | None],
) -> list[tuple[float | None, float | None]]:
    """The mean and the standard deviation at each age, between each battery's own tests."""
    curves = []
    for tests in tested:
        if known := [(each.age, found) for each in tests if (found := value(each)) is not None]:
            own_ages, values = np.transpose(known)
            curves.append(np.interp(ages, own_ages, values, left=np.nan, right=np.nan))
    at_ages = np.reshape(curves, (len(curves), len(ages))).T
    return [
        (fmean(each), stdev(each.tolist()) if len(each) > 1 else None)
        if len(each) and np.isfinite(each).all()
        else (None, None)
        for each in at_ages
    ]


def _temperature(members: Members) -> float | None:
    known = [each.run.temperature_degc for each in members if each.run.temperature_degc is not None]
    return fmean(known) if known else None


def _summary(members: Members, means: Sequence[ConditionMean]) -> ConditionSummary:
    first, last = members[0].run, means[-1] if means else None
    return ConditionSummary(
        condition=first.condition,
        description=str(members[0].conditions),
        batteries=last.batteries if last else len(members),
        temperature_degc=_temperature(members),
        age=last.age if last else None,
        age_unit=first.age_unit,
        retention_mean=last.retention_mean if last else None,
        retention_sd=last.retention_sd if last else None,
        simulated=first.simulated,
    )


def _sentence(summary: ConditionSummary) -> str:
    heat = "" if summary.temperature_degc is None else f", at {summary.temperature_degc:z.0f} °C"
    name = f"Condition {summary.condition} ({summary.description}{heat})"
    if summary.retention_mean is None:
        return f"{name} has too few valid capacities to show a fade."
    after = f"of the first capacity after {summary.age:.0f} {summary.age_unit}"
    if summary.retention_sd is None:
        return f"{name}: one battery kept {summary.retention_mean:.1%} {after}."
    kept = f"{summary.retention_mean:.1%} ± {summary.retention_sd:.1%}"
    return f"{name}: {summary.batteries} batteries kept {kept} {after}."


def _accelerations(groups: Sequence[Members]) -> tuple[list[Acceleration], list[str]]:
    """The rows and a sentence, for each family of conditions that differ in temperature alone."""
    families: list[list[Members]] = []
    for members in groups:
        usable = [each for each in members if each.tests and each.run.temperature_degc is not None]
        if not usable:
            continue
        alike = usable[0].conditions.alike_but_for_temperature
        if family := next((each for each in families if alike(each[0][0].conditions)), None):
            family.append(usable)
        else:
            families.append([usable])
    rows, sentences = [], []
    for family in (each for each in families if len(each) > 1):
        rows += (found := _acceleration(sorted(family, key=lambda each: _temperature(each) or 0.0)))
        sentences.append(_acceleration_sentence(family, found))
    return rows, sentences


def _acceleration(family: Sequence[Members]) -> list[Acceleration]:
    """The coolest condition comes first. Nothing, if it is too early to tell."""
    everyone = [each for members in family for each in members]
    curves = [fade_curve([t.age for t in each.tests], [t.retention for t in each.tests]) for each in everyone]
    if (loss := common_loss(curves)) is None:
        return []
    ages = {each.run.run: curve.age_at(loss) for each, curve in zip(everyone, curves, strict=True)}
    energy, stderr = activation_energy(
        [_temperature([each]) or 0.0 for each in everyone], list(ages.values())
    )
    mean_ages = [geometric_mean(ages[each.run.run] for each in members) for members in family]
    return [
        Acceleration(
            condition=members[0].run.condition,
            reference_condition=family[0][0].run.condition,
            temperature_degc=_temperature(members) or 0.0,
            loss=loss,
            age_at_loss=age,
            age_unit=members[0].run.age_unit,
            acceleration_factor=mean_ages[0] / age,
            activation_energy_kj_per_mol=energy,
            stderr_kj_per_mol=stderr,
            simulated=members[0].run.simulated,
        )
        for members, age in zip(family, mean_ages, strict=True)
    ]


def _acceleration_sentence(family: Sequence[Members], rows: Sequence[Acceleration]) -> str:
    if not rows:
        numbers = ", ".join(str(each[0].run.condition) for each in family)
        return (
            f"Conditions {numbers} differ in temperature, but it is too early for an activation energy: "
            "not every battery has lost clearly more capacity than its scatter."
        )
    cool, hot = rows[0], rows[-1]
    sentences = [
        f"At {hot.temperature_degc:z.0f} °C capacity fades {hot.acceleration_factor:.2f} times as fast as at "
        f"{cool.temperature_degc:z.0f} °C."
    ]
    if (energy := hot.activation_energy_kj_per_mol) is not None:
        error = "" if hot.stderr_kj_per_mol is None else f" ± {hot.stderr_kj_per_mol:.1f}"
        sentences.append(f"The activation energy is {energy:.1f}{error} kJ/mol.")
    if any(warmer.acceleration_factor <= cooler.acceleration_factor for cooler, warmer in pairwise(rows)):
        sentences.append(
            "A warmer condition fades no faster than a cooler, so Arrhenius's law does not hold."
        )
    return " ".join(sentences)
