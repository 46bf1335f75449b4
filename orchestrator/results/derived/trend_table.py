"""What is shown of the measurement that is followed from group to group."""

from orchestrator.results.health.assessment import Health
from orchestrator.results.health.trends import Trend
from orchestrator.results.tabular import Shown, shown_quantity


def trend_columns(health: Health, trend: Trend) -> dict[Shown, list[float | None]]:
    """Each column has one value for each point of the trend."""
    columns = {
        shown_quantity(each): [point.value(each.name) for point in trend.points] for each in trend.columns
    }
    measured = [health.groups[point.group_count - 1].at(trend.label) for point in trend.points]
    return columns | {
        Shown("Voltage drift, mV/min", 6e4): [each.drift_v_per_s if each else None for each in measured],
        Shown("Difference between modes, %", 100): [
            each.mode_difference if each else None for each in measured
        ],
    }
