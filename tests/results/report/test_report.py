import html
import re

import numpy as np
import pytest

from orchestrator.results.health.step_analysis import analyse_pending
from orchestrator.results.queries.history import snapshot
from orchestrator.results.report.curves import discharge_curve
from orchestrator.results.report.events import FLAGS
from orchestrator.results.report.evidence import Evidence
from orchestrator.results.report.page import report
from orchestrator.store import tables
from orchestrator.store.runs import find_run
from tests.analysis.batteries import AGING
from tests.campaign.shortened import SHORT
from tests.results.health.test_step_analysis import prbs
from tests.results.made_up import MadeUp
from tests.results.report.browser import plots_in
from tests.support import ROOT, campaign, cli, rehearsed


@pytest.fixture
def run(tmp_path):
    made = MadeUp(tmp_path / "run.db")
    yield made
    made.engine.dispose()


def sections(engine):
    """The markup of each, by its anchor."""
    return dict(
        re.findall(r'<section id="(\w+)">(.*?)</section>', report(engine, "last").decode(), re.DOTALL)
    )


def words(markup):
    return html.unescape(re.sub("(<[^>]*>)+", " ", markup))


def change(run, table, *where, **values):
    with run.engine.begin() as connection:
        connection.execute(table.update().where(*where).values(**values))


def test_the_verdict_comes_first_with_the_forecast(run):
    for ah in (65, 64, 63, 62, 61, 60, 59.01):
        run.charge(70)
        run.check(ah)
    found = sections(run.engine)
    assert list(found) == [
        "verdict",
        "capacity",
        "reference",
        "charge",
        "discharge",
        "timeline",
        "provenance",
    ]
    verdict = words(found["verdict"])
    assert re.match(" End of life is forecast at cycle 1[45] ", verdict)
    assert "In cycle 7 the battery gave 59.0 Ah at 3.25 A, 91% of the rated capacity" in verdict
    assert "this report is interim" in verdict
    assert "Forecast 90 % band" in words(found["capacity"])
    assert b"simulated" not in re.search(b"(?s)<body>.*</main>", report(run.engine, "last"))[0].lower()


def test_the_onset_is_marked_at_its_group(run):
    for circuit in AGING[5:11]:
        prbs(run, circuit, label="soc85", counters={"group": run.steps + 1})
    analyse_pending(run.engine, run.id)
    found = sections(run.engine)
    group = int(re.search(r"Failure sets in at group (\d)", found["verdict"])[1])
    trend = plots_in(found["trends"])[0]
    assert group in (4, 5) and [each["at"] for each in trend["marks"]] == [trend["series"][0]["x"][group - 1]]
    assert "By group" in found["impedance"] and "Circuit: inner-branch" in found["impedance"]


@pytest.mark.parametrize("late_s", [0, 1000], ids=["frozen", "link lost"])
def test_a_gap_is_listed_and_neither_bridged_nor_counted(run, late_s):
    run.step("discharge", -10.0, 2.0, (12.5, 11.5), points=9)  # a sample each 900 s
    later = tables.samples.c.number > 5
    change(run, tables.samples, later, elapsed_s=tables.samples.c.elapsed_s + 1800)
    run.event("gap", "no readings for 1800 s", seconds=1800.0)
    change(run, tables.events, elapsed_s=3600 + late_s)
    with snapshot(run.engine) as connection:
        evidence = Evidence(connection, find_run(connection, "last"))
        curve = discharge_curve(evidence, evidence.steps[0])
    assert evidence.gaps == [(3600, 6300)]
    assert curve[-1].tolist() == [17.5, 11.5] and np.isnan(curve[:, 1]).sum() == 1
    found = sections(run.engine)
    assert plots_in(found["timeline"])[0]["series"][0]["y"].count(None) == 1
    assert "no readings for 1800 s" in found["gaps"] and "gaps: 1, for 30 min" in found["verdict"]


def test_flagged_measurements_and_notes_are_listed(run):
    run.check(20, flags="cut_short", reason="it was skipped")
    run.event("note", "the door was open")
    found = sections(run.engine)
    assert "cut_short 1 it ended early" in words(found["flagged"])
    assert "capacity_check it was skipped" in words(found["doubtful"])
    assert "1 step is doubtful" in found["verdict"]
    assert "the end of life is not judged" in found["verdict"]
    assert "the door was open" in found["notes"]


