"""How the commands spell times and states."""

from datetime import datetime
from typing import Any


def moment(time: float) -> str:
    return f"{datetime.fromtimestamp(time).astimezone():%Y-%m-%d %H:%M %Z}"


def place(view: dict[str, Any]) -> str:
    """Such as `step 12 discharge (group 1, cycle 3)`."""
    if view["step"] is None:
        return ""
    notes = [f"{name} {count}" for name, count in view["counters"].items()] + [view["label"]]
    within = ", ".join(filter(None, notes))
    return f"step {view['step']} {view['kind']}" + (f" ({within})" if within else "")


def reading(view: dict[str, Any]) -> str:
    forms = {
        "voltage_v": "{:.3f} V",
        "current_a": "{:+.3f} A",
        "battery_degc": "battery {:.1f} °C",
        "chamber_degc": "chamber {:.1f} °C",
    }
    values = view["reading"] or {}
    return "  ".join(form.format(values[key]) for key, form in forms.items() if values.get(key) is not None)
