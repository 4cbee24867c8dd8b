"""`Result.to_arviz`, on whichever ArviZ is installed."""

import dataclasses

import numpy as np
import pytest
from drawn_result import drawn_result

arviz = pytest.importorskip("arviz")


def test_names_shapes_and_the_evidence_arrive():
    data = drawn_result().to_arviz()
    assert data["posterior"]["w"].shape == (4, 500, 2)
    assert data["posterior"].attrs["log_evidence"] == data.attrs["log_evidence"] == -12.5
    table = arviz.summary(data, round_to="none")
    assert set(table.index) == {"w[0]", "w[1]", "inner.phase"}
    # The weights move w[0] from 0 to 1, and the phase's peak lies across its seam.
    assert abs(table.loc["w[0]", "mean"] - 1) < 4 / 2000**0.5
    assert table.loc["inner.phase", "sd"] < 0.06


def test_arviz_plots_it():
    pytest.importorskip("matplotlib").use("agg")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    arviz.plot_forest(drawn_result().to_arviz(), var_names=["w"])
    assert any(axes.has_data() for axes in pyplot.gcf().axes)
    pyplot.close("all")


def test_a_name_that_arviz_would_drop_is_refused():
    result = drawn_result()
    renamed = dataclasses.replace(result, samples={"draw": np.zeros(len(result.log_weights))})
    with pytest.raises(ValueError, match="draw"):
        renamed.to_arviz()
