"""The channels in Prometheus's text format. A value that is not known is left out, never repeated."""

import time
from collections.abc import Iterator, Mapping, Sequence

from orchestrator.control.view import STATES, View

# Each gauge of a channel: where a view holds it, and its help.
GAUGES = {
    "voltage_volts": ("voltage_v", "The battery's voltage."),
    "current_amperes": ("current_a", "The battery's current; positive charges it."),
    "battery_celsius": ("battery_degc", "The battery's temperature."),
    "chamber_celsius": ("chamber_degc", "The chamber's temperature."),
    "chamber_setpoint_celsius": ("setpoint_degc", "The chamber's set-point."),
    "capacity_ampere_hours": ("capacity_ah", "The capacity last measured."),
    "run": ("run", "The id of the run."),
    "step": ("step", "The number of the step."),
    "elapsed_seconds": ("elapsed_s", "Time since the run began."),
    "remaining_seconds": ("remaining_s", "The estimated time to the end of the run."),
    "progress_ratio": ("progress", "The estimated share of the run that is done."),
    "poll_age_seconds": ("age_s", "Time since the channel last polled its instruments."),
    "stalled": ("stalled", "1 if the channel has stopped polling."),
    "still_live": ("still_live", "1 if a source could not be shown to be off."),
    "faults": ("faults", "How many faults stand, besides the one that tripped the run."),
    "held": ("held", "1 if nothing may start until an operator acts."),
    "simulated": ("simulated", "1 if the battery is simulated."),
}
# The named sensors: how their names end, and the help.
SENSORS = {
    "sensor_volts": ("_v", "A further voltmeter, such as one on a cell of a string."),
    "sensor_celsius": ("_degc", "A further thermometer."),
}

Series = tuple[Mapping[str, str], float | None]


def metrics(
    views: Sequence[View], stalled: Sequence[str], database_failure: str, alert_failure: str = ""
) -> bytes:
    channels = [
        ({key: each[key] for key in ("station", "channel")}, _values(each, stalled)) for each in views
    ]
    lines = [*_metric("database_up", "0 while records cannot be stored.", [({}, not database_failure)])]
    lines += _metric("alerts_up", "0 while an alert cannot be delivered.", [({}, not alert_failure)])
    states = [(who | {"state": name}, has["state"] == name) for who, has in channels for name in STATES]
    lines += _metric("state", "1 for the state that the channel is in.", states)
    for name, (key, meaning) in GAUGES.items():
        lines += _metric(name, meaning, [(who, has.get(key)) for who, has in channels])
    for name, (suffix, meaning) in SENSORS.items():
        values = [
            (who | {"sensor": key}, value) for who, has in channels for key, value in has["sensors"].items()
        ]
        lines += _metric(name, meaning, [each for each in values if each[0]["sensor"].endswith(suffix)])
    retries = [(who | {"device": key}, n) for who, has in channels for key, n in has["retries"].items()]
    lines += _metric("device_retries_total", "Requests that had to be repeated.", retries, "counter")
    return "".join(lines).encode(errors="replace")


def _values(view: View, stalled: Sequence[str]) -> View:
    stuck = view["channel"] in stalled
    found = {"age_s": max(time.time() - view["updated"], 0.0), "stalled": stuck}
    found |= {
        "still_live": bool(view["still_live"]),
        "held": bool(view["held"]),
        "faults": len(view["faults"]),
    }
    return view | found | ({"sensors": {}} if stuck else view["reading"] or {})


def _metric(name: str, meaning: str, samples: Sequence[Series], kind: str = "gauge") -> Iterator[str]:
    yield f"# HELP orchestrator_{name} {meaning}\n# TYPE orchestrator_{name} {kind}\n"
    for labels, value in samples:
        if value is not None:
            written = ",".join(f'{key}="{_escaped(text)}"' for key, text in labels.items())
            yield f"orchestrator_{name}{written and f'{{{written}}}'} {value:.10g}\n"


def _escaped(text: str) -> str:
    return text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
