"""Commissioning: what each device reads, and which readings are implausible."""

import math
from dataclasses import dataclass, replace

from orchestrator.rig.protocols import Device, DeviceError, Identity

VOLTAGE = ("voltage", "voltage_v")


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


def probe(device: Device) -> Probed:
    identity = None
    try:
        identity = device.identify()
        rows = device.probe()
    except DeviceError as error:
        return Probed(device.name, identity, str(error))
    values = (Value(name, raw, scaled, _doubt(name, scaled, device)) for name, raw, scaled in rows)
    return Probed(device.name, identity, "", tuple(values))


def compared(probed: Probed, reference: Probed) -> Probed:
    """Points out a voltage that differs from another meter's on the same battery."""
    volts = next((each.scaled for each in reference.values if each.name in VOLTAGE and not each.doubt), None)

    def checked(value: Value) -> Value:
        if value.name not in VOLTAGE or value.doubt or volts is None or value.scaled is None:
            return value
        agrees = math.isclose(value.scaled, volts, rel_tol=0.02, abs_tol=0.05)
        return (
            value if agrees else replace(value, doubt=f"{reference.name} reads {volts:g} V; check the scales")
        )

    return replace(probed, values=tuple(map(checked, probed.values)))


def behind_relay(probed: Probed) -> Probed:
    """A source whose relay is open sees no battery, so 0 V is right."""
    values = (
        replace(each, doubt="") if each.name in VOLTAGE and abs(each.scaled or 0) < 0.5 else each
        for each in probed.values
    )
    return replace(probed, values=tuple(values))


def _doubt(name: str, value: float | None, device: Device) -> str:
    if value is None:
        return ""
    if not math.isfinite(value):
        return "no valid reading; look for an open or shorted sensor, or a wrong address"
    if name in VOLTAGE and "voltage_v" in device.measures:
        if value < -0.5:
            return "negative; the leads may be reversed"
        if not 0.5 <= value <= 100:
            return "no battery reads this; check the leads, any relay, and the scale"
    if name in ("current", "current_a") and abs(value) > device.current_noise_a:
        return "current is flowing; if no run is live, use `safe`, and then check the scale and offset"
    if name.endswith(("temperature", "degc")):
        highest = 80 if name.startswith("battery") else 200
        if not -55 <= value <= highest:
            return "an unlikely temperature; check the sensor, the scale and the unit"
    return "the emergency stop is pressed" if name == "estop" and value else ""
