"""A stored run keeps its place as an index, so a campaign must compile to the same layout in every release.

The expected layouts are those of the first release.
"""

import pytest

from orchestrator.campaign.load import load
from orchestrator.shipped import shipped
from tests.campaign.writing import compiled

SINES = "max_current: 1 A, frequencies: [1 mHz, 2 mHz]"
SOC = "set_soc: {to: 50 %, current: 5 A}"
LAYOUTS = [
    (["chamber: 30 degC", "chamber: {setpoint: off, for: 1 h}"], "chamber; chamber rest"),
    (
        ["soak: {setpoint: 30 degC}", "soak: 1 h", "rest: 1 h", "wait"],
        "soak rest; soak rest rest; rest rest; wait rest",
    ),
    (["bulk_charge: 3 h", "float_charge: 1 h", SOC], "bulk_charge in; float_charge in; set_soc out"),
    (["charge: {current: 1 A, for: 1 h}", SOC], "charge in; set_soc out in"),
    (["bulk_charge: 3 h", "capacity_check", SOC], "bulk_charge in; capacity_check out; set_soc in"),
    (
        ["discharge: {power: 9 W}", "margin_test: {current: 9 A, voltage: 12 V}"],
        "discharge out; margin_test out",
    ),
    (["firmware: {program: cycle_group, current: 1C}"], "firmware both in"),
    (["firmware: {program: capacity_test, current: 1C, recharge: false}"], "firmware both"),
    (["prbs: {amplitude: 1 A, clocks: [1 Hz, 2 Hz]}"], "prbs both both"),
    ([f"sine_sweep: {{{SINES}}}", f"multitone: {{{SINES}}}"], "sine_sweep both both; multitone both"),
    (["pulse: 1 A", "two_pulse: 1 A", "profile: p.csv"], "pulse out; two_pulse out; profile both"),
    (
        ["Charge at 1 A until 14 V", "Hold at 14 V until C/50", "Rest for 1 hour"],
        "charge in; charge in; rest rest",
    ),
    (["for_each: {as: n, in: [1, 2], steps: [do: p]}"], "wait rest; wait rest"),
    (
        ["bulk_charge: 3 h", f"repeat: {{times: 2, steps: [{SOC}]}}"],
        "bulk_charge in; loop; set_soc out in; endloop",
    ),
]
FINGERPRINTS = {
    "18650-cycling": "88a8f9292c98e392",
    "aging": "43690e440d20feb7",
    "firmware-aging": "4e7db3de2a3a0ee1",
    "identification": "920a6fad82d16c05",
    "margin-test": "15e5d2c9a3c3a9c3",
    "multitone": "1ac877a78b7dc70e",
    "parallel-network": "3aae9a42fcb77581",
    "pulse": "4a1458bfe4900636",
    "quickstart": "9ee3c2ad47d43aa8",
    "rate-test": "bd5c3aef941d9b98",
    "self-discharge": "70e5bf6f85a8f619",
    "soc-sweep": "271c457aba33de94",
    "temperature-sweep": "4d7667198d15b357",
    "three-mode": "782176d72096d4c3",
    "two-pulse": "5907b80b216a2fb7",
}


@pytest.mark.parametrize(("steps", "layout"), LAYOUTS)
def test_each_step_word(steps, layout):
    program = compiled(*steps, tail="procedures: {p: [wait]}", files={"p.csv": "0,1\n5,-1\n9,0"})
    assert "; ".join(program.layout()) == layout


@pytest.mark.parametrize(("name", "fingerprint"), FINGERPRINTS.items())
def test_each_schedule(name, fingerprint):
    assert load(shipped("schedules") / f"{name}.yaml").fingerprint() == fingerprint
