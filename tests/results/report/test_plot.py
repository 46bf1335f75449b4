import tracemalloc

import numpy as np
import pytest

from orchestrator.results.report.markup import MOST_ROWS, table, tag
from orchestrator.results.report.plot import Mark, Series, plot, ramp
from orchestrator.results.report.timeline import thinned
from tests.results.report.browser import plots_in


def test_strings_are_text_in_content_and_attributes():
    made = tag("p.a.b", "<b>&", [tag("i", "x"), None], title='"><', id=None)
    assert made == '<p title="&quot;&gt;&lt;" class="a b">&lt;b&gt;&amp;<i>x</i></p>'


def test_a_long_table_keeps_its_ends_and_says_what_it_left_out():
    made = table(["n", "unused"], [[f"row {n}.", ""] for n in range(MOST_ROWS + 1500)])
    assert "row 0." in made and f"row {MOST_ROWS + 1499}." in made and "1,500 more" in made
    assert "unused" not in made


@pytest.mark.parametrize(
    ("values", "log"), [([0.01, 100], True), ([1, 10], True), ([2, 19], False), ([0, 100], False)]
)
def test_an_axis_is_logarithmic_only_for_positive_values_that_span_a_decade(values, log):
    [made] = plots_in(plot("y", "x", [Series("", values, values)], scale="log-log"))
    assert made["x"]["log"] == made["y"]["log"] == log


def test_the_axes_cover_the_marks_the_span_and_the_least_range():
    [made] = plots_in(plot("y", "x", [Series("", [2, 3], [20, 20.5])], [Mark("", "x", 9)], least=2, span=[0]))
    assert (made["x"]["covers"], made["y"]["covers"]) == ([0, 9], [19.25, 21.25])


def test_seconds_stay_apart_late_in_a_long_run():
    days = 314 + np.arange(100) / 86400
    [made] = plots_in(plot("y", "days", [Series("", days, days)]))
    assert 86400 * np.diff(made["series"][0]["x"]) == pytest.approx(1, abs=0.001)


def test_a_missing_value_breaks_the_line_and_nothing_gives_no_plot():
    [made] = plots_in(plot("y", "x", [Series("", range(5), [1, 2, np.nan, 4, np.inf])]))
    assert made["series"][0]["y"] == [1, 2, None, 4, None]
    assert plot("y", "x", [Series("", [1], [np.nan])]) == plot("y", "x", []) == ""


def test_ordered_colours_can_be_told_by_lightness_alone():
    lightness = [np.dot(list(bytes.fromhex(each[1:])), [0.21, 0.72, 0.07]) for each in ramp(20)]
    assert (np.diff(lightness) > 0).all()


def test_thinning_keeps_every_peak_and_gap_in_bounded_memory():
    def blocks():
        for start in range(0, 500_000, 5000):
            at = np.arange(start, start + 5000.0)
            at = at[(at <= 300_000) | (at >= 300_020)]
            volts = 12 + np.sin(at / 50) + 5 * (at == 123_457) - 5 * (at == 123_458)
            yield np.column_stack([at, volts, at, np.where(at % 2, np.nan, 20), np.nan * at])

    tracemalloc.start()
    volts, _, flapping, absent = thinned(blocks(), (0, 500_000), [(300_000, 300_020)], [100] * 4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3e6  # the samples are 20 MB
    assert volts[np.nanargmax(volts[:, 1]), 0] == 123_457 and volts[np.nanargmin(volts[:, 1]), 0] == 123_458
    [gap] = np.flatnonzero(np.isnan(volts[:, 1]))
    assert volts[[0, gap - 1, gap + 1, -1], 0].tolist() == [0, 300_000, 300_020, 499_999]
    assert max(map(len, (volts, flapping, absent))) < 1500
