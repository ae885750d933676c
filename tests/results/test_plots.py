import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from jaxbandit.results import Sweep, style
from tests.support import made_up_results as made

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def ax():
    return Figure().subplots()


def drawn(ax, gid="estimate"):
    return [line for line in ax.lines if line.get_gid() == gid]


def test_a_curve_shows_the_estimate_and_its_band(ax):
    result = made.learner()
    assert result.plot(ax=ax) is ax
    value, low, high = result.estimate(t=result.times)
    assert_allclose(drawn(ax)[0].get_xydata().T, [result.times, value])
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {*low, *high}
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("pulls", "mean simple regret")


@pytest.mark.parametrize(
    ("result", "kind"),
    [
        (made.learner(trials=1), None),
        (made.learner(known=False), None),
        (made.learner(), "stopped"),
        (made.good_arm([[0]], [0.5]), "time_to_good"),
        (made.screen(known=False), None),
        (made.screen(), "fdr"),
        (made.screen(trials=1), "time_to_discover"),
        (made.discovery([[0]], [0.0], 1), "tpr"),
        (made.discovery([[0]], [0.0], 1), "time_to_discover"),
    ],
)
def test_edge_cases_draw_with_labels(result, kind, ax):
    result.plot(kind, ax).figure.draw_without_rendering()
    assert ax.get_xlabel() and ax.get_ylabel() and len(drawn(ax)) == 1


def test_censored_medians_are_marked_at_the_horizon(ax):
    made.discovery([[5, 0]] * 9, [1.0, 1.0], 50).plot("time_to_discover", ax)
    assert_allclose(drawn(ax)[0].get_ydata(), [5, np.nan])
    assert drawn(ax, "censored")[0].get_xydata().tolist() == [[2, 50]]
    assert "censored" in ax.get_legend().get_texts()[-1].get_text()


@pytest.mark.parametrize("options", [{"kind": "curves"}, {"kind": "line", "epsilon": 0.5}])
def test_a_flickering_median_is_marked_at_its_lower_bound(options, ax):
    sweep = Sweep({"delta": [0.1]}, [made.flickering(range(61, 70))])
    sweep.plot(ax=ax, metric="time_to_good", **options)
    assert np.isnan(drawn(ax)[0].get_ydata()).all()
    assert set(drawn(ax, "censored")[0].get_ydata()) == {65}


def test_a_lower_estimate_is_brighter_when_minimising(ax):
    cells = [made.minimiser([[arm]], None) for arm in range(4)]
    Sweep({"a": [1, 2], "b": [1, 2]}, cells).plot(ax=ax, metric="estimated_mean")
    assert ax.images[0].get_cmap().name == "viridis_r"


def test_overlaid_curves_differ_in_colour_and_dash(ax):
    made.grid().sel(draw="nested").plot(ax=ax)
    made.learner().plot(ax=ax)
    assert len({line.get_color() for line in drawn(ax)}) == 4
    assert len({line.get_linestyle() for line in drawn(ax)}) == 4
    assert len({str(style.line(i)) for i in range(35)}) == 35


def test_lines_run_along_the_chosen_axis(ax):
    sweep = made.grid()
    sweep.plot("line", ax, x="delta", t=20)
    expected = [result.simple_regret(20).mean() for result in sweep.sel(draw="nested").results]
    assert drawn(ax)[1].get_label() == "draw=nested"
    assert_allclose(drawn(ax)[1].get_xydata().T, [sweep.axes["delta"], expected])


def test_two_axes_give_a_heat_map(ax):
    sweep = made.grid(made.screen)
    sweep.plot(ax=ax)
    expected = np.reshape([result.true_discoveries().mean() for result in sweep.results], (3, 2))
    assert_allclose(ax.images[0].get_array(), expected)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("draw", "delta")


def test_a_heat_map_bounds_censored_cells(ax):
    made.grid(made.screen).plot(ax=ax, metric="time_to_discover", k=21)
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.texts] == [">1,000"] * 6


@pytest.mark.parametrize("kind", ["curves", "line", "heatmap"])
def test_names_are_not_read_as_mathtext(kind, ax):
    name = r"_$\nonsense{$"
    axes = {"algorithm": [name, "b"], name: [name, None]}
    Sweep(axes, [made.learner(arms_name=name)] * 4).plot(kind, ax).figure.draw_without_rendering()
    assert r"\$" in ax.get_title()
    assert kind == "heatmap" or len(ax.get_legend().get_texts()) == len(drawn(ax))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: made.learner().plot("fdr"), "must be one of 'simple_regret'"),
        (lambda: made.learner().plot("stopping_time"), "no curve"),
        (lambda: made.learner(known=False).plot("simple_regret"), "needs the true means"),
        (lambda: made.grid().sel(draw="nested").plot("heatmap"), "a heat map needs"),
        (lambda: made.grid().plot("curves", t=3), "apply to kind='line'"),
        (lambda: made.grid().plot("pie"), "kind must be one of"),
    ],
)
def test_a_bad_request_leaves_no_figure_open(call, message):
    before = plt.get_fignums()
    with pytest.raises(ValueError, match=message):
        call()
    assert plt.get_fignums() == before


@pytest.mark.parametrize("own_figure", [True, False])
def test_a_heat_map_of_fifty_rows_has_no_names_that_overlap(own_figure, ax):
    axes = {"algorithm": ["a", "b"], "arms": [f"contest {i}" for i in range(50)]}
    ax = Sweep(axes, [made.learner()] * 100).plot(ax=None if own_figure else ax)
    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert len(boxes) == 50 if own_figure else 10 <= len(boxes) < 50
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    plt.close("all")


@pytest.mark.parametrize("limits", [(1_700, 2_800), (9.3, 10.7), (3, 200), (0, 10**6)])
def test_a_logarithmic_axis_has_plain_numbers_however_narrow(limits):
    ax = style.axes()
    ax.set_yscale("symlog", linthresh=1)
    ax.set_ylim(limits)
    style.plain_log_ticks(ax.yaxis)
    ax.figure.canvas.draw()
    ticks = [*ax.get_yticklabels(), *ax.get_yticklabels(minor=True)]
    shown = [x.get_text() for x in ticks if limits[0] <= x.get_position()[1] <= limits[1]]
    assert any(shown) and all(x.replace(",", "").isdigit() for x in filter(None, shown))
