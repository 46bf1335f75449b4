"""The sections that reach beyond one run: the battery's history, and the values that operators noted."""

from collections.abc import Iterator, Sequence

from orchestrator.results.batteries import BatteryCheck, BatteryHistory, NotedValue
from orchestrator.results.report.markup import Html, moment, table, tag
from orchestrator.results.report.parts import curve, figures, grouped, named_curves
from orchestrator.results.report.plot import GREY, Series, plot

MOST_PLOTS = 12


def history(found: BatteryHistory) -> Iterator[Html]:
    if len(found.runs) < 2:
        return
    yield table(*found.table("runs").cells())
    yield tag("div.large", _capacity(found.capacity))
    yield figures("Each capacity check", found.table("capacity"))


def _capacity(checks: Sequence[BatteryCheck]) -> Html:
    valid = grouped((each for each in checks if each.valid), lambda each: f"run {each.run}")
    series = named_curves(
        {name: [(c.total_cycles, c.capacity_ah) for c in own] for name, own in valid.items()}
    )
    if doubtful := [each for each in checks if not each.valid]:
        cycles, capacities = [each.total_cycles for each in doubtful], [each.capacity_ah for each in doubtful]
        series.append(Series("Doubtful", cycles, capacities, GREY, "dots"))
    return plot("Capacity over all its runs, Ah", "cycles in all", series, scale="count")


def noted_values(found: BatteryHistory) -> Iterator[Html]:
    if not (values := found.noted_values):
        return
    start = min([values[0].time, *(each.started for each in found.runs)])
    by_name = grouped(values, lambda each: (each.name, each.unit))
    repeated = [series for series in by_name.values() if len(series) > 1]
    yield tag("div.plots", (_trend(series, start) for series in repeated[:MOST_PLOTS]))
    rows = [
        (moment(each.time), str(each.run), each.name, f"{each.value:.6g} {each.unit}", each.who)
        for each in values
    ]
    yield table(("When", "Run", "Name", "Value", "By"), rows, words=5)


def _trend(values: Sequence[NotedValue], start: float) -> Html:
    title = ", ".join(filter(None, (values[0].name, values[0].unit)))
    points = [((each.time - start) / 86400, each.value) for each in values]
    return plot(title, f"days since {moment(start)}", curve("", points))
