"""What a source can deliver, and the numbers that a drive puts into its commands. No I/O."""

import math

from orchestrator.model.excitation import Prbs, Tones
from orchestrator.model.program import Drive
from orchestrator.rig.readback import Resolution
from orchestrator.rig.visa.profile import SourceProfile

TRIP_ABOVE = 1.2  # over-voltage protection, as a multiple of the ceiling


def peak(drive: Drive) -> float:
    return max(abs(drive.low_a), abs(drive.high_a))


def rounded(value: float, step: float) -> float:
    return round(round(value / step) * step, 12)


def holds_floor(profile: SourceProfile) -> bool:
    """Whether it holds a discharge's lowest voltage by itself, where a load would switch off."""
    return profile.does == "both" and not profile.cut_off


def kind_refusal(profile: SourceProfile, drive: Drive) -> str:
    """Why it cannot deliver this kind of drive at any size, or ""."""
    if drive.firmware:
        return "it has no programs of its own"
    if drive.high_a > 0 and profile.does == "discharge":
        return "it cannot charge"
    if drive.low_a < 0 and profile.does == "charge":
        return "it cannot discharge"
    if isinstance(drive.shape, Prbs) and drive.shape.clock_hz > profile.fastest_clock:
        return f"it follows a clock of {profile.fastest_clock:g} Hz at most"
    if isinstance(drive.shape, Tones) and max(drive.shape.frequencies_hz) > profile.fastest_tone:
        return f"its readings follow a sine of {profile.fastest_tone:g} Hz at most"
    return ""


def size_refusal(profile: SourceProfile, steps: Resolution, max_v: float, amps: float, volts: float) -> str:
    """Why it cannot give this current at this voltage, or ""."""
    most_a = max((corner.current for corner in profile.envelope if corner.up_to >= volts), default=0.0)
    if volts > max_v:
        advice = "; raise its `max_voltage`" if most_a else ""
        return f"it works up to {max_v:g} V, not {volts:g} V{advice}"
    if amps > most_a:
        return f"it gives {most_a:g} A at most at {volts:g} V, not {amps:g} A"
    if profile.power and amps * volts > profile.power:
        return f"it takes {profile.power:g} W at most, not {amps * volts:.4g} W"
    if 0 < amps < steps.current:
        return f"it sets its current in steps of {steps.current:g} A"
    return ""


def ranges(profile: SourceProfile, max_v: float, drive: Drive) -> dict[str, float]:
    """Those that the profile uses. The drive must be within its envelope."""
    peak_a = peak(drive)
    corners = [corner for corner in profile.envelope if corner.current >= peak_a]
    most_a = max(corner.current for corner in corners)
    numbers = {
        "range_volts": min(max_v, max(corner.up_to for corner in corners)),
        "range_amps": min((each for each in profile.current_ranges if each >= peak_a), default=most_a),
        "trip_volts": round(min(TRIP_ABOVE * (drive.ceiling_v or max_v), 1.1 * max_v), 2),
    }
    used = {name for each in profile.start + profile.levels + profile.on for name in each.needs}
    return {name: number for name, number in numbers.items() if name in used}


def currents(amps: float, charging: bool) -> dict[str, float]:
    """One magnitude, in each of the forms that a profile may send."""
    return {
        "amps": amps,
        "signed_amps": math.copysign(amps, 1 if charging else -1) + 0.0,  # adding zero turns -0 into 0
        "charge_amps": amps if charging else 0.0,
        "discharge_amps": 0.0 if charging else amps,
    }
