import random
from contextlib import suppress

import pytest

from orchestrator.campaign.load import compile_source, load
from orchestrator.campaign.profile_table import read_profile
from orchestrator.errors import BadInput
from orchestrator.model.excitation import PowerTable, Tabulated
from tests.campaign.test_mistakes import damaged
from tests.campaign.writing import HEAD, ends, last

CLEAN = "time_s,current_a\n0,-1.5\n60,2\n90,0\n"
TABLE = Tabulated((0, 60), (-1.5, 2))


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "0,-1.5\n60,2\n90,0",
        "time_s,,current_a\n[s],,[A]\n0,,-1.5\n60,,2\n90,,0",
        "0 -1.5\n60  2\n90 0",
        "Drive cycle, v2\n\nTime (s);Current (A);\n0;-1,5;\n;;\n60;2,000;\n90;0;\n",
        'note\tI/mA\t"Time [min]"\nstart\t-1500\t10\n\t2000\t11\nend\t0\t11.5\n',
        "# Time [s],Current [mA]\n0,-1500\n# up\n60,2000\n90,0\n",
        "# Zeit [s],Strom [mA]\n0,-1500\n60,2000\n90,0\n",
        "# Power tool\n0 -1.5\n60 2\n90 0",
        "# US06, scaled for one cell\n0,-1.5\n60,2\n90,0",
        "# time, in s, then the current\n0,-1.5\n60,2\n90,0",
        "time_s,power_w,current_a\n0,-6,-1.5\n60,8,2\n90,0,0",
        "Time [s],Current [C]\n0,-0.75\n60,1\n90,0",
        "# Time [s] C-rate\n0 -0.75\n60 1\n90 0",
        "time,current\ns,mA\n0,-1500\n60,2000\n90,0\n",
        'time_s,current_a\n"0","-1,5"\n"60","2"\n"90","0"\n',
    ],
)
def test_the_same_profile_however_it_was_saved(text):
    profile = read_profile(text, "p.csv", True, 2)
    assert (profile.table, profile.duration_s) == (TABLE, 90)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0;1,500\n60;0\n", "p.csv:1: `1,500` is ambiguous"),
        ("0;1,5\n1.200;0\n", "p.csv:2: `1.200` is ambiguous"),
        ("#DIV/0!,1\n60,2\n90,0\n", "p.csv:1: `#DIV/0!` is not a number"),
        ("0,1,5\n60,0,0\n", "p.csv:1: expected 2 columns"),
        ("0,1\n60,2\n60,0\n", "p.csv:3: the time must rise"),
        ("0,1\n60,nan\n90,0\n", "p.csv:2: `nan` is not a number"),
        ("O,1\n60,2\n90,0\n", "p.csv:1: `O` is not a number"),
        ("time_s,speed\n0,1\n60,0\n", "p.csv:1: head the columns"),
        ("Zeit,Strom\n0,1\n60,0\n", "p.csv:1: head the columns"),
        ("# Time [s],Voltage [V]\n0,4\n60,0\n", "p.csv:1: head the columns"),
        ("# Zeit,Leistung\n0,4\n60,0\n", "p.csv:1: head the columns"),
        ("# US06\n# t,load\n0,4\n60,0\n", "p.csv:2: head the columns"),
        ("# Demand of the pump in W\n0,4\n60,0\n", "p.csv:1: this suggests that the values are not amperes"),
        ("time_s,Power [hp]\n0,4\n60,0\n", "p.csv:1: `Power .hp.` has an unknown unit"),
        ("time_s,current_a\n0,1\n", "then the end time"),
    ],
)
def test_refusals(text, cause):
    with pytest.raises(BadInput, match=cause):
        read_profile(text, "p.csv", True, 2)


@pytest.mark.parametrize(
    ("row", "count", "cause"), [("#", 2_000_001, "2,000,000 bytes"), ("0,1\n", 100_001, "100,000 rows")]
)
def test_a_profile_past_a_limit_is_refused(tmp_path, row, count, cause):
    (tmp_path / "p.csv").write_text(row * count)
    (tmp_path / "c.yaml").write_text(HEAD + "  - profile: p.csv")
    with pytest.raises(BadInput, match=cause):
        load(tmp_path / "c.yaml")


def test_a_damaged_profile_gives_a_table_or_a_message():
    chance = random.Random(1)
    for _ in range(2000):
        with suppress(BadInput):
            assert read_profile(damaged(CLEAN, chance), "p.csv", True, 2).table.times_s[0] == 0


@pytest.mark.parametrize(
    "heading", ["# Time [s],Power [W]", "time_s,power_w", "# seconds, watts", "Zeit/s,Last/W"]
)
def test_a_profile_in_watts(heading):
    files = {"p.csv": f"{heading}\n0,126\n60,-21\n90,0"}
    [phase] = last("profile: {file: p.csv, positive: discharge}", files=files).phases
    assert phase.drive.shape == PowerTable((0, 60), (-126, 21))
    assert (phase.drive.low_a, phase.drive.high_a, phase.drive.shape.current(0, 12.6)) == (-12, 2, -10)


def test_a_run_resumes_without_the_file(tmp_path):
    (tmp_path / "p.csv").write_text(CLEAN, encoding="utf-16")
    (tmp_path / "c.yaml").write_text(
        HEAD + "  - profile: p.csv\n  - profile: {file: p.csv, positive: discharge}"
    )
    source = load(tmp_path / "c.yaml").source
    (tmp_path / "p.csv").unlink()
    [plain], [inverted] = (step.phases for step in compile_source(source).steps())
    assert (plain.drive.shape, plain.drive.low_a, plain.drive.high_a) == (TABLE, -1.5, 2)
    assert (ends(plain), plain.record_s) == ({"time": 90, "voltage_below": 10.5}, None)
    assert inverted.drive.shape.currents_a == (1.5, -2)
