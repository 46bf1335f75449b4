"""Each shipped schedule, shortened, gives the result that it exists for: that of the twin."""

import io
import json
from functools import cache

import numpy as np
import pytest
from rich.console import Console

from orchestrator.results.text.summary import print_summary
from orchestrator.twin.lead_acid import SELF_DISCHARGE_PER_S, LeadAcid
from orchestrator.twin.lithium_ion import BY_WEAR
from tests.campaign.shortened import SHORT
from tests.experiments.outcome import Outcome, quick_only
from tests.support import ROOT, cli, rehearsed, rows

MONTH_S = 730 * 3600
SLOW = (
    "aging",
    "quickstart",
    "self-discharge",
    "multitone",
    "identification",
    "calendar-aging",
    "adaptive-cycle-life",
)


@pytest.fixture(scope="module")
def rehearsal(tmp_path_factory):
    @cache
    def of(name, **parameters):
        db = tmp_path_factory.mktemp(name) / "run.db"
        run = Outcome(rehearsed(ROOT / "schedules" / f"{name}.yaml", db, (), SHORT[name] | parameters))
        assert (run.run.status, run.events("trip", "gap", "drift")) == ("finished", [])
        assert rows(run.engine, "SELECT step, reason FROM steps WHERE NOT valid") == []
        return run

    return of


def printed(run):
    console = Console(file=io.StringIO(), width=120)
    print_summary(run.summary, console)
    return console.file.getvalue()


def circuit(run, soc, degc=20):
    return LeadAcid(run.battery).tune(soc, degc, run.cell().wear)


def fitted(measured, model):
    return {name: each.value for name, each in measured.fits[model].parameters.items() if each.determined}


@pytest.mark.parametrize("name", quick_only(SHORT, SHORT.keys() - SLOW))
def test_the_charge_that_was_counted_is_what_the_battery_saw(rehearsal, name):
    run = rehearsal(name)
    net_ah = run.cell().charged_ah - run.cell().discharged_ah
    moved_ah = run.cell().charged_ah + run.cell().discharged_ah
    counted_ah = run.summary["charge_ah"] - run.summary["discharge_ah"]
    assert counted_ah == pytest.approx(net_ah, abs=0.015 * moved_ah)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["aging", "quickstart"])
def test_aging_trends_capacity_and_the_circuit(rehearsal, name):
    run = rehearsal(name)
    first, second = (each["capacity_ah"] for each in run.summary["groups"])
    assert 0.9 * first < second < first < 65
    at_85 = run.measured[-4]
    assert at_85.mode == "bipolar"
    assert run.error(at_85, circuit(run, 0.85).impedance) < 0.05
    assert all(label in printed(run) for label in ("soc100", "soc85", "soc0"))


def test_firmware_aging_gives_the_capacity_at_1c(rehearsal):
    run = rehearsal("firmware-aging")
    assert [each.kind for each in run.steps].count("discharge") == 3
    assert run.summary["groups"][0]["capacity_ah"] == pytest.approx(29, rel=0.03)


def test_three_modes_agree_at_85_per_cent_and_not_when_full(rehearsal):
    run = rehearsal("three-mode")
    full, at_85, empty = (run.measured[at : at + 3] for at in (0, 3, 6))
    assert [each.mode for each in at_85] == ["discharge", "charge", "bipolar"]
    for each in at_85:
        assert not each.flags
        assert run.error(each, circuit(run, 0.85).impedance) < 0.02
    low = {each.step: abs(run.spectra[each.step].impedance_ohm[0]) for each in run.measured}
    assert low[full[1].step] > 5 * max(low[full[0].step], low[full[2].step])
    assert min(low[each.step] for each in empty) > 2 * max(low[each.step] for each in at_85)
    assert "soc85: |Z| at 7.94 mHz is discharge 14.9 mΩ, charge 14.9 mΩ" in printed(run)


@pytest.mark.parametrize("settle", ["30 min", pytest.param("4 h", marks=pytest.mark.slow)])
def test_a_clipped_charge_on_a_full_battery_is_complete(rehearsal, settle):
    run = rehearsal("three-mode", **({} if settle == "30 min" else {"settle": settle, "float": "12 h"}))
    clipped = run.measured[1]
    assert set(clipped.flags) - {"kramers_kronig"} == {"clipped"}
    assert run.spectra[clipped.step].frequency_hz[0] == pytest.approx(0.5 / 63)


