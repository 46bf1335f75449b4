"""Procedures written as a lab would write them, rehearsed on the twin."""

import numpy as np
import pytest

from tests.support import rehearsed, rows

CELL = """\
battery: {chemistry: li-ion, capacity: 2.4 Ah, end_of_discharge: 3 V, bulk: {current: C/2, voltage: 4.2 V}}
limits: {undervoltage: 2.7 V, overvoltage: 4.3 V, battery_temperature: 55 degC}
steps:
"""
NIMH = """\
battery: {chemistry: nimh, capacity: 2 Ah, end_of_discharge: 1.0 V, bulk: {current: 1C, voltage: 1.7 V}}
limits: {undervoltage: 0.8 V, overvoltage: 1.8 V, battery_temperature: 55 degC}
steps:
"""


@pytest.fixture
def run(tmp_path):
    """Rehearses the steps to their end, and returns the database and its rows of steps."""

    def rehearse(*steps, head=CELL, profile=""):
        (tmp_path / "p.csv").write_text(profile)
        (tmp_path / "c.yaml").write_text(head + "".join(f"  - {step}\n" for step in steps))
        engine = rehearsed(tmp_path / "c.yaml", tmp_path / "run.db")
        assert rows(engine, "SELECT status FROM runs") == [("finished",)], rows(
            engine, "SELECT * FROM events"
        )
        return engine, rows(engine, "SELECT * FROM steps ORDER BY step")

    return rehearse


def test_a_profile_in_watts_delivers_its_energy(run):
    _, [step] = run(
        "profile: {file: p.csv, positive: discharge}", profile="# Time [s],Power [W]\n0,4\n60,2\n120,0"
    )
    assert (step.discharge_wh, step.flags) == (pytest.approx(0.1, rel=0.01), "")


def test_a_profile_is_flagged_only_where_the_ceiling_clips_it(run):
    steps = "profile: p.csv", "discharge: {current: 1C, for: 30 min}", "profile: p.csv"
    _, (full, _, half) = run(*steps, profile="time_s,c_rate\n0,0.5\n60,0")
    assert (full.flags, half.flags, half.charge_ah) == ("clipped", "", pytest.approx(0.02, rel=0.01))


def test_a_pulse_shorter_than_the_poll_lasts_as_long_as_asked(run):
    _, [_, pulse] = run("rest: 1 min", "discharge: {current: 1C, for: 30 ms}")
    assert (pulse.duration_s, pulse.discharge_ah) == pytest.approx((0.03, 2.4 * 0.03 / 3600), rel=0.02)


def test_a_charge_at_constant_power_goes_on_to_hold_its_voltage(run):
    _, (_, timed, held) = run(
        "discharge: {current: 1C, for: 30 min}",
        "Charge at 4 W for 15 minutes",
        "charge: {power: 4 W, voltage: 4.2 V, until: {current_below: C/20}}",
    )
    assert timed.charge_wh == pytest.approx(1, rel=0.005)
    assert (held.ended_by, timed.charge_ah + held.charge_ah) == (
        "current_below",
        pytest.approx(1.2, rel=0.03),
    )


def test_a_hold_under_the_battery_s_voltage_is_flagged(run):
    _, [step] = run("Hold at 3.8 V until C/50")
    assert "not_held" in step.flags


def test_the_chamber_ramps_with_the_cell_working(run):
    engine, _ = run("chamber: {setpoint: 40 degC, ramp: 0.2 K/min}", "discharge: {current: C/5, for: 2 h}")
    query = "SELECT elapsed_s / 60, chamber_degc FROM samples WHERE elapsed_s BETWEEN 1800 AND 5400"
    minutes, degc = np.array(rows(engine, query)).T
    assert np.polyfit(minutes, degc, 1)[0] == pytest.approx(0.2, rel=0.05)


@pytest.mark.parametrize(
    ("until", "end"), [("voltage_drop: 5 mV", "voltage_drop"), ("dt_dt_above: 1 K/min", "dt_dt_above")]
)
def test_a_nimh_charge_ends_soon_after_the_cell_is_full(run, until, end):
    _, (down, up) = run("discharge: 1C", f"charge: {{current: 1C, until: {{{until}}}}}", head=NIMH)
    assert up.ended_by == end
    assert 0.98 < up.charge_ah / down.discharge_ah < 1.25


@pytest.mark.slow
def test_the_example_of_the_procedure_words(shared, tmp_path):
    text = (shared / "examples" / "procedures.yaml").read_text("utf-8")
    engine = rehearsed(text.replace("30 d", "4 d").replace("7 d", "3 d"), tmp_path / "run.db")
    steps = rows(engine, "SELECT * FROM steps ORDER BY step")
    assert all(each.valid for each in steps)
    first, _ = (each for each in steps if each.kind == "capacity_check")
    titration = next(each for each in steps if each.kind == "discharge")
    assert (titration.discharge_ah, titration.duration_s) == pytest.approx(
        (first.capacity_ah / 10, 1800), rel=0.002
    )
    assert steps[-1].charge_ah == pytest.approx(steps[-2].discharge_ah / 2, rel=0.002)
