"""One Reading from what each of a channel's devices measured."""

import math
from collections.abc import Mapping

from orchestrator.engine.signals import Reading
from orchestrator.rig.instrument import Instrument
from orchestrator.rig.modbus.device import ModbusDevice
from orchestrator.rig.protocols import Measured

GAIN_ERROR = 0.02  # by which two honest ammeters may differ


def merge(
    own: Mapping[Instrument, Measured], borrowed: Mapping[Instrument, Measured], active: Instrument | None
) -> Reading:
    """`own` are wired straight to the battery, in the rig file's order, and `borrowed` through a relay."""
    everything = {**own, **borrowed}
    measured = everything.values()

    def first(quantity: str) -> float | None:
        values = (getattr(each, quantity) for key, each in own.items() if quantity in key.device.measures)
        return next((value for value in values if value is not None), None)

    voltage_v = first("voltage_v")
    driving = everything[active] if active else Measured()
    return Reading(
        math.nan if voltage_v is None else voltage_v,
        _current(everything, active),
        first("battery_degc"),
        first("chamber_degc"),
        any(each.estop for each in measured),
        "; ".join(each.alarm for each in measured if each.alarm),
        driving.cut_off,
        "; ".join(each.drifted for each in measured if each.drifted),
        driving.capture,
        next((each.firmware_phase for each in measured if each.firmware_phase), ""),
    )


def _current(everything: Mapping[Instrument, Measured], active: Instrument | None) -> float:
    """A cycler's shunt sees every source, coarsely. A bench instrument sees only its own current, finely."""
    currents = {key: each.current_a for key, each in everything.items() if each.current_a is not None}
    shunt = next(
        (key for key in currents if isinstance(key.device, ModbusDevice) and key.device.is_shunt), None
    )
    # An idle instrument counts once it reads more than its noise, or not a number.
    fine_a = math.fsum(
        amps
        for key, amps in currents.items()
        if key is not shunt and (key is active or not abs(amps) <= key.device.current_noise_a)
    )
    if shunt is None:
        return fine_a
    coarse_a, noise_a = currents[shunt], shunt.device.current_noise_a
    if active is None or active not in currents or active.device.current_noise_a >= noise_a:
        return coarse_a
    allowed_a = noise_a + active.device.current_noise_a + GAIN_ERROR * abs(fine_a)
    return fine_a if abs(coarse_a - fine_a) <= allowed_a else coarse_a
