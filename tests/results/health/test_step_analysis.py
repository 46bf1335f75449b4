import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from sqlalchemy import event

from orchestrator.model.excitation import Tabulated, Tones
from orchestrator.results.health.assessment import health
from orchestrator.results.health.estimates import calibration
from orchestrator.results.health.step_analysis import analyse_pending, reanalyse
from orchestrator.results.health.trends import read_trend
from orchestrator.results.queries.groups import split
from orchestrator.results.queries.history import read_steps
from orchestrator.results.queries.measurements import read_measured, read_spectra
from orchestrator.results.text.summary import summary
from orchestrator.store import tables
from orchestrator.store.campaigns import program_of
from orchestrator.store.runs import find_run
from tests.analysis.batteries import AGING, RANDLES, daq_step, polled_capture, steady_prbs
from tests.results.made_up import CAMPAIGN, MadeUp

CLOCKS_HZ = (0.5, 8, 125)


@pytest.fixture
def run(tmp_path):
    return MadeUp(tmp_path / "run.db")


def prbs(run, circuit=AGING[0], mode="bipolar", **more):
    captures = daq_step(circuit, mode, np.random.default_rng(run.steps), CLOCKS_HZ)
    return run.step("prbs", captures=captures, **more)


def fitted(run, step, model="inner-branch"):
    return {
        row.parameter: row.value for row in run.rows(tables.fits) if (row.step, row.model) == (step, model)
    }


def trend_of(run):
    with run.engine.connect() as connection:
        steps = list(read_steps(connection, run.id, program_of(connection, run.id).battery))
        groups = split(steps, read_measured(connection, run.id, steps))
        return read_trend(connection, find_run(connection, "last"), groups, read_spectra(connection, run.id))


def kinds(run):
    return [row.kind for row in run.rows(tables.events)]


def test_a_step_is_measured_fitted_and_announced_once(run):
    step = prbs(run, label="soc85", counters={"block": 2}, degc=31.0)
    assert [analyse_pending(run.engine, run.id) for _ in range(2)] == [1, 0]
    assert {row.model for row in run.rows(tables.fits)} == {"randles", "parallel-branch", "inner-branch"}
    for name in ("Ri", "Rt", "Cs", "Rx1", "Cx1"):
        assert fitted(run, step)[name] == pytest.approx(AGING[0][name], rel=0.05)
    [told] = run.rows(tables.events)
    assert (told.kind, told.data["counters"], told.data["battery_degc"]) == ("impedance", {"block": 2}, 31.0)
    assert told.detail.startswith("soc85 prbs bipolar: resistance 5.0")
    json.dumps(told.data, allow_nan=False)


def test_cb_is_held_by_the_last_valid_check_before_the_step(run):
    first = prbs(run)
    run.check(259_992 / 3600)
    run.check(10.0, flags="cut_short", reason="it was cut short")
    second = prbs(run)
    run.check(20.0)
    analyse_pending(run.engine, run.id)
    assert fitted(run, first)["Cb"] == pytest.approx(121_960 * 65 / 72.22, rel=1e-3)  # the rated capacity
    assert fitted(run, second)["Cb"] == pytest.approx(121_960, rel=1e-3)
    assert fitted(run, second)["Rd"] == pytest.approx(4800, rel=0.01)


@pytest.mark.parametrize("ended_by", ["", "trip"])
def test_a_step_in_hand_waits(run, ended_by):
    prbs(run, ended_by=ended_by)
    assert analyse_pending(run.engine, run.id) == 0
    with run.engine.begin() as connection:
        connection.execute(tables.steps.update().values(ended_by="skip", flags="gap cut_short"))
    assert analyse_pending(run.engine, run.id) == 1
    assert run.rows(tables.measurements)[0].flags == "cut_short gap"


def test_a_step_that_cannot_be_analysed_is_flagged_and_blocks_nothing(run):
    broken, _ = prbs(run), prbs(run)
    with run.engine.begin() as connection:
        connection.execute(tables.captures.update().filter_by(step=broken).values(data=b"damaged"))
    assert analyse_pending(run.engine, run.id) == 2
    assert [row.flags for row in run.rows(tables.measurements)] == ["analysis_failed", ""]
    assert summary(run.engine, run.id)["groups"][0]["resistance_ohm"]["prbs"] == pytest.approx(
        0.005, rel=0.05
    )


def test_a_battery_that_changes_between_clocks_fails_kramers_kronig(run):
    rng = np.random.default_rng(1)
    captures = daq_step(AGING[0], "bipolar", rng, (0.5, 2)) + daq_step(AGING[9], "bipolar", rng, (125,))
    run.step("prbs", captures=captures)
    analyse_pending(run.engine, run.id)
    assert "kramers_kronig" in run.rows(tables.measurements)[0].flags


