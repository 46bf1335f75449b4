"""Each analysis, on steps that were written from a formula."""

import math

import numpy as np
import pandas as pd
import pytest

from orchestrator.api import open_run
from orchestrator.results.health.step_analysis import analyse_pending
from orchestrator.results.report.page import report
from orchestrator.results.text.summary import summary
from tests.analysis.batteries import AGING
from tests.results.health.test_step_analysis import prbs
from tests.results.made_up import CAMPAIGN, MadeUp


@pytest.fixture
def run(tmp_path):
    campaign = CAMPAIGN.replace("10.5 V}", "10.5 V, bulk: {current: 10 A, voltage: 14.4 V}}")
    return MadeUp(tmp_path / "run.db", campaign=campaign)


def table(run, name):
    return pd.DataFrame(open_run(run.id, run.engine.url.database).table(name))


def findings(run):
    return " ".join(summary(run.engine, run.id)["findings"])


def shown(run):
    return report(run.engine, "last").decode()


def rest(run, volts, hours=1.0, **more):
    run.step("rest", hours=hours, volts=(volts, volts), **more)


def test_pulse_resistance_and_power(run):
    for ocv in (12.6, 12.3):
        run.discharge(16.25, ended_by="time")
        rest(run, ocv)
        run.step("discharge", -100, 10 / 3600, (ocv - 0.8, ocv - 1.0))
        rest(run, ocv, 40 / 3600)
        run.step("charge", 50, 10 / 3600, (ocv + 0.5, ocv + 0.6))
    rest(run, 12.3)
    run.step("discharge", -200, 3 / 3600, (11.0, 10.5), ended_by="voltage_below")
    rest(run, 12.3)
    run.step("discharge", -100, 10 / 3600, (12.3, 12.2), reason="it was not delivered")
    found = table(run, "hppc")
    assert list(found.resistance_ohm) == pytest.approx([0.010, 0.012, 0.010, 0.012, 0.009])
    powers = [10.5 * 2.1 / 0.010, 14.4 * 1.8 / 0.012, 10.5 * 1.8 / 0.010, 14.4 * 2.1 / 0.012, math.nan]
    assert list(found.power_w) == pytest.approx(powers, nan_ok=True)
    assert list(found.soc[:4]) == pytest.approx([0.75, 0.75, 0.5, 0.5], abs=0.01)
    assert list(found.limited) == [False] * 4 + [True]
    assert (
        "At 50% charge, a 10 s discharge pulse gives a resistance of 10.0 mΩ and a power of 1890 W"
        in findings(run)
    )
    assert "Discharge power at the voltage limit" in shown(run)


def test_titration(run):
    rest(run, 12.8)
    for ocv in (12.7, 12.6, 12.5):
        run.step("discharge", -13, 0.5, (ocv - 0.06, ocv - 0.26))
        rest(run, ocv)
    found = table(run, "gitt")
    assert list(found.soc) == pytest.approx([0.9, 0.8, 0.7])
    assert list(found.open_circuit_v) == pytest.approx([12.7, 12.6, 12.5])
    assert list(found.resistance_ohm) == pytest.approx([0.02] * 3)
    assert list(found.diffusion_per_s) == pytest.approx([4 / (math.pi * 1800) * (0.1 / 0.2) ** 2] * 3)
    assert "Apparent diffusion rate" in shown(run)


def test_cycling_with_rests_is_no_titration_and_no_slow_cycle(run):
    for _ in range(4):
        run.charge(65, points=20)
        rest(run, 12.8)
        run.check(60, points=20)
        rest(run, 11.8)
    assert table(run, "gitt").empty and table(run, "pseudo_ocv").empty and table(run, "hppc").empty


def test_pseudo_ocv_is_the_mean_of_charge_and_discharge(run):
    run.step("capacity_check", -2.6, 25, (12.75, 11.75), points=30, ended_by="voltage_below", capacity_ah=65)
    run.step("charge", 2.6, 26, (11.85, 12.85), points=30)
    found = table(run, "pseudo_ocv")
    assert list(found.open_circuit_v) == pytest.approx(11.8 + np.linspace(0, 1, 101))
    assert "12.300 V at 50% charge" in findings(run) and "Charge minus discharge" in shown(run)


def test_calendar_aging(run):
    for period in range(5):
        if period:
            run.charge(70)
            run.discharge(13, ended_by="time")
            rest(run, 12.6, 720, degc=45.0)
        run.charge(70)
        run.check(65 * (1 - 0.01 * math.sqrt(period)))
    found = table(run, "storage")
    assert list(found.stored_days) == pytest.approx([0, 30, 60, 90, 120])
    assert findings(run) == (
        "After 120.0 days of storage at 80% charge and 45 °C, the capacity is 98.0% of the first. "
        "The loss grows as time to the power 0.50."
    )
    assert "days in storage" in shown(run)


