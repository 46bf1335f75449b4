"""Results in words and in strict JSON."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

# Each quantity's name in a sentence, its scale and its unit.
FIGURES = {
    "resistance_ohm": ("resistance", 1e3, " mΩ"),
    "ri_ohm": ("Ri", 1e3, " mΩ"),
    "rt_ohm": ("Rt", 1e3, " mΩ"),
    "cs_f": ("Cs", 1, " F"),
    "difference_v": ("V2 − V1", 1e3, " mV"),
    "cpe_alpha": ("α", 1, ""),
    "cpe_cf": ("CF", 1, ""),
}
NOTHING_WATCHED = "No onset of failure can be seen, since the run has no sound impedance or pulse test."


def figures(values: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{name} {significant(values[key] * scale)}{unit}"
        for key, (name, scale, unit) in FIGURES.items()
        if key in values
    )


def significant(value: float) -> str:
    """Three figures or more, with no exponent."""
    return f"{value:.{max(2 - math.floor(math.log10(abs(value) or 1)), 0)}f}"


def cell(value: float | None, scale: float = 1.0) -> str:
    return "" if value is None or not math.isfinite(value) else significant(value * scale)


def counted(counters: Mapping[str, int]) -> str:
    return ", ".join(f"{name} {count}" for name, count in counters.items())


def group_name(counters: Mapping[str, int], group_count: int) -> str:
    return counted(counters) or f"group {group_count}"


def flagged(flags: Sequence[str]) -> str:
    return f" (flagged: {', '.join(flags)})" if flags else ""


def remarks(flags: Sequence[str], valid: bool, reason: str) -> str:
    """The last cell of a result's row."""
    return ", ".join(flags) if valid else f"doubtful ({', '.join(flags) or reason})"


def simulated(it_is: bool) -> str:
    return " (simulated battery, not measurements)" if it_is else ""


def peukert_line(exponent: float) -> str:
    return f"Peukert exponent: {exponent:.3f}"


def self_discharge_line(resistance_ohm: float, per_month: float) -> str:
    return f"Self-discharge: Rd {significant(resistance_ohm)} Ω, or {per_month:.1%} a month"


def duration(seconds: float) -> str:
    for unit_s, form in ((86400, "{:.1f} days"), (3600, "{:.1f} h"), (60, "{:.0f} min")):
        if seconds >= 2 * unit_s:
            return form.format(seconds / unit_s)
    return f"{seconds:.0f} s"


def strict(value: Any) -> Any:
    """JSON has no NaN or infinity, so those become null."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def strict_json(value: Any) -> str:
    return json.dumps(strict(value), indent=2, allow_nan=False)