def test_finding_nothing_is_one_query_that_scans_no_table(run):
    prbs(run)
    analyse_pending(run.engine, run.id)
    asked = []
    event.listen(run.engine, "before_cursor_execute", lambda *given: asked.append(given[2:4]))
    analyse_pending(run.engine, run.id)
    [(statement, parameters)] = asked
    with run.engine.connect() as connection:
        plan = [row[3] for row in connection.exec_driver_sql(f"EXPLAIN QUERY PLAN {statement}", parameters)]
    assert not [line for line in plan if line.startswith("SCAN")]
    assert any("steps" in line and "step=?" in line for line in plan)


def test_two_analysers_store_each_step_once(run):
    for _ in range(3):
        prbs(run)
    with ThreadPoolExecutor() as pool:
        assert sum(pool.map(lambda _: analyse_pending(run.engine, run.id), range(2))) == 3
    assert kinds(run) == ["impedance"] * 3


def test_a_pulse_gives_its_circuit(run):
    shape = Tabulated((0.0, 2.0, 12.0), (0.0, -20.0, 0.0))
    circuit = RANDLES | {"Cs": 200.0}
    run.step("pulse", captures=[polled_capture(circuit, shape, 42, 0.1, np.random.default_rng(0))])
    analyse_pending(run.engine, run.id)
    [pulse] = summary(run.engine, run.id)["pulses"]
    assert (pulse["ri_ohm"], pulse["rt_ohm"]) == pytest.approx((0.005, 0.012), rel=0.05)
    assert kinds(run) == ["pulse"]


def test_a_lithium_ion_sweep_is_fitted_with_a_constant_phase_element(tmp_path):
    run = MadeUp(tmp_path / "run.db", campaign=CAMPAIGN.replace("lead-acid", "lithium-ion"))
    circuit, rng = RANDLES | {"Rt": 1e-6, "Cb": 9000.0}, np.random.default_rng(0)
    tones = [
        polled_capture(circuit, Tones((hz,), (1.0,)), 6 / hz, 1 / 64 / hz, rng)
        for hz in (1e-4, 1e-3, 3e-3, 1e-2)
    ]
    step = run.step("sine_sweep", captures=tones)
    analyse_pending(run.engine, run.id)
    assert {row.model for row in run.rows(tables.fits)} == {"R0-CPE0"}
    assert fitted(run, step, "R0-CPE0") == pytest.approx({"R0": 0.005, "CPE0_0": 9000, "CPE0_1": 1}, rel=0.05)
    assert summary(run.engine, run.id)["sweeps"][0]["cpe_alpha"] == pytest.approx(1, abs=0.02)


def test_the_modes_are_compared(run):
    doubled = {name: value * (2 if name[0] == "R" else 0.5) for name, value in AGING[0].items()}
    for mode, circuit in (("discharge", AGING[0]), ("charge", doubled), ("bipolar", AGING[0])):
        prbs(run, circuit, mode, label="full")
    analyse_pending(run.engine, run.id)
    [point] = health(run.engine, run.id).groups[0].points
    assert point.mode_difference == pytest.approx((2 - 1) / (4 / 3), rel=0.02)
    assert point.resistance_ohm == point.measured[2].resistance_ohm
    assert point.drift_v_per_s == pytest.approx(-0.020 / 60, rel=0.05)


@pytest.fixture(scope="module")
def aged(tmp_path_factory):
    """The published aging table, a group at a time, and the group after which each onset event came."""
    run, told = MadeUp(tmp_path_factory.mktemp("aged") / "run.db"), []
    for number, circuit in enumerate(AGING[:12], 1):
        here, ah = {"counters": {"block": number}}, circuit["Cb"] / 1689
        run.charge(80, **here)
        run.check(ah, **here)
        run.charge(80, **here)
        run.discharge(0.15 * ah, ended_by="soc", **here)
        prbs(run, circuit, label="part", **here)
        analyse_pending(run.engine, run.id)
        told += [(number, kind) for kind in kinds(run) if "onset" in kind][len(told) :]
    return run, told


def test_the_onset_is_suspected_as_soon_as_it_shows_and_confirmed_by_the_next_group(aged):
    run, told = aged
    assert told == [(9, "onset_suspected"), (10, "onset")]
    onset = health(run.engine, run.id).onset
    assert (onset.counters, onset.reason[:7]) == ({"block": 9}, "Cs fell")


def test_a_loose_terminal_is_suspected_and_withdrawn(run):
    for number in range(1, 8):
        prbs(run, AGING[0] | {"Ri": 0.0085 if number == 5 else 0.005}, counters={"block": number})
        analyse_pending(run.engine, run.id)
    assert [kind for kind in kinds(run) if "onset" in kind] == ["onset_suspected", "onset_withdrawn"]
    trend = trend_of(run)
    assert trend.onset is None
    assert "Watched: ohmic resistance, mid-band resistance" in trend.verdict


