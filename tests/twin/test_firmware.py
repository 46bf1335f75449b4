from itertools import groupby

import pytest

from orchestrator.model.program import Firmware
from orchestrator.twin import firmware

CHARGE, DISCHARGE = ("charge", True, True, False, True), ("discharge", False, False, True, True)
TEST, RECHARGE = ("discharge", False, False, True, False), ("recharge", True, True, False, False)
FLOAT, OPEN = ("done", False, True, False, False), ("done", False, False, False, False)


@pytest.mark.parametrize(
    ("program", "expected"),
    [
        (Firmware("cycle_group", 2), [CHARGE, DISCHARGE, CHARGE, DISCHARGE, RECHARGE, FLOAT]),
        (Firmware("capacity_test"), [TEST, RECHARGE, FLOAT]),
        (Firmware("capacity_test", recharge=False), [TEST, OPEN]),
    ],
)
def test_each_program_works_its_relays_in_order(program, expected):
    run, seen = firmware.start(program, 9.99), []
    for _ in range(20):
        seen.append((run.phase, run.bulk, run.floating, run.load, run.chamber))
        run = firmware.advance(run, 3600, 9.9)
    assert [each for each, _ in groupby(seen)] == expected
    assert seen.count(RECHARGE) == 3 * program.recharge


@pytest.mark.parametrize(
    ("volts", "phase"),
    [([9.9] * 9 + [10.1] + [9.9] * 9, "discharge"), ([9.9] * 10, "recharge"), ([9.3], "recharge")],
)
def test_the_end_voltage_must_hold_for_ten_seconds_unless_it_is_far_passed(volts, phase):
    run = firmware.start(Firmware("capacity_test"), 9.99)
    for each in volts:
        run = firmware.advance(run, 1, each)
    assert run.phase == phase