def test_reference_tests_take_the_resistance_measured_with_them(run):
    for test, ohm in enumerate((0.010, 0.015)):
        for cycle in range(3 * test):
            run.charge(40, counters={"cycle": cycle + 1})
            run.discharge(39, counters={"cycle": cycle + 1})
        run.charge(70)
        run.check(65 - 6.5 * test)
        run.charge(30)
        rest(run, 12.3)
        run.step("discharge", -100, 10 / 3600, (12.0, 12.3 - 100 * ohm))
        rest(run, 12.3, 20)
    found = table(run, "reference_tests")
    assert (list(found.cycle_count), list(found.retention)) == ([0, 3], pytest.approx([1, 0.9]))
    assert list(found.resistance_ohm) == pytest.approx([0.010, 0.015])
    assert list(found.full_cycles) == pytest.approx([1, 3.7], abs=0.01)


def test_drive_cycle(run):
    run.step("profile", -30, 0.5, (12.4, 12.0), charge_wh=10.0)
    run.step("profile", -30, 0.25, (12.0, 10.5), ended_by="voltage_below")
    found = table(run, "drive_cycles")
    assert (list(found.peak_power_w), list(found.lowest_voltage_v)) == ([372, 360], [12.0, 10.5])
    assert "In 2 laps of the profile the battery gave 267 Wh and took back 10.0 Wh, and reached" in findings(
        run
    )


def test_charge_factor(run):
    for ah, reason in ((30, ""), (25, ""), (25, "it lost its current"), (20, "")):
        run.discharge(ah)
        run.charge(ah, reason=reason)
        run.step("float_charge", 0.08 * ah / 2, 2.0)
    assert list(table(run, "recharges").charge_factor) == pytest.approx([1.08, 1.08])  # the last may go on


def test_age_at_20_degc(run):
    run.step("rest", hours=24, degc=60.0)
    run.step("rest", hours=48, degc=10.0)
    [age] = table(run, "thermal_age").itertuples()
    assert (age.days, age.days_at_20_degc) == pytest.approx((3, 16 + 1))
    assert "equivalent to 17.0 days at 20 °C, if the rate of aging doubles every 10 K" in shown(run)


@pytest.mark.parametrize("against", ["soc", "temperature"])
def test_a_sweep_gives_parameters_against_its_level(run, against):
    for level, circuit in enumerate(AGING[7:10]):
        if against == "soc":
            run.discharge(13, ended_by="time")
        rest(run, 12.6, degc=20.0 + 15 * level * (against == "temperature"))
        prbs(run, circuit)
    analyse_pending(run.engine, run.id)
    found = table(run, "sweeps")
    assert set(found.against) == {against} and found.mean_voltage_v.notna().all()
    assert list(found.Ri) == pytest.approx([each["Ri"] for each in AGING[7:10]], rel=0.02)
    assert "Over the 3 levels of a sweep" in shown(run)
    peaks = table(run, "relaxation").groupby("step").gamma_ohm.max()
    assert len(peaks) == 3 and (peaks > 0).all()


def test_charge_and_discharge_resistance_side_by_side(run):
    for mode, ohm in (("discharge", 0.005), ("charge", 0.008)):
        prbs(run, AGING[0] | {"Ri": ohm}, mode=mode, label="soc85")
    analyse_pending(run.engine, run.id)
    [pair] = table(run, "modes").itertuples()
    assert pair.charge_ohm - pair.discharge_ohm == pytest.approx(0.003, rel=0.03)
    assert pair.charge_ri_ohm > 1.5 * pair.discharge_ri_ohm


def test_dc_resistance_of_a_pulse_with_two_samples(run):
    rest(run, 12.8, points=30)
    run.elapsed_s += 1
    run.step("discharge", -50, 9 / 3600, (12.3, 12.2), points=2)
    [change] = table(run, "dc_resistance").itertuples()
    assert (change.step, change.first_ohm, change.resistance_ohm) == pytest.approx((2, 0.010, 0.012))


def test_dc_resistance_and_differential_curves_of_a_linear_battery(run):
    """Its voltage falls by 20 mV for each Ah, behind 10 mΩ."""
    rest(run, 12.8, 0.01, points=30)
    run.elapsed_s += 1  # the poll between two steps
    run.step("discharge", -50, 0.2, (12.3, 12.1), points=721)
    [change] = table(run, "dc_resistance").itertuples()
    assert (change.step, change.from_a, change.to_a) == (2, 0, -50)
    assert (change.first_ohm, change.resistance_ohm) == pytest.approx((0.01, 0.01 + 0.02 * 9 / 3600))
    curves = table(run, "differential")[20:-20]
    assert list(curves.dv_dq_v_per_ah) == pytest.approx([-0.02] * 160, rel=0.01)
    assert list(curves.dq_dv_ah_per_v) == pytest.approx([-50] * 160, rel=0.01)
