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
    if view.get("starting"):  # the voltage and the current are still those of the step before
        values = {key: value for key, value in values.items() if key.endswith("_degc")}
    return "  ".join(form.format(values[key]) for key, form in forms.items() if values.get(key) is not None)


def sensors(view: dict[str, Any]) -> str:
    """The named sensors, such as `cell1 2.105 V  lid 31.0 °C`."""
    return "  ".join(_sensor(name, value) for name, value in view.get("sensors", {}).items())


def _sensor(name: str, value: float | None) -> str:
    label, _, unit = name.rpartition("_")
    if value is None:
        return f"{label} failed"
    return f"{label} {value:.3f} V" if unit == "v" else f"{label} {value:.1f} °C"


def one_line(text: str) -> str:
    """A user's text, without the characters that would move a terminal's cursor."""
    return "".join(each if each.isprintable() else " " for each in text)
