"""The faults that can be injected, and the `KIND@TIME` spelling of `--fault`."""

from dataclasses import dataclass

from orchestrator.errors import BadInput

KINDS = (
    # These act in the physics, on every battery and chamber.
    "runaway",  # the battery heats itself, ever faster
    "heater_stuck",  # a chamber that is on ignores its set-point and heats flat out
    "cell_short",  # one cell's voltage is lost, so that a charger overcharges the others
    # These are acted out by the devices, which look in `World.faults`.
    "relay_welded",  # the source that is on, or is next on, stays on
    "relay_dead",  # no source reaches the battery
    "thermistor_open",
    "thermistor_short",
    "estop",
    "comms_loss",
    "cycler_reboot",  # happens once: the device that acts it out clears it
)


@dataclass(frozen=True)
class Fault:
    kind: str
    at_s: float  # of world time


def known(kind: str) -> str:
    if kind not in KINDS:
        raise BadInput(f"there is no fault {kind!r}; choose from {', '.join(KINDS)}")
    return kind


def parse_fault(text: str) -> Fault:
    """Reads `runaway@5h`."""
    kind, _, time = text.partition("@")
    kind = known(kind.strip().lower().replace("-", "_"))
    try:
        scale = {"s": 1, "h": 3600, "d": 86400}[time[-1]]
        return Fault(kind, float(time[:-1]) * scale)
    except (ValueError, LookupError):
        raise BadInput(f"fault {text!r} needs a time; write it as {kind}@5h") from None
