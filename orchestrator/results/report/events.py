"""What went wrong, what people did, and where the data came from."""

from collections import Counter
from collections.abc import Iterator
from pathlib import PurePath

from orchestrator.results.formatting import duration
from orchestrator.results.queries.history import StepRecord
from orchestrator.results.report.evidence import Evidence, spread, step_name
from orchestrator.results.report.markup import SHORT_TABLE, Html, fold, moment, table, tag
from orchestrator.store.tables import campaigns, starts

MOST_FILES = 6
MOST_CHARACTERS = 30_000
NOTED = (
    "note",
    "pause",
    "resume",
    "skip",
    "abort",
    "ack",
    "amend",
    "operator",
    "loop_ended",
    "release",
    "move",
    "restored",
)
INSTRUMENTS = ("drift", "wild_sample", "zero", "clock_step")
FLAGS = {
    "already_met": "its end condition held from the start",
    "amended": "the campaign was changed during it",
    "analysis_failed": "its captures could not be analysed",
    "ceiling": "the excitation was turned down at the voltage ceiling",
    "clipped": "the source did not deliver the whole current",
    "cut_short": "it ended early",
    "disturbed": "the temperature or the mean voltage moved during the sweep",
    "ended_early": "the capacity check ended before the battery was empty",
    "gap": "no readings were taken for part of it",
    "gaps": "readings are missing from its captures",
    "hum": "mains hum spoiled some points, which are left out",
    "kramers_kronig": "the spectrum fails the Kramers-Kronig check",
    "large_zero": "the ammeter's offset was large beside the step's current",
    "long_pause": "the battery rested for over an hour in the middle of the check",
    "no_signal": "no excitation was found in a capture",
    "noisy": "the current explains too little of the voltage",
    "nonlinear": "the battery did not answer in proportion to the current, so the points scatter",
    "not_delivered": "for most of the step, the current was not the one commanded",
    "not_full": "the battery was not fully charged when the check began",
    "not_held": "the battery stayed beyond the voltage that was to be held",
    "overdue": "it took far longer than expected",
    "overran": "it lasted far longer than asked",
    "overrange": "an input was beyond its range",
    "paused": "it was paused",
    "ri_upper_bound": "Ri may include a part of Rt that settled before the first reading",
    "sensor_fault": "a sensor could not be trusted during it",
    "temperature_changed": "the battery's temperature changed while the step was held up",
    "tripped": "a trip interrupted it",
    "unresolved": "the recovery does not determine Rt and Cs",
}


def trips(found: Evidence) -> Html:
    return _events(found, "trip", "fault", "still_live", "watchdog_expired", "invalid_checks", "overdue")


def gaps(found: Evidence) -> Html:
    return _events(found, "gap")


def instruments(found: Evidence) -> Html:
    return _events(found, *INSTRUMENTS)


def notes(found: Evidence) -> Html:
    return _events(found, *NOTED)


def _events(found: Evidence, *kinds: str) -> Html:
    rows = [
        (
            tag("time", moment(each.time)),
            duration(each.elapsed_s),
            each.kind.replace("_", " "),
            _cut(each.detail, 2000),
        )
        for each in found.events(*kinds)
    ]
    return table(("When", "After", "What", "Detail"), rows, words=4)


def doubtful_steps(found: Evidence) -> list[StepRecord]:
    return [each for each in found.ended if not each.valid]


def doubtful(found: Evidence) -> Iterator[Html]:
    if rows := [(str(each.step), step_name(each), each.reason) for each in doubtful_steps(found)]:
        yield tag("p", "These steps did not do what was asked. They enter no trend, forecast or efficiency.")
        yield table(("Step", "What", "Reason"), rows, words=3)


def flagged_steps(found: Evidence) -> list[tuple[StepRecord, tuple[str, ...]]]:
    """The capacity checks and measurements that have flags."""
    flags = {each.step: each.flags for each in found.ended if each.capacity_ah is not None}
    flags |= {step: each.flags for step, each in found.measured.items()}
    return [(each, flags[each.step]) for each in found.ended if flags.get(each.step)]


def flagged(found: Evidence) -> Iterator[Html]:
    steps = flagged_steps(found)
    counts = Counter(flag for _, flags in steps for flag in flags)
    kinds = [(flag, str(count), FLAGS.get(flag, "")) for flag, count in counts.most_common()]
    rows = [(str(step.step), step_name(step), ", ".join(flags)) for step, flags in steps]
    if rows:
        yield table(("Flag", "Count", "Meaning"), kinds, words=3)
        listed = table(("Step", "Measurement", "Flags"), rows, words=3)
        yield fold("Each flagged measurement", listed, opened=len(rows) <= SHORT_TABLE)


def provenance(found: Evidence) -> Iterator[Html]:
    run, versions, begun = found.run, found.rows(campaigns), found.rows(starts)
    yield tag("p", f"Run {run.id} on station {run.station}, channel {run.channel}.")
    yield tag("h3", "Campaign")
    rows = [
        (
            str(each.version),
            tag("time", moment(each.time)),
            each.who,
            PurePath(each.file).name,
            _pairs(each.parameters),
        )
        for each in versions
    ]
    yield table(("Version", "Given", "By", "File", "Parameters set"), rows, words=5)
    for each in spread(versions, MOST_FILES):
        named = tag("p.note", f"The database also holds {', '.join(each.files)}.") if each.files else None
        yield fold(
            f"Campaign file, version {each.version}", tag("pre", _cut(each.text, MOST_CHARACTERS)), named
        )
    if begun:
        yield tag("h3", "Software, instruments and rig")
    rigs = list(dict.fromkeys(each.rig for each in begun if each.rig))
    yield table(
        ("Started", "Software", "Rig file", "Instruments"),
        [
            (
                tag("time", moment(each.time)),
                f"orchestrator {each.software}",
                each.rig and str(rigs.index(each.rig) + 1),
                _pairs(each.instruments),
            )
            for each in begun
        ],
        words=4,
    )
    for number, text in spread(list(enumerate(rigs, 1)), MOST_FILES):
        yield fold(f"Rig file {number}", tag("pre", _cut(text, MOST_CHARACTERS)))


def _pairs(values: dict[str, str]) -> str:
    return _cut("; ".join(f"{name}: {value}" for name, value in values.items()), 2000)


def _cut(text: str, most: int) -> str:
    return (
        text
        if len(text) <= most
        else f"{text[:most]}… ({len(text) - most:,} more characters are in the database)"
    )
