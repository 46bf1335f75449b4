import numpy as np
import pytest
from pytest import approx

from orchestrator.errors import BadInput
from tests.analysis.batteries import AGING, steady_prbs, true_impedance
from tests.importers.commands import analyze, plain, saved


def arc(frequency):
    return 0.005 + 0.01 / (1 + 2j * np.pi * frequency * 0.01 * 4)


@pytest.mark.parametrize("flags", [[], ["--frequency", 1, "--frequency", 5, "--frequency", 20]])
def test_a_waveform_gives_a_spectrum_that_fit_reads(tmp_path, flags):
    tones, time = np.array([1.0, 5, 20]), np.arange(4000) / 500
    waves = np.exp(2j * np.pi * np.outer(time, tones))
    path = saved(tmp_path / "w.csv", "t,v,i", time, 12.6 + (waves @ arc(tones)).imag, -waves.sum(axis=1).imag)
    points = analyze("spectrum", path, *flags)["points"]
    assert [p["frequency_hz"] for p in points] == approx(tones, rel=1e-3)
    assert [complex(p["real_ohm"], p["imag_ohm"]) for p in points] == approx(arc(tones), rel=1e-3)
    (tmp_path / "z.txt").write_text(plain("spectrum", path, *flags).split("\n\n")[0])
    assert analyze("fit", tmp_path / "z.txt", "--circuit", "R0-p(R1,C1)")["residual"] < 1e-3


def test_fit_of_magnitude_and_phase_with_a_parameter_held(tmp_path):
    frequency = np.geomspace(0.1, 1000, 30)
    z = arc(frequency)
    path = saved(
        tmp_path / "z.csv", "Freq (Hz),|Z| (mOhm),Phase (deg)", frequency, abs(z) * 1e3, np.angle(z, deg=True)
    )
    found = analyze("fit", path, "--circuit", "R0-p(R1,C1)", "--fix", "R0=0.005")
    assert {name: p["value"] for name, p in found["parameters"].items()} == approx(
        {"R0": 0.005, "R1": 0.01, "C1": 4}
    )
    assert found["parameters"]["R0"]["stderr"] == 0
    assert found["residual"] < 1e-6
    assert found["kramers_kronig"]["passed"] is True


def test_fit_of_a_real_dummy_cell(shared):
    found = analyze("fit", shared / "data/impedance/Circuit1_EIS_1.z", "--circuit", "R0-p(R1,C1)")
    assert [p["value"] for p in found["parameters"].values()] == approx([29.1, 46.7, 1.04e-5], rel=0.01)


def test_a_spectrum_too_noisy_to_judge_does_not_pass_kramers_kronig(shared):
    path = shared / "cases/files/kk-noise.csv"
    check = analyze("fit", path)["kramers_kronig"]
    assert (check["passed"], check["verdict"]) == (False, "too_noisy")
    assert "Kramers-Kronig check: too noisy to tell" in plain("fit", path)


def test_spectrum_names_the_mains_and_gives_a_runs_flags(tmp_path):
    capture = steady_prbs(1050, hum=(50, 0.001))
    path = saved(tmp_path / "w.csv", "t,v,i", capture.time_s, capture.voltage_v, capture.current_a)
    found = analyze("spectrum", path)
    assert (found["flags"], found["mains_hz"]) == (["hum"], 50)
    assert all(abs(point["frequency_hz"] - 50) > 5 for point in found["points"])
    assert "Mains hum at 50 Hz" in plain("spectrum", path)
    capture = steady_prbs(8, bits=7)
    saved(path, "t,v,i", capture.time_s, capture.voltage_v.clip(max=12.62), capture.current_a)
    assert "Flagged nonlinear: the voltage is not in proportion" in plain("spectrum", path)


def test_drt_finds_the_arc(tmp_path):
    frequency = np.geomspace(0.01, 1000, 51)
    path = saved(
        tmp_path / "z.csv", "frequency,real,imag", frequency, arc(frequency).real, arc(frequency).imag
    )
    found = analyze("drt", path)
    assert found["peaks"] == [approx({"tau_s": 0.04, "resistance_ohm": 0.01}, rel=0.05)]
    assert found["series_ohm"] == approx(0.005, rel=0.01)
    assert "Peak at 0.0" in plain("drt", path)


HZ = np.geomspace(0.0079, 376, 45)
S = 2j * np.pi * HZ