def test_a_doubtful_check_is_drawn_apart(run):
    for ah, reason in ((65, ""), (30, "the battery was not full"), (64, "")):
        run.charge(70)
        run.check(ah, reason=reason)
    found = sections(run.engine)
    assert "Doubtful, not used" in found["capacity"] and "cycle 2, 3.25 A (doubtful)" in found["discharge"]
    assert "End of life was reached" not in found["verdict"]


def test_named_sensors_are_plotted(run):
    run.step("rest")
    run.sensors({("cell1_v", "cell_voltage"): 2.1, ("lid_degc", "battery_temperature"): 30.0})
    assert all(each in sections(run.engine)["timeline"] for each in ("Cell voltages", "cell1_v", "lid_degc"))


@pytest.mark.parametrize("page", ["impedance.md", "data.md"])
def test_every_flag_in_the_manual_has_a_meaning_in_the_report(page):
    flags_table = (ROOT / "docs" / page).read_text().partition("| flag |")[2].partition("\n\n")[0]
    documented = set(re.findall(r"`(\w+)`", " ".join(re.findall(r"^\|(.*?)\|", flags_table, re.MULTILINE))))
    assert documented
    assert documented <= FLAGS.keys()


@pytest.mark.parametrize("status", ["queued", "refused", "aborted"])
def test_a_run_that_never_began(run, status):
    change(run, tables.runs, status=status)
    found = sections(run.engine)
    assert list(found) == ["verdict", "provenance"]
    assert f"The run is {status}, and has measured nothing." in found["verdict"]


def test_a_tripped_run_says_so_before_all_else(tmp_path):
    source = campaign("chamber: 60 degC", "float_charge: 9 h", sample_every="5 min")
    found = sections(rehearsed(source, tmp_path / "run.db", faults=["runaway@1h"]))
    assert words(found["verdict"]).startswith(" Tripped on ")
    assert "Trip" in words(found["timeline"]) and "°C" in found["trips"]
    assert "float_charge: 9 h" in found["provenance"] and "simulated lead-acid" in found["provenance"]


@pytest.mark.slow
def test_the_command_writes_a_file_and_keeps_it_when_it_fails(run, tmp_path):
    db, file = tmp_path / "run.db", tmp_path / "report.html"
    assert cli("report", "made-up", "-o", file, "--db", db).returncode == 0
    written = file.read_bytes()
    assert written.startswith(b"<!doctype html>")
    for arguments, why in (
        (("7", "-o", file), "there is no run '7'"),
        (("1", "-o", db), "this is a database"),
    ):
        done = cli("report", *arguments, "--db", db)
        assert done.returncode == 2 and why in done.stderr
    assert file.read_bytes() == written


SHOWN = {
    "adaptive-cycle-life": "Equivalent full cycles",
    "calendar-aging": "days of storage at 80% charge and 45 °C",
    "cycle-life": "times the first",
    "drive-cycle": "laps of the profile",
    "gitt": "titration pulses give an open-circuit voltage",
    "hppc": "Discharge power at the voltage limit",
    "lead-acid-endurance": "Ah taken out, is 1.08",
    "pseudo-ocv": "A slow cycle gives an open-circuit voltage",
    "18650-cycling": "R0-CPE0",
    "aging": "By group",
    "firmware-aging": "of the first full discharge",
    "identification": "Voltage in capacity checks",
    "margin-test": "Voltage in discharges",
    "multitone": "R0-CPE0",
    "parallel-network": "Nyquist",
    "pulse": "Rt, mΩ",
    "quickstart": "By group",
    "rate-test": "Peukert exponent of 1.",
    "self-discharge": "% a month",
    "soc-sweep": "Over the 3 levels of a sweep",
    "temperature-sweep": "Over the 3 levels of a sweep",
    "three-mode": "Ri on discharge",
    "two-pulse": "V2 − V1, mV",
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", SHORT)
def test_each_schedule_reports_what_it_exists_for(name, tmp_path):
    engine = rehearsed(ROOT / "schedules" / f"{name}.yaml", tmp_path / "run.db", parameters=SHORT[name])
    found = sections(engine)
    del found["provenance"]
    assert SHOWN[name] in words("".join(found.values()))
    assert not re.search(r"(?<![a-zA-Z])(nan|inf|None|NaN|Infinity)\b", "".join(found.values()))
