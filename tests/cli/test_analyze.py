import subprocess
import sys

import numpy as np
import pytest
from pytest import approx

from orchestrator.errors import BadInput
from tests.importers.commands import analyze, plain, saved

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
    if name.startswith("cycler"):
        counted = [half["counter_ah"] for half in found["discharges"] + found["charges"]]
        assert counted == approx(discharges + charges, rel=1e-3)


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


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["fade", "--end-of-life", "0.8"], "as 80%"),
        (["fade", "--end-of-life", "3Ah"], "above every capacity"),
        (["fade", "--unit", "mAh"], "--unit current=mA"),
        (["fade", "--column", "colour=2"], "choose from cycle, capacity"),
        (["fade", "--column", "capacity=9"], "found no capacity column"),
        (["capacity", "--rest-current", "nan"], "number of amperes"),
    ],
)
def test_a_wrong_flag_is_refused_with_what_to_write(tmp_path, arguments, words):
    with pytest.raises(BadInput, match=words):
        plain(*arguments, saved(tmp_path / "f.csv", "cycle,capacity_ah", [1, 2, 3], [2, 1.99, 1.97]))


def test_the_commands_load_without_the_numerical_libraries():
    code = "import sys, orchestrator.cli.analyze_models\n"
    code += "print({'numpy', 'scipy', 'pydantic'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_resistance_of_a_real_log(shared):
    """The first step goes from 3.45792 V at rest to 3.56779 V at 4.7047 A."""
    path = shared / "data/cycler/maccor-6-cycles.078"
    steps = analyze("resistance", path)["steps"]
    assert len(steps) == 18
    assert steps[0]["first_ohm"] == approx((3.56779 - 3.45792) / 4.7047, rel=1e-3)
    assert "have no value at 0.01 s" in plain("resistance", path, "--after", 0.01)


def test_curves_of_a_real_log(shared):
    path = shared / "data/cycler/maccor-6-cycles.078"
    discharges = [each for each in analyze("curves", path)["curves"] if not each["charging"]]
    areas = [-np.diff(each["voltage_v"])[0] * sum(each["dq_dv_ah_per_v"]) for each in discharges]
    assert areas == approx(MACCOR[0], rel=1e-4)
    assert plain("curves", path, "--cycle", 2).count("\ndischarge ") == 200
    with pytest.raises(BadInput, match="the last cycle with one is 6"):
        plain("curves", path, "--cycle", 7)
