import re
import tracemalloc

import numpy as np
import pytest

from orchestrator.results.report.axes import fitted, logarithmic
from orchestrator.results.report.markup import MOST_ROWS, table, tag
from orchestrator.results.report.plot import GRID, Series, plot, ramp
from orchestrator.results.report.timeline import thinned


def test_strings_are_text_in_content_and_attributes():
    made = tag("p.a.b", "<b>&", [tag("i", "x"), None], title='"><', id=None)
    assert made == '<p title="&quot;&gt;&lt;" class="a b">&lt;b&gt;&amp;<i>x</i></p>'


def test_a_long_table_keeps_its_ends_and_says_what_it_left_out():
    made = table(["n", "unused"], [[f"row {n}.", ""] for n in range(MOST_ROWS + 1500)])
    assert "row 0." in made and f"row {MOST_ROWS + 1499}." in made and "1,500 more" in made
    assert "unused" not in made


def test_a_point_lies_where_its_ticks_say():
    made = plot("y", "x", [Series("", [0.01, 1, 100], [0, 20, 50], style="dots")], scale="log-x")
    x, y = map(int, re.findall(r"M(\d+) (\d+)", made)[1])
    assert float(re.search(r'<text x="([\d.]+)%"[^>]*>1<', made)[1]) == pytest.approx(
        100 * x / GRID, abs=0.03
    )
    assert float(re.search(r'<text x="-6" y="([\d.]+)%"[^>]*>20<', made)[1]) == pytest.approx(
        100 * y / GRID, abs=0.03
    )
    assert y > GRID / 2  # 20 of 50 is in the lower half


@pytest.mark.parametrize("axis", [fitted, logarithmic])
def test_any_values_fit_their_axis_under_a_few_distinct_ticks(axis):
    random = np.random.default_rng(1)
    awkward = [[0.0], [12.8], [-3.0, -3.0], [12.8, 12.8 + 1e-12], [1e-14, 1e14], [0.0, 9.91e37]]
    drawn = [random.choice([0, 1, -50]) + 10.0 ** random.uniform(-7, 7, 3) for _ in range(300)]
    for values in map(np.array, awkward + drawn):
        made = axis(values)
        assert ((made.share(values) >= 0) & (made.share(values) <= 1)).all()
        assert 2 <= len(set(made.ticks.values())) == len(made.ticks) <= 8


def test_a_missing_value_breaks_the_line_and_nothing_gives_no_plot():
    made = plot("y", "x", [Series("", range(5), [1, 2, np.nan, 4, np.inf])])
    assert re.findall("[ML]", re.search(r' d="([^"]*)"', made)[1]) == ["M", "L", "M"]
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
    volts, _, flapping, absent = thinned(blocks(), (0, 500_000), [(300_000, 300_020)], 100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3e6  # the samples are 20 MB
    assert volts[np.nanargmax(volts[:, 1]), 0] == 123_457 and volts[np.nanargmin(volts[:, 1]), 0] == 123_458
    [gap] = np.flatnonzero(np.isnan(volts[:, 1]))
    assert volts[[0, gap - 1, gap + 1, -1], 0].tolist() == [0, 300_000, 300_020, 499_999]
    assert max(map(len, (volts, flapping, absent))) < 1500
