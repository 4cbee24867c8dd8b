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
