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
        (lambda: made.grid().plot(col="gamma"), "col must be one of"),
        (lambda: made.grid().plot(col="draw", x="draw"), "must be different axes"),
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


COLUMN = {"figure.figsize": (3.25, 2.4)}  # of a paper


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def three_axes(sizes=5):
    axes = {
        "algorithm": ["ucb", "lucb", "infinite_lucb"],
        "exploration": [0.05, 0.1, 0.2, 0.4, 0.7, 1.0],
        "arms": [f"{100 * 2**i:,} arms" for i in range(sizes)],
    }
    speeds = np.einsum(
        "i,j,k->ijk", [1, 2, 3], np.linspace(0.1, 0.2, 6), 1 / np.arange(1, sizes + 1)
    )
    name = "New Yorker caption contest 641"
    return Sweep(axes, [made.learner(speed, arms_name=name) for speed in speeds.flat])


def test_panels_show_their_own_cells_on_one_scale_with_one_legend():
    sweep = three_axes(2)
    panels = sweep.plot("line", col="arms")
    assert [ax.get_title() for ax in panels] == sweep.axes["arms"]
    for ax, arms in zip(panels, sweep.axes["arms"], strict=True):
        cells = sweep.sel(algorithm="lucb", arms=arms).results
        assert_allclose(drawn(ax)[1].get_ydata(), [x.simple_regret().mean() for x in cells])
        assert ax.get_ylim() == panels[0].get_ylim() and not ax.get_legend()
    (legend,) = panels[0].figure.legends
    assert [text.get_text() for text in legend.get_texts()] == sweep.axes["algorithm"]
    first, second = (ax.images[0] for ax in sweep.plot(col="arms"))
    assert first.norm is second.norm and first.get_array().shape == (3, 6)


def test_panels_go_on_the_users_axes_or_divide_the_users_figure(ax):
    sweep, own = made.grid(), Figure().subplots(1, 2)
    assert list(sweep.plot(col="draw", ax=own)) == list(own)
    assert [len(drawn(panel)) for panel in own] == [3, 3] and own[1].get_legend()
    assert list(sweep.plot(col="draw", ax=ax)) == ax.figure.axes and len(drawn(ax)) == 3
    for wrong in (own[0], own[:1]):
        with pytest.raises(ValueError, match="ax must be 2 Axes"):
            sweep.plot(col="draw", ax=wrong)


def test_too_many_lines_are_divided_so_that_no_colour_repeats():
    panels = three_axes().plot().figure.axes
    assert [len({line.get_color() for line in drawn(ax)}) for ax in panels] == [3] * 5
    assert sum(len(drawn(ax)) for ax in panels) == 15


def marked(ax, gid):
    return {(row, column) for line in drawn(ax, gid) for column, row in line.get_xydata()}


def test_a_heat_map_marks_the_ties_of_best_and_its_colours_allow_for_the_noise(ax):
    rng = np.random.default_rng(0)
    cells = [made.good_arm(rng.integers(low, 9, (40, 1)), np.arange(9)) for low in (0, 5, 5, 5)]
    sweep = Sweep({"a": [0, 1], "b": [0, 1]}, cells)
    best = sweep.best()
    sweep.plot(ax=ax)
    assert marked(ax, "best") == {tuple(best.coords.values())} and len(best.ties) == 2
    assert marked(ax, "ties") == {tuple(tie.values()) for tie in best.ties}
    lowest = min(cell.estimate().low for cell in cells)
    assert ax.images[0].get_clim() == (lowest, cells[0].estimate().high)


def test_a_heat_map_ranks_only_cells_with_the_same_arms(ax):
    axes = {"c": [1, 2], "arms": ["easy", "hard"]}
    Sweep(axes, [made.learner(speed) for speed in (0.9, 0.05, 0.3, 0.1)]).plot(ax=ax)
    assert marked(ax, "best") == {(0, 0), (1, 1)}


def test_plots_follow_the_users_style():
    own = {"axes.prop_cycle": plt.cycler(color="rgb"), "image.cmap": "Blues", "legend.fontsize": 7}
    with plt.rc_context(COLUMN | own | {"axes.titlesize": 9}):
        ax, cells = made.grid().plot("curves"), made.grid().plot().images[0]
    assert [line.get_color() for line in drawn(ax)] == list("rgbrgb")
    assert len({(line.get_color(), line.get_linestyle()) for line in drawn(ax)}) == 6
    assert (ax.figure.get_figwidth(), ax.title.get_fontsize()) == (3.25, 9)
    assert ax.get_legend().get_texts()[0].get_fontsize() == 7
    assert ax.spines["top"].get_visible() and not ax.xaxis.get_gridlines()[0].get_visible()
    assert cells.get_cmap().name == "Blues"  # which is brightest at the least regret


@pytest.mark.parametrize(
    "draw",
    [
        lambda sweep: sweep.plot(),
        lambda sweep: sweep.plot(col="arms")[0],
        lambda sweep: sweep.sel(arms="100 arms").plot(),
        lambda sweep: sweep.sel(arms="100 arms").plot("line", ax=plt.subplots()[1]),
        lambda sweep: sweep.sel(arms="100 arms", algorithm="ucb").plot("time_to_good"),
        lambda sweep: sweep.results[0].plot(ax=plt.subplots()[1]),
    ],
    ids=["lines", "heat maps", "heat map", "own axes", "long legend", "result"],
)
def test_plots_fit_one_column_of_a_paper(draw):
    with plt.rc_context(COLUMN):
        ax = draw(three_axes(2))
    ax.figure.draw_without_rendering()
    page = ax.figure.bbox.padded(1)
    texts = [x for own in ax.figure.axes for x in (own.title, own.xaxis.label, own.yaxis.label)]
    for part in filter(None, [*texts, *ax.figure.texts, *ax.figure.legends, ax.get_legend()]):
        box = part.get_window_extent()
        assert not box.width or (page.contains(*box.p0) and page.contains(*box.p1)), part
    assert ax.figure.get_figwidth() == 3.25 and min(ax.bbox.size / ax.figure.dpi) > 0.5


def test_a_line_can_show_the_mean_of_a_time(ax):
    cells = [made.good_arm([[0] * 9] * 3, [0], stopped_at=[1, 2, last]) for last in (3, 9)]
    Sweep({"delta": [0.1, 0.2]}, cells).plot("line", ax, metric="stopping_time", statistic="mean")
    assert (drawn(ax)[0].get_ydata().tolist(), ax.get_ylabel()) == ([2, 4], "mean pulls to stop")
