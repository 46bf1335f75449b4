"""Works out each step's spectrum and fits from its raw captures, away from the control loop."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from itertools import chain
from typing import Any

from sqlalchemy import ColumnElement, Connection, Engine, func, select, true
from sqlalchemy.exc import IntegrityError, SQLAlchemyError

from orchestrator.analysis.aging import CONSTANT_PHASE, GENERAL_CIRCUITS, GOOD_FIT, fit_each
from orchestrator.analysis.circuits import PUBLISHED, parse
from orchestrator.analysis.fit import Fit
from orchestrator.analysis.measure import checked, measure
from orchestrator.analysis.spectrum import Measurement
from orchestrator.model.program import Battery
from orchestrator.results.formatting import figures, flagged, group_name
from orchestrator.results.health.bulk_capacitance import cb_f, rd_ohm
from orchestrator.results.health.trends import Trend, TrendOnset, find_onset, onset_sentence, read_trend
from orchestrator.results.queries.groups import GroupPass, split
from orchestrator.results.queries.history import Record, read_steps, snapshot
from orchestrator.results.queries.measurements import HARMLESS, read_measured, read_spectra
from orchestrator.results.queries.samples import before_step
from orchestrator.store.campaigns import battery_of_run
from orchestrator.store.captures import read_captures
from orchestrator.store.runs import Run, add_event, find_run
from orchestrator.store.tables import IN_HAND, captures, events, fits, measurements, spectra, steps

log = logging.getLogger(__name__)

BUILT_IN = (*PUBLISHED, CONSTANT_PHASE, *GENERAL_CIRCUITS)
ONSET_EVENTS = ("onset_suspected", "onset", "onset_withdrawn")


def analyse_pending(engine: Engine, run_id: int, fitting: bool = True) -> int:
    """Analyse the steps that have ended since the last call, and say how many. Finding none is one query.

    Only a rehearsal that keeps nothing goes without `fitting`. Its spectra are measured with no search for
    mains hum, which the twin does not have, and no circuit is fitted. `fit_for_summary` can follow.
    """
    last = select(func.coalesce(func.max(measurements.c.step), 0)).where(measurements.c.run == run_id)
    return _analyse_steps(engine, run_id, captures.c.step > last.scalar_subquery(), None, fitting)


def reanalyse(engine: Engine, run_id: int, circuits: Sequence[str] = ()) -> int:
    """Analyse every step again, with these circuits too, replacing one at a time. No event is repeated."""
    for circuit in circuits:
        parse(circuit)  # a mistake is refused before anything is replaced
    return _analyse_steps(engine, run_id, true(), own=["".join(each.split()) for each in circuits])


def fit_for_summary(engine: Engine, run_id: int) -> None:
    """Fit only the spectra whose fits a summary uses.

    Those are the sine sweeps, and the sequences that are watched for the onset of failure. If only one group
    has sequences, all of them are used.
    """
    with snapshot(engine) as connection:
        run, battery = find_run(connection, str(run_id)), battery_of_run(connection, run_id)
        groups, trend = _groups_and_trend(connection, run, battery)
        stored = read_spectra(connection, run_id)
    watched = {each.step for each in trend.points} if trend else set()
    by_group = [[each for point in group.measured.values() for each in point] for group in groups]
    lone_group = sum(any(each.kind == "prbs" for each in measured) for measured in by_group) == 1
    labels = {each.step: each.label for group in groups for each in group.steps}
    for each in sorted(chain(*by_group), key=lambda each: each.step):
        if each.step in stored and (each.step in watched or each.mode == "sine" or lone_group):
            found = Measurement(each.mode, stored[each.step], flags=each.flags)
            with _survived(run, each.step):
                fitted = _fit(engine, run, battery, each.step, labels[each.step], found, own=())
                with engine.begin() as connection:
                    _store_fits(connection, run, each.step, fitted)


def _analyse_steps(
    engine: Engine, run_id: int, which: ColumnElement[bool], own: Sequence[str] | None, fitting: bool = True
) -> int:
    """`own` is the user's circuits. With None, nothing is redone and those of earlier steps are kept on."""
    redo = own is not None
    captured = select(captures.c.step).where(captures.c.run == run_id, which)
    query = select(steps).where(
        steps.c.run == run_id, steps.c.step.in_(captured), steps.c.ended_by.not_in(IN_HAND)
    )
    with engine.connect() as connection:
        if not (pending := connection.execute(query.order_by(steps.c.step)).all()):
            return 0
        run, battery = find_run(connection, str(run_id)), battery_of_run(connection, run_id)
        if own is None:
            earlier = select(fits.c.model).where(fits.c.run == run_id, fits.c.model.not_in(BUILT_IN))
            own = connection.scalars(earlier.distinct()).all()
    done = 0
    for step in pending:
        found, fitted = _analyse(engine, run, battery, step, own, fitting)
        with suppress(IntegrityError):  # another process stored this step meanwhile
            with engine.begin() as connection:
                _store(connection, run, step, found, fitted, redo)
            done += 1
    if fitting:
        _announce_onset(engine, run, battery)
    return done