def test_the_soc_sweep_follows_the_circuit_down(rehearsal):
    run = rehearsal("soc-sweep")
    for each, soc in zip(run.measured, (1, 0.5, 0.1), strict=True):
        true = circuit(run, soc).impedance(run.spectra[each.step].frequency_hz[-1])
        assert each.resistance_ohm == pytest.approx(true.real, rel=0.03)
    assert run.error(run.measured[1], circuit(run, 0.5).impedance) < 0.02


def test_the_temperature_sweep_follows_the_circuit(rehearsal):
    run = rehearsal("temperature-sweep")
    for each, degc in zip(run.measured, (-10, 20, 50), strict=True):
        assert each.values["battery_degc"] == pytest.approx(degc, abs=1)
        assert run.error(each, circuit(run, 0.85, each.values["battery_degc"]).impedance) < 0.04


def test_the_rate_test_gives_the_peukert_exponent(rehearsal):
    run = rehearsal("rate-test")
    assert run.summary["peukert_exponent"] == pytest.approx(1.3, abs=0.03)
    assert [each["check"] for each in run.summary["groups"]] == ["0.05C", "0.15C", "1C"]


def test_the_pulse_gives_the_sum_and_the_slow_recovery_and_admits_the_rest(rehearsal):
    run = rehearsal("pulse")
    [pulse], true = run.measured, run.cell().circuit
    ri, rt, cs = (pulse.values[name] for name in ("ri_ohm", "rt_ohm", "cs_f"))
    assert ri + rt == pytest.approx(true.impedance(0).real, rel=0.02)
    assert (rt, rt * cs) == pytest.approx(true.pairs[1], rel=0.05)
    assert ri > 1.5 * true.series_ohm
    assert "flagged: unresolved" in printed(run)


def test_two_pulses_give_the_recovery(rehearsal):
    run = rehearsal("two-pulse")
    true = run.cell().circuit
    recovered_ohm = true.series_ohm - sum(ohm * np.expm1(-5 / lag_s) for ohm, lag_s in true.pairs)
    assert [each["difference_v"] for each in run.summary["pulses"]] == pytest.approx(
        [12 * recovered_ohm] * 2, rel=0.03
    )


def test_the_margin_test_passes_and_fails(rehearsal):
    sound, weak = rehearsal("margin-test"), rehearsal("margin-test", load="40 A")
    assert "held to the end, after 30 min and 5.00 Ah" in printed(sound)
    assert "FELL to the charger's voltage" in printed(weak)
    assert 0 < weak.summary["margin_tests"][0]["duration_s"] < 1800


@pytest.mark.slow
def test_self_discharge_is_told_from_aging(rehearsal):
    run = rehearsal("self-discharge")
    # The twin goes on aging between the last two checks, which hides a sixth of so short a leak.
    assert run.summary["self_discharge"]["per_month"] == pytest.approx(
        SELF_DISCHARGE_PER_S * MONTH_S, rel=0.2
    )
    assert "Rd" in printed(run)


def test_the_parallel_branch_is_the_supercapacitor(rehearsal):
    both, alone = rehearsal("parallel-network"), rehearsal("parallel-network", supercapacitor="0.001 F")
    with_it, without = (fitted(run.measured[0], "parallel-branch") for run in (both, alone))
    assert with_it["Cx"] - without["Cx"] == pytest.approx(100, rel=0.03)
    assert 1 / (1 / with_it["Rx"] - 1 / without["Rx"]) == pytest.approx(0.006, rel=0.03)
    assert [with_it["Ri"], with_it["Rt"]] == pytest.approx([without["Ri"], without["Rt"]], rel=0.03)
    assert "parallel-branch fit: " in printed(both)
    battery = fitted(alone.measured[0], "inner-branch")
    assert [battery[name] for name in ("Ri", "Rt", "Cs")] == pytest.approx([0.0049, 0.010, 4.5], rel=0.05)


@pytest.mark.parametrize("name", quick_only(["18650-cycling", "multitone"], ["18650-cycling"]))
def test_slow_sines_give_the_constant_phase_element(rehearsal, name):
    run = rehearsal(name)
    [sweep], cell = run.summary["sweeps"], run.cell()
    assert sweep["flags"] == []
    assert sweep["cpe_alpha"] == pytest.approx(BY_WEAR(cell.wear)[3], abs=0.005)
    assert run.error(run.measured[0], run.lithium_ion) < 0.02
    omega = 2 * np.pi * 50e-6
    reactance = -(1 / (sweep["cpe_cf"] * (1j * omega) ** sweep["cpe_alpha"])).imag
    assert reactance == pytest.approx(-run.lithium_ion(50e-6).imag, rel=0.02)


