"""Cb and Rd, the battery's store of charge and its leak, which lie below any measured band."""

from orchestrator.analysis.circuits import bulk_capacitance
from orchestrator.model.program import Battery
from orchestrator.results.queries.history import Record

# The voltage of a full battery at rest over its end voltage: 12.846/10.5, 4.2/3.0, 3.4/2.5 and 1.4/1.0.
FULL_OVER_EMPTY = {"lead-acid": 1.2234, "lithium-ion": 1.4, "lfp": 1.36, "nimh": 1.4}
HELD = ("Rd", "Cb")  # held at these values in every fit, so they are no result of it
MONTH_H = 730.0
MONTHLY_LOSS = 0.03  # gives Rd, which lies so far below the band that its exact value changes no fit


def cb_f(battery: Battery, capacity_ah: float, before: Record | None = None) -> float:
    """Voc is the reading `before` the discharge, if that was of a full battery at rest."""
    full_v = _full_voltage(battery)
    if before and before.voltage_v and before.current_a is not None:
        resting = abs(before.current_a) < battery.capacity_ah / 200
        if resting and abs(before.voltage_v / full_v - 1) < 0.04:  # higher is a charger, lower is not full
            full_v = before.voltage_v
    return bulk_capacitance(capacity_ah, full_v, battery.end_of_discharge_v)


def rd_ohm(battery: Battery) -> float:
    return _full_voltage(battery) * MONTH_H / (MONTHLY_LOSS * battery.capacity_ah)


def _full_voltage(battery: Battery) -> float:
    return battery.end_of_discharge_v * FULL_OVER_EMPTY[battery.chemistry]
