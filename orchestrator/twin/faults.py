"""The faults that can be injected, and the `KIND@TIME` spelling of `--fault`."""

import math
from dataclasses import dataclass

from orchestrator.errors import BadInput
from orchestrator.parsing.units import TIME, shown

KINDS = (
    # These act in the physics, on every battery and chamber.
    "runaway",  # the battery heats itself, ever faster
    "heater_stuck",  # a chamber that is on ignores its set-point and heats flat out
    "cell_short",  # one cell turns its charge into heat, and a charger then overcharges the others
    "weak_cell",  # one cell of the string holds less charge than the others
    "voltage_jump",  # the battery's voltage really rises far over any limit, and stays there
    "temperature_jump",  # so does its temperature
    "heater_dead",  # a chamber that is on drifts to the room's temperature
    "battery_reversed",
    "battery_absent",  # the leads are on nothing
    # These are acted out by the devices, which look in `World.faults`.
    "relay_welded",  # the source that is on, or is next on, stays on
    "relay_dead",  # no source reaches the battery
    "thermistor_open",
    "thermistor_short",
    "thermometer_frozen",  # these three act on a channel's first thermometer or voltmeter
    "voltmeter_frozen",
    "sense_lead_loose",
    "second_thermometer_hot",  # every battery thermometer but the first is on a hot spot
    "estop",
    "comms_loss",
    "cycler_reboot",  # happens once: the device that acts it out clears it
)
OPEN_CIRCUIT = frozenset({"relay_dead", "battery_absent"})  # with either, no source reaches the battery
HOT_SPOT_K = 60.0  # over the rest of the battery


@dataclass(frozen=True)
class Fault:
    kind: str
    at_s: float  # of world time
    for_s: float = math.inf


def known(kind: str) -> str:
    if kind not in KINDS:
        raise BadInput(f"there is no fault {shown(kind)}; choose from {', '.join(KINDS)}")
    return kind


def parse_fault(text: str) -> Fault:
    """Reads `runaway@5h`, or `estop@5h+10min` for one that is mended ten minutes later."""
    kind, _, times = text.partition("@")
    time, ends, length = times.partition("+")
    kind = known(kind.strip().lower().replace("-", "_"))
    try:
        at_s = 0.0 if time.strip() == "0" else TIME.parse(time)
        for_s = TIME.parse(length) if ends else math.inf
    except ValueError as error:
        raise BadInput(f"the fault {kind} needs a time, as in {kind}@5h: {error}") from None
    if at_s < 0:
        raise BadInput(f"the fault {kind} cannot come before the start; write a time as in {kind}@5h")
    if for_s <= 0:
        raise BadInput(f"the fault {kind} must last for some time, as in {kind}@5h+10min")
    return Fault(kind, at_s, for_s)
