"""Commissioning: what each device reads, and which readings are implausible."""

import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace

from orchestrator.rig.instrument import Instrument
from orchestrator.rig.merge import NO_BATTERY_V
from orchestrator.rig.protocols import Device, DeviceError, Identity
from orchestrator.rig.wiring import Wiring

VOLTAGE = ("voltage", "voltage_v")  # as Modbus and VISA devices name it


@dataclass(frozen=True)
class Value:
    name: str
    raw: str
    scaled: float | None  # in V, A or °C
    doubt: str = ""  # why it is implausible


@dataclass(frozen=True)
class Probed:
    name: str
    identity: Identity | None
    error: str = ""
    values: tuple[Value, ...] = ()


def probe_rig(instruments: list[Instrument], wirings: list[Wiring]) -> list[Probed]:
    for module in {each.instrument for wiring in wirings for each in wiring.inputs if each.entry}:
        if not module.device.supplies:
            with suppress(DeviceError):  # the probe will report it
                module.read()  # which sets its inputs to the rig file's ranges and types of sensor
    found = _probe_once(instruments, wirings)
    if any(value.doubt for each in found for value in each.values):  # it may have been one wild sample
        return _probe_once(instruments, wirings)
    return found


def _probe_once(instruments: list[Instrument], wirings: list[Wiring]) -> list[Probed]:
    with ThreadPoolExecutor(len(instruments)) as pool:
        found = {each.name: each for each in pool.map(_probe, (each.device for each in instruments))}
    for wiring in wirings:
        main = wiring.main("voltage_v")
        assert main
        for name in wiring.contacts:
            found[name] = _allowing_no_battery(found[name])
        for other in (each.instrument for each in wiring.other_inputs if each.is_own_voltmeter):
            probed = _compared(found[other.name], found[main.instrument.name])
            found[other.name] = _allowing_no_battery(probed) if other.has_own_leads else probed
    return list(found.values())


def _probe(device: Device) -> Probed:
    identity = None
    try:
        identity = device.identify()
        rows = device.probe()
    except DeviceError as error:
        return Probed(device.name, identity, str(error))
    values = (Value(name, raw, scaled, _doubt(name, scaled, device)) for name, raw, scaled in rows)
    return Probed(device.name, identity, "", tuple(values))


def _compared(probed: Probed, reference: Probed) -> Probed:
    """Points out a voltage that differs from another meter's on the same battery."""
    volts = next((each.scaled for each in reference.values if each.name in VOLTAGE and not each.doubt), None)

    def checked(value: Value) -> Value:
        if value.name not in VOLTAGE or value.doubt or volts is None or value.scaled is None:
            return value
        if math.isclose(value.scaled, volts, rel_tol=0.02, abs_tol=0.05):
            return value
        return replace(value, doubt=f"{reference.name} reads {volts:g} V; check the scales")

    return replace(probed, values=tuple(map(checked, probed.values)))


def _allowing_no_battery(probed: Probed) -> Probed:
    """An idle source behind a relay, a permit or a diode sees no battery, so 0 V is right."""
    values = (
        replace(each, doubt="") if each.name in VOLTAGE and abs(each.scaled or 0) < NO_BATTERY_V else each
        for each in probed.values
    )
    return replace(probed, values=tuple(values))


def _doubt(name: str, value: float | None, device: Device) -> str:
    if value is None:
        return ""
    if not math.isfinite(value):
        return "no valid reading; look for an open or shorted sensor, or a wrong address"
    if name in VOLTAGE and "voltage_v" in device.measures:
        return _voltage_doubt(value)
    if name in ("current", "current_a") and abs(value) > device.current_noise_a:
        return "current is flowing; if no run is live, use `safe`, and then check the scale and offset"
    if name.endswith(("temperature", "degc")):
        highest = 80 if name.startswith("battery") else 200
        if not -55 <= value <= highest:
            return "an unlikely temperature; check the sensor, the scale and the unit"
    return "the emergency stop is pressed" if name == "estop" and value else ""


def _voltage_doubt(volts: float) -> str:
    if volts < -NO_BATTERY_V:
        return "negative; the leads may be reversed"
    if not NO_BATTERY_V <= volts <= 100:
        return "no battery reads this; check the leads, any relay, and the scale"
    return ""
