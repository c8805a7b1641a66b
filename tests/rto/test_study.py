"""The study of Marchetti (2017), section 4, and its constants."""

import numpy as np
import pytest
from matplotlib import pyplot

from pymamodels import InputError, load_study
from pymamodels.flowsheets import cstr
from pymamodels.flowsheets import williams_otto_rto as reactor
from pymamodels.rto import curvature_bounds, plot_iterates

STUDY = load_study("williams-otto-rto")


def violations(frame):
    return ((frame["X_A"] > 0.12) | (frame["X_G"] > 0.08)).sum()


@pytest.fixture(scope="module")
def run():
    return STUDY.run(steps=104)


def test_the_rows_are_the_iterations_and_the_prices_change_after_100(run):
    frame = run.frame
    assert frame["time"].tolist() == list(range(104))
    assert "probing" not in set(frame["status"])
    optima = frame[["F_B_optimal", "T_optimal", "profit_optimal"]].to_numpy()
    assert optima[99] == pytest.approx([5.627, 88.70, 194.58], rel=1e-4)
    assert optima[100] == pytest.approx([4.389, 80.50, 75.81], rel=1e-4)


def test_the_robust_scheme_stays_feasible_and_earns(run):
    assert violations(run.frame) == 0
    assert run.frame["profit"][50:100].mean() >= 185


def test_the_picture_shows_iterates_limits_and_back_offs_for_each_set_of_prices(run):
    figure = plot_iterates(reactor.plant(), [run])
    titles = [axes.get_title() for axes in figure.axes]
    assert titles == ["dual-robust, iterations 0 to 99", "dual-robust, iterations 100 to 103"]
    lines = {line.get_label(): line.get_xydata() for line in figure.axes[0].get_lines()}
    assert lines["iterates"] == pytest.approx(run.frame[["F_B", "T"]].to_numpy()[:100])
    assert {"X_A ≤ 0.12", "back-off on X_G", "plant optimum"} <= set(lines)
    pyplot.close(figure)
    with pytest.raises(InputError, match="exactly two inputs"):
        plot_iterates(cstr.plant(), [run])


def test_the_picture_says_when_its_contours_are_of_another_plant():
    changed = STUDY.run(steps=3, settings={"plant.k_10": 2e6})
    figure = plot_iterates(reactor.plant(), [changed])
    assert "other parameters" in figure.axes[0].get_title()
    pyplot.close(figure)


def test_the_plants_equations_give_the_true_constants():
    found = curvature_bounds(reactor.model(), plant=reactor.plant())
    assert found.curvature == pytest.approx({"X_A": 0.1551, "X_G": 0.2202}, rel=0.002)
    assert found.mismatch_curvature == pytest.approx({"X_A": 0.00878, "X_G": 0.1566}, rel=0.002)


def test_the_constants_grow_with_the_ranges_of_the_parameters():
    def search(spread, **settings):
        ranges = {"k_20": (4.31e13 / spread, 4.31e13 * spread)}
        return curvature_bounds(reactor.model(), ranges, samples=16, **settings)

    exact, narrow, wide = search(1.0), search(1.2), search(2.0)
    assert exact.mismatch_curvature == pytest.approx({"X_A": 0, "X_G": 0}, abs=1e-6)
    assert 0.01 < narrow.mismatch_curvature["X_G"] < wide.mismatch_curvature["X_G"] / 2
    assert exact.curvature["X_G"] < wide.curvature["X_G"]
    assert search(1.2, safety_factor=1.5).cost_curvature == 1.5 * narrow.cost_curvature


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "none were given"),
        ({"parameters": {"k_2": (1, 2)}}, "Did you mean 'k_20'"),
        ({"parameters": {"k_20": (2, 1)}}, "lowest, highest"),
        ({"parameters": {"k_20": 2}}, "lowest, highest"),
        ({"plant": cstr.plant()}, "'F_B' is unknown"),
    ],
)
def test_a_bad_search_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        curvature_bounds(reactor.model(), **settings)


@pytest.mark.slow
def test_the_robust_scheme_never_breaks_a_limit():
    frames = [STUDY.run("dual-robust", seed=seed).frame for seed in range(20)]
    assert not any(map(violations, frames))
    assert min(frame["profit"][50:100].mean() for frame in frames) >= 185
    # Rounding errors send a run along other iterates, which moves its profit here by about 1.
    late = [frame["profit"][250:].mean() for frame in frames]
    assert np.mean(late) >= 64 and min(late) >= 61


@pytest.mark.slow
def test_the_other_schemes_do_and_earn_more():
    counts = {}
    for scheme in ("dual", "dual-bounded"):
        frames = [STUDY.run(scheme, seed=seed).frame for seed in range(3)]
        counts[scheme] = np.array([violations(frame) for frame in frames])
        assert min(frame["profit"][250:].mean() for frame in frames) > 69
    assert counts["dual-bounded"].min() > 0
    assert counts["dual"].sum() > counts["dual-bounded"].sum()
