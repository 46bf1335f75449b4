"""The named sensors of a rehearsal, which has no rig file: those that its campaign relies on."""

import math
import re
from collections.abc import Iterable

from orchestrator.model.program import EndLoop, Program
from orchestrator.model.signals import Sensor, SensorKind
from orchestrator.twin.batteries import battery_of, chemistry_of
from orchestrator.twin.cell import Cell
from orchestrator.twin.faults import HOT_SPOT_K, Fault


def sensors_for(program: Program, faults: Iterable[Fault]) -> tuple[Sensor, ...]:
    limits = program.limits
    conditions = [
        end for each in program.instructions if not isinstance(each, EndLoop) for end in each.ends()
    ]
    names = [each.sensor for each in conditions if each.sensor]
    limits_cells = math.isfinite(limits.cell_overvoltage_v) or math.isfinite(limits.cell_undervoltage_v)
    if limits_cells or any(each.quantity == "cell_voltage" for each in conditions):
        cells = chemistry_of(battery_of(program)).cells
        names = [*(f"cell{number}_v" for number in range(1, cells + 1)), *names]
    if any(fault.kind == "second_thermometer_hot" for fault in faults):
        names.append("second_degc")
    return tuple(Sensor(name, _kind(name)) for name in dict.fromkeys(names))


def true_value(sensor: Sensor, cell: Cell, faults: set[str]) -> float:
    if sensor.kind == "cell_voltage":
        number = re.search(r"\d+", sensor.name)
        voltages = cell.cell_voltages
        return voltages[(int(number[0]) - 1) % len(voltages) if number else 0]
    if sensor.kind == "voltage":
        return cell.terminal_v
    return cell.degc + HOT_SPOT_K * ("second_thermometer_hot" in faults)


def _kind(name: str) -> SensorKind:
    if name.endswith("_degc"):
        return "battery_temperature"
    return "cell_voltage" if "cell" in name.lower() else "voltage"
