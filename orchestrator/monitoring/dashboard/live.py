"""The daemon's live page. It is made from the channels' views alone, so it needs no database."""

import time
from collections.abc import Iterator, Sequence

from orchestrator.control.view import View
from orchestrator.monitoring.dashboard.frame import Page, battery_link, link, pills
from orchestrator.results.formatting import counted, duration, significant
from orchestrator.results.report.markup import Content, Html, join, tag

GRACE_S = 5.0  # a view is stale after two polls and this much more


def live_page(views: Sequence[View], stalled: Sequence[str], database_failure: str, poll_s: float) -> Page:
    station = views[0]["station"] if views else "orchestrator"
    failure = database_failure and tag("p.alarm", f"Records are not being stored: {database_failure}")
    content = [
        tag("p.note", "Live and read-only. Positive current charges."),
        tag("div", failure, data_part="database", role="alert"),
        *(_channel(n, each, each["channel"] in stalled, poll_s) for n, each in enumerate(views)),
    ]
    return Page(station, content, refreshes=True, has_plots=True)


def _channel(number: int, view: View, stalled: bool, poll_s: float) -> Html:
    age_s = max(time.time() - view["updated"], 0.0)
    stale = stalled or age_s > GRACE_S + 2 * poll_s
    warning = f"{'Stalled' if stalled else 'Stale'}: the last poll was {duration(age_s)} ago."
    heading = tag("h2", f"Channel {view['channel']}")
    badges = pills(view["state"], view["simulated"], bool(view["held"]), stale)
    return tag(
        "section",
        tag("div.heading", heading, badges, data_part=f"heading-{number}"),
        tag(
            "div", tag("p.alarm", warning) if stale else None, troubles(view), data_part=f"troubles-{number}"
        ),
        tag("div.run", _run(view), data_part=f"run-{number}"),
        tag("div", present(view, stale), data_part=f"now-{number}"),
        tag("div.history", data_part=f"plots-{number}"),
        tag("div.history", data_part=f"events-{number}"),
    )


def troubles(view: View) -> Iterator[Html]:
    if view["still_live"]:
        yield tag("p.alarm", f"DANGER, this may still be live: {view['still_live']}")
    cause = {"tripped": "Tripped on ", "waiting": "Waiting for "}.get(view["state"], "") + view["cause"]
    if words := ": ".join(filter(None, (view["cause"] and cause, view["detail"]))):
        yield tag("p.alarm" if view["state"] in ("tripped", "idle") else "p.notice", words)
    for fault, detail in view["faults"].items():
        yield tag("p.alarm", f"{'Also' if view['cause'] else 'Fault'} {fault}: {detail}")
    if view["held"]:
        yield tag("p.alarm", f"Held: {view['held']}")


def _run(view: View) -> Content:
    if view["run"] is None:
        return tag("span.note", "No run is on this channel.")
    battery = view["battery"] and join(", battery ", battery_link(view["battery"]))
    name = tag(
        "span", tag("b", view["name"]), ", ", link(f"run {view['run']}", "run", id=view["run"]), battery
    )
    return name, tag("a.button", "Report", href=f"report/{view['run']}")


def present(view: View, stale: bool) -> Html:
    """The step, the progress and the readings."""
    return tag("div.now" + ".stale" * stale, _progress(view), tag("div.tiles", _readings(view)))


def _progress(view: View) -> Iterator[Html]:
    if view["progress"] is None:
        return
    if view["step"] is not None:
        within = ", ".join(filter(None, (counted(view["counters"]), view["label"])))
        where = f"Step {view['step']}: {view['kind']}" + f" ({within})" * bool(within)
        yield tag("p", f"{where}, for {duration(view['step_s'])}")
    yield tag("progress", value=f"{view['progress']:.3f}", aria_label="Progress")
    facts = [f"{view['progress']:.0%}", f"{duration(view['elapsed_s'])} elapsed"]
    if view["remaining_s"]:
        facts.append(f"about {duration(view['remaining_s'])} of running left")
    if view["capacity_ah"] is not None:
        facts.append(f"capacity {significant(view['capacity_ah'])} Ah")
    yield tag("p.note", " · ".join(facts))


def _readings(view: View) -> Iterator[Html]:
    reading, limits = view["reading"] or {}, view["limits"] or {}
    if not reading:
        yield tag("p.notice", "The instruments give no reading.")
        return
    discharge_a, setpoint = limits.get("discharge_a"), view["setpoint_degc"]
    amps = discharge_a and -discharge_a, limits.get("charge_a")
    volts = limits.get("undervoltage_v"), limits.get("overvoltage_v")
    yield _gauge("Voltage", reading["voltage_v"], ".3f", "V", *volts)
    yield _gauge("Current", reading["current_a"], "+z.3f", "A", *amps)
    chamber = "Chamber" + (f", set {setpoint:g}°" if setpoint is not None else "")
    for name, key in (("Battery", "battery_degc"), (chamber, "chamber_degc")):
        if reading[key] is not None or limits.get(key) is not None:
            yield _gauge(name, reading[key], ".1f", "°C", None, limits.get(key))
    for sensor, value in view["sensors"].items():
        label, _, unit = sensor.rpartition("_")
        yield _gauge(label, value, *((".3f", "V") if unit == "v" else (".1f", "°C")), None, None)


def _gauge(
    name: str, value: float | None, form: str, unit: str, low: float | None, high: float | None
) -> Html:
    """The bar runs from one limit to the other, or from zero."""
    shown = "no reading" if value is None else f"{value:{form}} {unit}".replace("-", "−")
    if value is None or high is None:
        return tag("div.tile", tag("span", name), tag("b", shown))
    start = min(value, 0.0, high - 1) if low is None else low
    past = not start <= value <= high
    place = min(max((value - start) / (high - start or 1), 0.0), 1.0)
    bounds = f"limit {high:g} {unit}" if low is None else f"limits {low:g} to {high:g} {unit}"
    return tag(
        "div.tile" + ".past" * past,
        tag("span", name),
        tag("b", shown),
        tag("div.bar" + ".upper" * (low is None), tag("i", style=f"left:{place:.1%}")),
        tag("span", "outside " * past + bounds.replace("-", "−")),
    )