@pytest.mark.parametrize(("drawn_ah", "followed"), [(0.0, "bipolar"), (0.01, "bipolar"), (9.75, "discharge")])
def test_only_a_real_difference_in_charge_decides_which_measurement_is_followed(run, drawn_ah, followed):
    prbs(run, label="first")
    run.step("discharge", -drawn_ah)
    prbs(run, mode="discharge", label="second")
    analyse_pending(run.engine, run.id)
    assert trend_of(run).mode == followed


def test_a_step_that_is_not_valid_is_in_no_trend(run):
    for number in range(1, 7):
        prbs(run, AGING[0 if number < 5 else 13], counters={"block": number}, valid=number < 5)
    analyse_pending(run.engine, run.id)
    assert [each.group_count for each in trend_of(run).points] == [1, 2, 3, 4]
    assert kinds(run) == ["impedance"] * 6


def test_a_battery_behind_long_leads_is_followed_with_a_circuit_that_fits(run):
    for number in range(1, 3):
        captures = [steady_prbs(clock_hz, henry=2e-6) for clock_hz in (0.5, 8, 125, 1250)]
        run.step("prbs", captures=captures, counters={"block": number})
    analyse_pending(run.engine, run.id)
    trend = trend_of(run)
    assert trend.circuit.startswith("L0-R0")
    assert trend.points[1].parameters["L0"] == pytest.approx(2e-6, rel=0.1)
    assert 0 < trend.points[1].stderr["L0"] < 2e-7
    assert trend.verdict.startswith("It is too early")


def test_a_users_circuit_is_fitted_to_later_steps_too(run):
    prbs(run)
    reanalyse(run.engine, run.id, ["R0 - p(R1,C1)"])
    later = prbs(run)
    analyse_pending(run.engine, run.id)
    assert set(fitted(run, later, "R0-p(R1,C1)")) == {"R0", "R1", "C1"}


def test_the_dc_resistance_and_mean_voltage_are_followed(run):
    run.step("rest", volts=(12.6, 12.6))
    run.check(60.0)
    prbs(run)
    analyse_pending(run.engine, run.id)
    [point] = trend_of(run).points
    assert point.value("dc_ohm") == pytest.approx((12.6 - 12.5) / 3.25, rel=0.01)
    assert point.value("mean_voltage_v") == pytest.approx(12.695, abs=0.005)


def test_analysing_again_gives_the_same_rows_and_no_new_event(aged):
    run, _ = aged
    every = (tables.measurements, tables.spectra, tables.fits, tables.events)
    before = [run.rows(table) for table in every]
    with run.engine.begin() as connection:
        connection.execute(tables.spectra.update().values(real_ohm=0))
    assert reanalyse(run.engine, run.id) == 12
    assert [run.rows(table) for table in every] == before


def test_the_estimator_is_judged_on_groups_left_out(aged):
    run, _ = aged
    found = calibration(run.engine, [run.id, run.id])
    assert (found.examples, found.groups, found.latest_step) == (12, 12, 60)
    assert 0 < found.soh_error.left_out < found.soh_error.guessing_the_mean
    assert found.latest.soc == pytest.approx(0.85, abs=0.01)
    assert found.verdict.endswith("only for the battery that it was calibrated on.")
    assert found.latest_verdict.startswith("Step 60 reads as SoC 85%")


def test_a_nonlinear_spectrum_is_in_no_trend_but_calibrates_the_estimator(run):
    for number, flags in enumerate(["", "nonlinear", "", "clipped"], 1):
        run.check(60 - number, counters={"block": number})
        run.charge(80, counters={"block": number})
        prbs(run, counters={"block": number}, flags=flags)
    analyse_pending(run.engine, run.id)
    assert [each.group_count for each in health(run.engine, run.id).trend.points] == [1, 3]
    assert calibration(run.engine, [run.id]).examples == 3


def test_the_estimator_says_why_it_cannot_be_calibrated(run):
    assert "needs 3 groups" in calibration(run.engine, [run.id]).verdict


@pytest.mark.parametrize("sweep", ["charge", "temperature"])
def test_a_sweep_is_not_mistaken_for_failure(run, sweep):
    for number, circuit in enumerate([AGING[0]] * 4 + [AGING[13]], 1):
        here = {"counters": {"level": number}, "degc": 50.0 - 10 * number * (sweep == "temperature")}
        run.discharge(10.0 * (sweep == "charge"), ended_by="soc", **here)
        prbs(run, circuit, **here)
    analyse_pending(run.engine, run.id)
    assert "onset" not in kinds(run)
