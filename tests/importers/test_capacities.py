import math

import pytest
from pytest import approx

from orchestrator.errors import BadInput
from orchestrator.importers.answers.capacity import capacity
from orchestrator.importers.capacities import read_capacities
from orchestrator.importers.source import Hints


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "fade.csv").write_text(text)
        cycles, capacities, _ = read_capacities(tmp_path / "fade.csv", Hints())
        return cycles.tolist(), capacities.tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "1,2.0\n2,1.9\n3,1.8\n4,1.7",
        "Cycle No.;Charge Capacity (mAh);Discharge Capacity (mAh)\n4;1;1700\n3;1;1800\n2;1;1900\n1;1;2000",
        "cycle,capacity\n1,-2.0\n2,-1.9\n2,-1.9\n3,-1.8\n4,-1.7",
        "cycle,capacity\n1,2.0\n2,1.9\n3,1.8\n1,1.7",
        "step,group,cycle,capacity_ah,soh\n5,1,,2.0,1\n9,2,,1.9,0.95\n13,3,,1.8,0.9\n17,4,,1.7,0.85",
    ],
)
def test_every_form_gives_the_same_series(read, text):
    assert read(text) == ([1, 2, 3, 4], approx([2, 1.9, 1.8, 1.7]))


def test_two_batteries_in_one_file_are_refused(read):
    with pytest.raises(BadInput, match=r"csv:5: cycle 1 comes again"):
        read("cell,cycle,capacity\na,1,2.0\na,2,1.9\na,3,1.8\nb,1,2.01\nb,2,1.9")


def test_a_log_gives_its_full_discharges_at_the_usual_current(read):
    legs = [(-1, 4, 3), (1, 3, 4), (-1, 4, 3), (1, 3, 4), (-3, 4, 2.8), (3, 3, 4), (-1, 4, 3.6)]
    rows = [(v0 + (v1 - v0) * k / 99, amps) for amps, v0, v1 in legs for k in range(100)]
    text = "t,v,i\n" + "".join(f"{36 * k},{volts},{amps}\n" for k, (volts, amps) in enumerate(rows))
    assert read(text) == ([1, 2, 3, 4], approx([1, 1, math.nan, math.nan], rel=0.01, nan_ok=True))


def test_charge_comes_from_the_current_and_not_from_a_counter_that_resets(read, tmp_path):
    """Each discharge is 2 A for an hour, with a rest halfway in which the cycler zeroes its counter."""
    legs = [(-2, 4.0, 3.5), (0, 3.6, 3.6), (-2, 3.5, 3.0), (0, 3.2, 3.2), (4, 3.4, 4.2), (0, 4.1, 4.1)]
    lines, counter_ah = ["Time (s),Cycle,Voltage (V),Current (A),Discharge Capacity (Ah)"], 0.0
    for number, (amps, first_v, last_v) in enumerate(legs * 2):
        for k in range(100):
            counter_ah = counter_ah - min(amps, 0) / 200 if amps else 0.0
            volts = first_v + (last_v - first_v) * k / 99
            lines.append(f"{1800 * number + 18 * k},{1 + number // 6},{volts},{amps},{counter_ah}")
    assert read("\n".join(lines)) == ([1, 2], approx([2, 2], rel=0.005))
    found = capacity(tmp_path / "fade.csv", Hints(), None).data
    assert [leg["capacity_ah"] for leg in found["discharges"] + found["charges"]] == approx(
        [2] * 4, rel=0.005
    )
