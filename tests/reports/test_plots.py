"""The figures show the result's own numbers, and take any name as text."""

import dataclasses

import numpy as np
import pytest
from drawn_result import drawn_result

import semis_jax as sj

pytest.importorskip("corner")


def test_the_corner_plot_is_weighted_and_joins_a_seam():
    figure = sj.plot_corner(drawn_result(), ["w[0]", "inner.phase"])
    first, _, _, last = figure.axes
    assert first.get_xlim()[0] > -3  # where the unweighted points go on
    x, height = first.patches[0].get_xy().T
    assert np.average(x, weights=height) == pytest.approx(1, abs=0.1)
    assert np.ptp(last.get_xlim()) < 0.5 and last.get_xlabel() == "inner.phase"


def test_awkward_names_and_a_constant_are_drawn():
    result = drawn_result()
    values = result.positions[:, 0]
    samples = {r"$\nonsense$": values, "constant": 0 * values + 3}
    figure = sj.plot_corner(dataclasses.replace(result, samples=samples, reliable=False))
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert "NOT reliable" in figure.texts[0].get_text()


def spread_result(deviation=2.0):
    """ln(rate) is N(0, deviation²), beside the shared result's w."""
    result = drawn_result()
    samples = {"rate": np.exp(deviation * result.positions[:, 2]), "w": result.samples["w"]}
    return dataclasses.replace(result, samples=samples, periods={})


@pytest.mark.parametrize("deviation", [0.02, 0.5, 2.0, 30.0])
@pytest.mark.parametrize(
    ("parameters", "scale"), [("rate", "log"), (["rate", "w[0]"], ["log", "linear"])]
)
def test_a_log_axis_shows_the_posterior_of_the_logarithm(deviation, parameters, scale):
    figure = sj.plot_corner(spread_result(deviation), parameters, axes_scale=scale)
    x, height = figure.axes[0].patches[0].get_xy().T
    assert figure.axes[0].get_xscale() == "log"
    spread = np.average(np.log(x) ** 2, weights=height) ** 0.5
    assert spread == pytest.approx(deviation, rel=0.05)
    lowest = next(axes for axes in figure.axes if axes.get_xlabel() == "rate")
    low, high = lowest.get_xlim()
    ticks = lowest.get_xticklabels(which="both")
    shown = [tick for tick in ticks if tick.get_text() and low <= tick.get_position()[0] <= high]
    assert 2 <= len(shown) <= 5


@pytest.mark.parametrize(
    "truths", [[0.7], 0.7, np.array([0.7]), {"w[0]": 0.7}, {"w": [0.7, 0.1], "inner": {"phase": 0}}]
)
def test_one_parameter_has_its_truth(truths):
    (axes,) = sj.plot_corner(drawn_result(), "w[0]", truths=truths, truth_color="red").axes
    assert [(line.get_xdata()[0], line.get_color()) for line in axes.lines] == [(0.7, "red")]


def test_labels_stay_with_their_parameters():
    result = drawn_result()
    samples = {"offset": 100 + result.positions[:, 2], "amplitude": result.positions[:, 2]}
    result = dataclasses.replace(result, samples=samples, periods={})
    first, _, below, last = sj.plot_corner(result, labels=list(samples), truths=[100, 0]).axes
    assert (below.get_xlabel(), last.get_xlabel()) == ("offset", "amplitude")
    assert 90 < below.get_xlim()[0] < first.lines[0].get_xdata()[0] == 100
    *_, below, last = sj.plot_corner(result, labels={"offset": "$c$"}).axes
    assert (below.get_xlabel(), last.get_xlabel()) == ("amplitude", "$c$")
    assert last.get_xlim()[0] > 90


def test_truths_may_leave_a_parameter_out():
    assert not sj.plot_corner(drawn_result(), "w[0]", truths=[None]).axes[0].lines
    first, *_, last = sj.plot_corner(drawn_result(), "w", truths={"w[1]": 0.2}).axes
    assert not first.lines and last.lines[0].get_xdata()[0] == 0.2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"axes_scale": "log"}, r"'w\[0\]' can't have a log axis: 1\d"),
        ({"axes_scale": ["log"]}, "axes_scale needs one entry for each"),
        ({"axes_scale": "symlog"}, '"linear" or "log"'),
        ({"truths": [1.0, 2.0]}, "truths needs one entry for each"),
        ({"truths": {"rat": 1.0}}, "no parameter 'rat'"),
        ({"labels": {"rat": "r"}}, "no parameter 'rat'"),
    ],
)
def test_a_corner_option_that_cannot_hold_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        sj.plot_corner(spread_result(), **options)


def test_the_diagnostics_end_on_the_result():
    figure = sj.plot_diagnostics(drawn_result())
    estimates = next(axes for axes in figure.axes if axes.get_ylabel() == "ln Z")
    assert estimates.lines[-1].get_xydata().tolist() == [[4000, -12.5]]
    assert estimates.get_ylim()[0] > -20


def test_the_comparison_has_a_bar_for_each_probability():
    best = drawn_result(10)
    other = dataclasses.replace(best, log_evidence=-12.5 - np.log(3), reliable=False)
    figure = sj.plot_comparison(sj.compare({r"$\oops$": other, "best": best}))
    factors, shares = figure.axes
    assert [bar.get_width() for bar in shares.patches] == pytest.approx([0.75, 0.25])
    assert "NOT reliable" in factors.get_yticklabels()[1].get_text()
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_bad_input_names_its_cause():
    result = drawn_result(10)
    with pytest.raises(ValueError, match="no parameter 'v'"):
        sj.plot_corner(result, "v")
    with pytest.raises(ValueError, match="no samples"):
        sj.plot_diagnostics(dataclasses.replace(result, log_weights=np.zeros(0)))
    with pytest.raises(TypeError, match="compare"):
        sj.plot_comparison({"a": result})
