import json
import subprocess
import sys

import numpy as np
import pytest
from pytest import approx
from typer.testing import CliRunner

from orchestrator.cli.analyze import app
from orchestrator.errors import BadInput


def plain(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def analyze(*arguments):
    return json.loads(plain(*arguments, "--json"), parse_constant=pytest.fail)


def saved(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), delimiter=",", header=header, comments="")
    return path


MACCOR = (
    [3.98658, 3.97869, 3.96450, 3.95230, 3.94055, 3.92825],
    [3.55491, 3.98514, 3.97424, 3.96104, 3.94898, 3.93642],
)


@pytest.mark.parametrize(
    ("name", "positive", "discharges", "charges"),
    [
        ("lead-acid/two-cycles.csv", "discharge", [19.739, 19.843], [21.629, 21.036]),
        ("cycler/maccor-6-cycles.078", "charge", *MACCOR),
        ("cycler/maccor-6-cycles.bdf.csv", "charge", *MACCOR),
        ("cycler/arbin-2-cycles.csv", "charge", [1.07236, 1.07291], [1.07190 - 0.88001, 1.07253]),
        ("cycler/neware-c30.bdf.csv", "charge", [3.85517], [3.80215 + 0.03661]),
        ("tvi/lead-acid-3.0A.tvi", "charge", [19.739], []),
    ],
)
def test_capacity_of_real_logs(shared, name, positive, discharges, charges):
    found = analyze("capacity", shared / "data" / name)
    assert [leg["capacity_ah"] for leg in found["discharges"]] == approx(discharges, rel=0.002)
    # The Arbin log opens inside a charge with a row that reads 0 A, which hides 1.4 mAh.
    assert [leg["capacity_ah"] for leg in found["charges"]] == approx(charges, rel=0.002, abs=0.0015)
    assert found["source"]["positive"] == positive


@pytest.mark.parametrize(
    ("amps", "hours", "ah", "wh"),
    [
        (3.0, 6.486, 19.739, 235.0),
        (2.5, 7.811, 19.843, 237.2),
        (1.0, 17.749, 18.294, 219.6),
        (0.5, 34.827, 18.458, 222.2),
    ],
)
def test_hours_and_energy_of_real_discharges(shared, amps, hours, ah, wh):
    [leg] = analyze("capacity", shared / f"data/lead-acid/discharge-{amps}A.csv")["discharges"]
    assert (leg["duration_s"] / 3600, leg["capacity_ah"], leg["energy_wh"]) == approx(
        (hours, ah, wh), rel=0.001
    )


def test_capacity_says_what_it_dropped_and_assumed(tmp_path):
    voltage = np.linspace(12.8, 10.5, 61)
    voltage[7] = np.nan
    path = saved(tmp_path / "log.csv", "t,v,load", np.arange(61), voltage, np.full(61, 500))
    flags = ["--column", "current=load", "--unit", "current=mA", "--unit", "time=min"]
    found = analyze("capacity", path, *flags)
    assert found["discharges"][0]["capacity_ah"] == approx(0.5)
    assert found["source"]["dropped"] == [{"reason": "no voltage", "rows": 1, "first_line": 9}]
    text = plain("capacity", path, *flags, "--positive", "Discharge")
    for words in ("discharge (stated)", "assumed: voltage in V", "Dropped 1 row, first at line 9"):
        assert words in text


def test_a_rate_test_gives_the_peukert_exponent(tmp_path):
    steps = [
        (-1, 10, 12.8, 10.5),
        (5, 2, 12, 14),
        (-10, 0.5, 12.5, 10),
        (5, 1, 12, 14),
        (-3, 0.3, 12.7, 12.4),
    ]
    seconds = np.cumsum(np.repeat([hours * 3.6 for _, hours, _, _ in steps], 1000))
    voltage = np.concatenate([np.linspace(start, end, 1000) for _, _, start, end in steps])
    path = saved(tmp_path / "rates.csv", "t,v,i", seconds, voltage, np.repeat([s[0] for s in steps], 1000))
    assert analyze("capacity", path)["peukert_exponent"] == approx(1.301, abs=0.005)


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


@pytest.mark.parametrize(
    ("name", "limit", "cycle"),
    [
        ("nasa-B0005", "80%", 101),
        ("nasa-B0005", "1.4Ah", 125),
        ("nasa-B0006", "80 %", 61),
        ("nasa-B0006", "1400mAh", 109),
        ("nasa-B0047", "80%", 18),
        ("nasa-B0047", "1.4Ah", 10),
        ("coin-25C01", "80%", 118),
    ],
)
def test_end_of_life_of_real_series(shared, name, limit, cycle):
    assert (
        analyze("fade", shared / f"data/fade/{name}.csv", "--end-of-life", limit)["end_of_life_cycle"]
        == cycle
    )


def test_fade_of_three_points_is_null(tmp_path):
    found = analyze("fade", saved(tmp_path / "f.csv", "cycle,capacity_ah", [1, 2, 3], [2, 1.99, 1.97]))
    assert (found["end_of_life_cycle"], found["knee_cycle"]) == (None, None)


@pytest.mark.slow
def test_identify_reports_the_fitted_log_and_the_tested_one(shared):
    fitted, other = (shared / f"data/lead-acid/discharge-{amps}A.csv" for amps in (3.0, 2.5))
    found = analyze("identify", fitted, "--cells", 6, "--test", other)
    assert len(found["parameters"]) == 8
    assert found["relative_error"] < 0.0018 < found["tested"][0]["relative_error"] < 0.01


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["fade", "--end-of-life", "0.8"], "as 80%"),
        (["fade", "--end-of-life", "3Ah"], "above every capacity"),
        (["fade", "--unit", "mAh"], "--unit current=mA"),
        (["fade", "--column", "colour=2"], "choose from cycle, capacity"),
        (["fade", "--column", "capacity=9"], "found no capacity column"),
        (["fit", "--fix", "Cb=big"], "plain number"),
        (["capacity", "--rest-current", "nan"], "number of amperes"),
        (["identify", "--cells", "6", "--temperature", "300"], "between -40 and 100"),
    ],
)
def test_a_wrong_flag_is_refused_with_what_to_write(tmp_path, arguments, words):
    with pytest.raises(BadInput, match=words):
        plain(*arguments, saved(tmp_path / "f.csv", "cycle,capacity_ah", [1, 2, 3], [2, 1.99, 1.97]))


def test_the_commands_load_without_the_numerical_libraries():
    code = "import sys, orchestrator.cli.analyze; print({'numpy', 'scipy', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