def _analyse(
    engine: Engine, run: Run, battery: Battery, step: Record, own: Sequence[str], fitting: bool
) -> tuple[Measurement, dict[str, Fit]]:
    found = Measurement("pulse" if "pulse" in step.kind else "")
    with _survived(run, step.step):
        with engine.connect() as connection:
            raw = read_captures(connection, run.id, step.step)
            before = before_step(connection, run, step.step)
        if not fitting:
            raw = [replace(each, hum_free=True) for each in raw]
        found = checked(measure(step.kind, raw))
        if before and before.battery_degc is not None and math.isfinite(before.battery_degc):
            found.values.setdefault("battery_degc", before.battery_degc)  # a DAQ records none
        return found, _fit(engine, run, battery, step.step, step.label, found, own) if fitting else {}
    return replace(found, flags=(*found.flags, "analysis_failed")), {}


@contextmanager
def _survived(run: Run, step: int) -> Iterator[None]:
    """A step that cannot be analysed is logged, and holds up no other."""
    try:
        yield
    except SQLAlchemyError:
        raise  # the step is not at fault, so the next call tries again
    except Exception as error:  # the captures stay, so a later release can do better
        log.warning(
            "run %d: step %d could not be analysed (%r). The run goes on, and the recording is kept",
            run.id,
            step,
            error,
        )


def _fit(
    engine: Engine, run: Run, battery: Battery, step: int, label: str, found: Measurement, own: Sequence[str]
) -> dict[str, Fit]:
    if (spectrum := found.spectrum) is None:
        return {}
    with engine.connect() as connection:
        held = _held(connection, run, battery, step)
        extra = [*own, *_general_before(connection, run, step, label)]
    fitted = fit_each(spectrum, _circuits(battery, found.mode), held)
    best_residual = min((each.residual for each in fitted.values()), default=0)
    if HARMLESS.issuperset(found.flags) and best_residual > GOOD_FIT:
        extra += GENERAL_CIRCUITS
    return fitted | fit_each(spectrum, extra, held)


def _general_before(connection: Connection, run: Run, step: int, label: str) -> Sequence[str]:
    """The general circuits that an earlier step of this label needed. Its trend may be following one."""
    alike = select(steps.c.step).where(steps.c.run == run.id, steps.c.label == label, steps.c.step < step)
    query = select(fits.c.model).where(fits.c.run == run.id, fits.c.step.in_(alike))
    return connection.scalars(query.where(fits.c.model.in_(GENERAL_CIRCUITS)).distinct()).all()


def _circuits(battery: Battery, mode: str) -> tuple[str, ...]:
    if mode != "sine":
        return tuple(PUBLISHED)
    return (CONSTANT_PHASE,) if battery.is_lithium else (*PUBLISHED, CONSTANT_PHASE)


def _held(connection: Connection, run: Run, battery: Battery, step: int) -> dict[str, float]:
    """Rd and Cb, by the last valid capacity check before the step, or else the rated capacity."""
    checks = select(steps).where(steps.c.run == run.id, steps.c.step < step)
    checks = checks.where(steps.c.capacity_ah > 0, steps.c.valid)
    check = connection.execute(checks.order_by(steps.c.step.desc()).limit(1)).first()
    capacity_ah = check.capacity_ah if check else battery.capacity_ah
    return {
        "Rd": rd_ohm(battery),
        "Cb": cb_f(battery, capacity_ah, check and before_step(connection, run, check.step)),
    }