def with_constant_phase(row):
    main = row["Rt"] / (1 + (S * row["Rt"] * row["Cs"]) ** 0.85) + 1 / (S * row["Cb"])
    return row["Ri"] + 1 / (1 / main + 1 / (row["Rx1"] + 1 / (S * row["Cx1"])))


def by_cycle(path, impedances, cycles=None):
    z = np.concatenate(impedances)
    z = z * (1 + np.random.default_rng(0).normal(0, 0.003, (len(z), 2)) @ [1, 1j])
    cycles = np.repeat(cycles or range(1, len(impedances) + 1), len(HZ))
    return saved(
        path, "cycle,frequency_hz,real_ohm,imag_ohm", cycles, np.tile(HZ, len(impedances)), z.real, z.imag
    )


@pytest.mark.parametrize(
    "battery",
    [
        lambda row: true_impedance(row, HZ),
        lambda row: true_impedance(row, HZ) + 2e-7 * S,
        with_constant_phase,
    ],
    ids=["as published", "behind 200 nH", "with a constant-phase element"],
)
def test_trend_finds_group_nine_in_the_published_table(tmp_path, battery):
    found = analyze("trend", by_cycle(tmp_path / "z.csv", [battery(row) for row in AGING[:13]]))
    assert (found["onset_cycle"], found["suspected_cycle"]) == (9, None)


def test_trend_only_suspects_what_the_last_spectrum_alone_shows(tmp_path):
    path = by_cycle(tmp_path / "z.csv", [true_impedance(row, HZ) for row in AGING[:9]])
    found = analyze("trend", path, "--circuit", "inner-branch")
    assert (found["onset_cycle"], found["suspected_cycle"]) == (None, 9)
    assert found["points"][0]["parameters"]["Cs"]["value"] == approx(4.5, rel=0.03)
    assert "may be setting in at cycle 9: Cs fell" in plain("trend", path, "--circuit", "inner-branch")


def test_trend_never_mixes_the_spectra_of_one_cycle(tmp_path):
    impedances = [true_impedance(AGING[row], HZ) for row in (0, 13, 0, 13)]
    path = by_cycle(tmp_path / "z.csv", impedances, [10, 10, 20, 20])
    with pytest.raises(BadInput, match="cycle 10 holds 2 spectra; choose with --spectrum"):
        plain("trend", path)
    found = analyze("trend", path, "--spectrum", 2, "--circuit", "R0")
    assert [point["ohmic_ohm"] for point in found["points"]] == approx([0.0335] * 2, rel=0.02)
    assert found["verdict"].startswith("It is too early")


def test_trend_asks_which_battery(shared):
    with pytest.raises(BadInput, match=r"3 batteries \(1, 2, 7\); choose one with --cell"):
        plain("trend", shared / "data/impedance/coin-aging.csv")


@pytest.mark.slow
@pytest.mark.parametrize(("cell", "cycles"), [(1, range(150, 211)), (2, [None]), (7, range(89, 101))])
def test_trend_finds_the_real_cells_that_fail_and_no_other(shared, cell, cycles):
    found = analyze("trend", shared / "data/impedance/coin-aging.csv", "--cell", cell)
    assert found["onset_cycle"] in cycles
    assert found["suspected_cycle"] is None
    assert len(found["points"][0]["parameters"]) >= 5


@pytest.mark.slow
def test_identify_reports_the_fitted_log_and_the_tested_one(shared):
    fitted, other = (shared / f"data/lead-acid/discharge-{amps}A.csv" for amps in (3.0, 2.5))
    found = analyze("identify", fitted, "--cells", 6, "--test", other, "--fix", "em0_v=2.19")
    assert (found["parameters"]["em0_v"], found["fixed"], found["assumed"]) == (
        2.19,
        ["em0_v"],
        ["kc", "i0_a"],
    )
    assert len(found["parameters"]) == 8
    assert found["relative_error"] < 0.0018 < found["tested"][0]["relative_error"] < 0.01


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["fit", "--fix", "Cb=big"], "plain number"),
        (["identify", "--cells", "6", "--fix", "em=2"], "parameters are c0_ah, em0_v"),
        (["identify", "--cells", "6", "--fix", "c0_ah=nan"], "cannot be held at nan"),
        (["identify", "--cells", "6", "--temperature", "300"], "between -40 and 100"),
    ],
)
def test_a_wrong_flag_is_refused_with_what_to_write(tmp_path, arguments, words):
    with pytest.raises(BadInput, match=words):
        plain(*arguments, saved(tmp_path / "f.csv", "cycle,capacity_ah", [1, 2, 3], [2, 1.99, 1.97]))
