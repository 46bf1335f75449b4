"""Synthetic files laid out as instruments export them. The right values are those they were made from."""

from pathlib import Path

import pytest
from pytest import approx

from orchestrator.errors import BadInput
from orchestrator.importers.source import Hints
from orchestrator.importers.spectra import read_spectrum
from tests.importers.commands import analyze, plain

FILES = Path(__file__).parent / "files"


def amounts(found):
    return [[half["capacity_ah"] for half in found[kind]] for kind in ("discharges", "charges")]


def changed(tmp_path, name, *replacements, without=()):
    """A copy of a file with some text replaced, and `without` some columns of its table."""
    text = (FILES / name).read_text()
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    mark = "\t" if "\t" in text else ","
    rows = [
        [cell for at, cell in enumerate(line.split(mark)) if at not in without] for line in text.split("\n")
    ]
    (tmp_path / name).write_text("\n".join(map(mark.join, rows)))
    return tmp_path / name


@pytest.mark.parametrize(
    ("name", "discharges", "charges", "counted"),
    [
        ("zke-unsigned.csv", [6], [6.3], False),
        ("mode-column.csv", [6], [6.3], False),
        ("maccor-minutes.txt", [0.96], [1], True),
        ("maccor-control-byte.txt", [0.96], [1], True),
        ("maccor-one-digit-seconds.txt", [0.9], [0.915], True),
        ("neware-step-time.csv", [1.96] * 2, [2] * 2, True),
        ("novonix-long-protocol.csv", [0.49], [0.5], True),
        ("novonix-step-list.csv", [0.49], [0.5], True),
        ("rest-offset.csv", [2], [2.1], False),
        ("cv-tail-sparse.csv", [], [1.2593], False),
        ("one-cycle.xlsx", [0.96], [1], False),
    ],
)
def test_capacities(name, discharges, charges, counted):
    found = analyze("capacity", FILES / name)
    assert amounts(found) == [approx(discharges, rel=1e-3), approx(charges, rel=1e-3)]
    assert found["source"]["dropped"] == []
    assert not any("Gaps" in note or "differs" in note for note in found["source"]["notes"])
    for half in found["discharges"] + found["charges"]:
        assert half["counter_ah"] == (approx(half["capacity_ah"], rel=1e-3) if counted else None)


@pytest.mark.parametrize(
    ("name", "replacements", "without"),
    [
        ("maccor-minutes.txt", [], [11]),  # only the counter shows the minutes
        ("maccor-minutes.txt", [], [6]),  # only the clock does
        ("maccor-minutes.txt", [], [9]),  # only the voltage shows the sign
        ("maccor-minutes.txt", [("Cap. [Ah]", "Cap. [mAh/g]")], []),
        ("neware-step-time.csv", [], [5, 9]),  # only the time within each step
        ("neware-step-time.csv", [(",Time,", ",Step Time,")], [5]),
        ("neware-step-time.csv", [(",-2.0", ",2.0")], []),
        ("neware-step-time.csv", [(",-2.0", ",2.0")], [3]),
        ("rest-offset.csv", [], [3]),  # only the voltage shows that the offset is one
        ("rest-offset.csv", [("-0.008", "0.008")], []),
        ("mode-column.csv", [("Mode", "Doing"), ("D-CC", "CC_DChg"), ("C-CV", "CCCV_Chg")], []),
        ("mode-column.csv", [("D-CC", "DCH"), ("C-CV", "CHA"), ("Wait", "PAU")], []),
        ("zke-unsigned.csv", [(",2.00,", ",-2.00,"), (",1.50,", ",-1.50,")], []),
    ],
)
def test_the_same_test_logged_another_way(tmp_path, name, replacements, without):
    found = analyze("capacity", changed(tmp_path, name, *replacements, without=without))
    assert amounts(found) == [approx(each, rel=1e-3) for each in amounts(analyze("capacity", FILES / name))]


def test_a_counter_that_disagrees_is_pointed_out(tmp_path):
    text = plain("capacity", changed(tmp_path, "neware-step-time.csv", (",-2.0000", ",-1.9000")))
    assert "differs by over 1 % in 2 of 4" in text
    assert "counts 1.96 Ah where the current gives 1.862 Ah" in text


def test_a_stated_sign_overrules_the_voltage():
    assert amounts(analyze("capacity", FILES / "zke-unsigned.csv", "--positive", "charge")) == [
        [],
        [approx(12.3)],
    ]


def test_peukert_leaves_out_a_discharge_that_began_part_full():
    assert analyze("capacity", FILES / "peukert-part-discharge.csv")["peukert_exponent"] == approx(
        1.2, abs=1e-3
    )


@pytest.mark.parametrize("name", ["gamry-aborted.DTA", "zplot-no-comments.z", "autolab.txt"])
def test_spectra(name):
    frequency, impedance, source = read_spectrum(FILES / name, Hints())
    assert (len(frequency), source.dropped) == (26, [])
    assert impedance == approx(0.02 + 0.03 / (1 + 2j * 3.14159265 * frequency * 0.03 * 0.5), rel=1e-3)


def test_a_control_byte_in_a_number_drops_its_row_and_a_binary_file_is_refused(tmp_path):
    found = analyze("capacity", changed(tmp_path, "mode-column.csv", ("12.425", "12.\x0425")))
    assert found["source"]["dropped"] == [
        {"reason": "text where a number belongs", "rows": 1, "first_line": 5}
    ]
    (tmp_path / "log.csv").write_bytes((FILES / "one-cycle.xlsx").read_bytes())
    with pytest.raises(BadInput, match="not a text file"):
        plain("capacity", tmp_path / "log.csv")


@pytest.mark.parametrize(
    ("name", "limit_ah", "ignored"),
    [
        ("fade-steady.csv", 3.99, []),
        ("fade-unfinished-last.csv", 3.99, [31]),
        ("fade-opening-part.csv", 3.986, [1]),
        ("fade-repeated-cycle.csv", 3.99, []),
    ],
)
def test_forecasts(name, limit_ah, ignored):
    found = analyze("fade", FILES / name)
    assert found["end_of_life_ah"] == approx(limit_ah, abs=0.003)
    assert (found["end_of_life_cycle"], found["observed"]) == (approx(100, abs=3), False)
    assert found["ignored_cycles"] == ignored
    assert any("cycle 17" in note for note in found["source"]["notes"]) == ("repeated" in name)


def test_a_log_that_opens_with_a_part_discharge():
    found = analyze("fade", FILES / "fade-opening-part-log.csv")
    assert (found["end_of_life_ah"], found["ignored_cycles"]) == (approx(1.6), [1])
