import numpy as np
import pytest
from pytest import approx

from orchestrator.errors import BadInput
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