def _store(
    connection: Connection, run: Run, step: Record, found: Measurement, fitted: dict[str, Fit], redo: bool
) -> None:
    key, announced = {"run": run.id, "step": step.step}, False
    if redo:
        for table in (fits, spectra, measurements):
            announced = bool(connection.execute(table.delete().filter_by(**key)).rowcount)
    flags = sorted({*found.flags, *step.flags.split()})
    connection.execute(
        measurements.insert(),
        key | {"mode": found.mode, "flags": " ".join(flags), "quantities": found.values},
    )
    if spectrum := found.spectrum:
        columns = (spectrum.frequency_hz, spectrum.impedance_ohm, spectrum.coherence)
        points = {
            hz: key | {"frequency_hz": hz, "real_ohm": ohm.real, "imag_ohm": ohm.imag, "coherence": coherence}
            for hz, ohm, coherence in zip(*(each.tolist() for each in columns), strict=True)
            if math.isfinite(hz)  # a row that the database refused would hold up every later step
        }
        connection.execute(spectra.insert(), list(points.values()))
    _store_fits(connection, run, step.step, fitted)
    if not announced:
        what = " ".join(filter(None, (step.label, step.kind, found.mode * (step.kind == "prbs"))))
        words = f"{what}: {figures(found.values) or 'no result'}{flagged(flags)}"
        about = {"step": step.step, "counters": step.counters, "label": step.label, "mode": found.mode}
        kind = "pulse" if found.mode == "pulse" else "impedance"
        add_event(connection, run, kind, words, **about, flags=flags, **found.values)


def _store_fits(connection: Connection, run: Run, step: int, fitted: dict[str, Fit]) -> None:
    key = {"run": run.id, "step": step}
    if rows := [
        key | {"model": circuit, "parameter": name, "residual": each.residual, **asdict(parameter)}
        for circuit, each in fitted.items()
        for name, parameter in each.parameters.items()
    ]:
        connection.execute(fits.insert(), rows)


def _groups_and_trend(
    connection: Connection, run: Run, battery: Battery
) -> tuple[Sequence[GroupPass], Trend | None]:
    ended = [each for each in read_steps(connection, run.id, battery) if each.ended]
    groups = split(ended, read_measured(connection, run.id, ended))
    return groups, read_trend(connection, run, groups, read_spectra(connection, run.id))


def _announce_onset(engine: Engine, run: Run, battery: Battery) -> None:
    """Add an event whenever the verdict changes: an onset is suspected, confirmed or withdrawn."""
    with snapshot(engine) as connection:
        onset = find_onset(_groups_and_trend(connection, run, battery)[1])
        last = _last_onset_event(connection, run)
    if onset:
        kind, detail, data = _onset_event(onset)
    elif last:
        where = group_name(last.data["counters"], last.data["group_count"])
        detail = f"the change seen at {where} did not last, so it was no failure. Check the terminals"
        kind, data = "onset_withdrawn", last.data
    else:
        return
    if last and last.kind == kind:
        return
    with engine.begin() as connection:
        # This changes nothing, but makes a second analyser wait, and then see the event.
        connection.execute(
            measurements.update().filter_by(run=run.id, step=data["step"]).values(step=data["step"])
        )
        if _last_onset_event(connection, run) == last:
            add_event(connection, run, kind, detail, **data)


def _onset_event(onset: TrendOnset) -> tuple[str, str, dict[str, Any]]:
    sentence = onset_sentence(onset).removesuffix(".")
    return (
        "onset" if onset.confirmed else "onset_suspected",
        sentence[0].lower() + sentence[1:],
        asdict(onset),
    )


def _last_onset_event(connection: Connection, run: Run) -> Record | None:
    query = select(events).where(events.c.run == run.id, events.c.kind.in_(ONSET_EVENTS))
    return connection.execute(query.order_by(events.c.id.desc()).limit(1)).first()