@pytest.mark.slow
def test_the_exported_discharge_identifies_a_model(rehearsal, tmp_path):
    run, log = rehearsal("identification"), tmp_path / "log.csv"
    assert cli("export", "last", "samples", "-o", log, "--db", run.engine.url.database).returncode == 0
    found = json.loads(cli("analyze", "identify", log, "--cells", 6, "--json").stdout)
    assert found["relative_error"] < 0.006
    [(rested_v,)] = rows(run.engine, "SELECT min(voltage_v) FROM samples WHERE step = 2")
    assert 6 * found["parameters"]["em0_v"] == pytest.approx(rested_v, rel=0.02)


def labelled(run, word):
    return [each for each in run.steps if each.label.partition(" ")[0] == word]


def test_hppc_pulses_last_ten_seconds_and_are_sampled_ten_times_a_second(rehearsal):
    run = rehearsal("hppc")
    pulses = labelled(run, "hppc_discharge") + labelled(run, "hppc_charge")
    assert [each.duration_s for each in pulses] == pytest.approx([10] * 6)
    for each in pulses:
        [(samples,)] = rows(run.engine, "SELECT count(*) FROM samples WHERE step = :step", step=each.step)
        assert samples == pytest.approx(100, abs=2)


def test_gitt_stops_with_the_pulse_that_empties_the_cell_and_the_one_that_fills_it(rehearsal):
    ends = [each.ended_by for each in labelled(rehearsal("gitt"), "gitt_pulse")]
    assert ends == ["time"] * 7 + ["voltage_below"] + ["time"] * 7 + ["voltage_above"]


def test_the_two_pseudo_ocv_curves_span_the_same_charge(rehearsal):
    run = rehearsal("pseudo-ocv")
    [down], [up] = labelled(run, "ocv_discharge"), labelled(run, "ocv_charge")
    assert (down.discharge_ah, up.charge_ah) == pytest.approx((2.4, 2.4), rel=0.015)


def checked_cycles(run):
    return [each.counters.get("cycle") for each in run.steps if each.kind == "capacity_check"]


def test_cycle_life_measures_at_its_interval_and_stops_at_the_end_of_life(rehearsal):
    assert checked_cycles(rehearsal("cycle-life")) == [1, 3, None]
    assert checked_cycles(rehearsal("cycle-life", cycles="99", end_of_life="99.99 %")) == [1, 3, None]


@pytest.mark.slow
def test_the_adaptive_schedule_measures_more_often_once_the_capacity_has_moved(rehearsal):
    assert checked_cycles(rehearsal("adaptive-cycle-life")) == [1, 5, 6, 8, None]
    assert checked_cycles(rehearsal("adaptive-cycle-life", capacity_moved="50 %")) == [1, 5, None]


@pytest.mark.slow
def test_calendar_aging_stores_warm_and_measures_at_25_degrees(rehearsal):
    run = rehearsal("calendar-aging")
    checks = [each for each in run.steps if each.kind == "capacity_check"]
    assert checks[0].discharge_ah > checks[1].discharge_ah > checks[2].discharge_ah
    for step, degc in [(labelled(run, "storage")[0], 45), *((each, 25) for each in checks)]:
        query = "SELECT avg(chamber_degc) FROM samples WHERE step = :step"
        assert rows(run.engine, query, step=step.step)[0][0] == pytest.approx(degc, abs=1)


def test_each_lap_of_the_drive_cycle_draws_the_same_energy_until_the_cell_is_empty(rehearsal):
    *laps, last = labelled(rehearsal("drive-cycle"), "drive")
    times_s, watts = np.loadtxt(ROOT / "schedules" / "drive-cycle.csv", delimiter=",", skiprows=1).T
    lap_wh = np.diff(times_s) @ watts[:-1] / 3600
    assert [each.discharge_wh - each.charge_wh for each in laps] == pytest.approx([lap_wh] * 4, rel=0.01)
    assert last.ended_by == "voltage_below"


def test_the_endurance_test_recharges_by_its_charge_factor(rehearsal):
    run = rehearsal("lead-acid-endurance")
    cycles = zip(labelled(run, "endurance"), labelled(run, "recharge"), strict=True)
    assert [up.charge_ah / down.discharge_ah for down, up in cycles] == pytest.approx([1.08] * 2, abs=0.001)
