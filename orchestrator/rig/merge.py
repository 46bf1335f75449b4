"""One Reading from what each of a channel's devices measured."""

import math
from collections.abc import Mapping

from orchestrator.model.signals import Reading
from orchestrator.rig.instrument import Instrument
from orchestrator.rig.modbus.device import ModbusDevice
from orchestrator.rig.protocols import DeviceReading

GAIN_ERROR = 0.02  # by which two honest ammeters may differ
IDLE = DeviceReading()


def merge(
    everything: Mapping[Instrument, DeviceReading], borrowed: Instrument | None, active: Instrument | None
) -> Reading:
    """In the rig file's order, where the first sensor of each kind counts. `borrowed` is behind a relay."""
    voltage_v = battery_degc = chamber_degc = None
    estop, phase, alarms, drifts = False, "", [], []
    for instrument, each in everything.items():
        if instrument is not borrowed:
            measures = instrument.device.measures
            if voltage_v is None and "voltage_v" in measures:
                voltage_v = each.voltage_v
            if battery_degc is None and "battery_degc" in measures:
                battery_degc = each.battery_degc
            if chamber_degc is None and "chamber_degc" in measures:
                chamber_degc = each.chamber_degc
        estop, phase = estop or each.estop, phase or each.firmware_phase
        if each.alarm:
            alarms.append(each.alarm)
        if each.drifted:
            drifts.append(each.drifted)
    driving = everything[active] if active else IDLE
    return Reading(
        math.nan if voltage_v is None else voltage_v,
        _current(everything, active),
        battery_degc,
        chamber_degc,
        estop,
        "; ".join(alarms),
        driving.cut_off,
        "; ".join(drifts),
        driving.capture,
        phase,
    )


def _current(everything: Mapping[Instrument, DeviceReading], active: Instrument | None) -> float:
    """A cycler's shunt sees every source, coarsely. A bench instrument sees only its own current, finely."""
    shunt, coarse_a, fine_a = None, 0.0, 0.0
    for instrument, each in everything.items():
        device, amps = instrument.device, each.current_a
        if amps is None:
            continue
        if shunt is None and isinstance(device, ModbusDevice) and device.is_shunt:
            shunt, coarse_a = device, amps
        elif instrument is active or not abs(amps) <= device.current_noise_a:
            fine_a += amps  # an idle instrument counts once it reads more than its noise, or not a number
    if shunt is None:
        return fine_a
    noise_a = shunt.current_noise_a
    if active is None or everything[active].current_a is None or active.device.current_noise_a >= noise_a:
        return coarse_a
    allowed_a = noise_a + active.device.current_noise_a + GAIN_ERROR * abs(fine_a)
    return fine_a if abs(coarse_a - fine_a) <= allowed_a else coarse_a
