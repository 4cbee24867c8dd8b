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


# A parameter's name, its shape, and its name in ArviZ.
AWKWARD = {
    "scoped": [("site/mean", (), "site.mean"), ("a/b/w", (2,), "a.b.w")],
    "alike once renamed": [
        ("a.b/c", (), "a.b.c_"),
        ("a.b.c", (), "a.b.c"),
        ("a/b/c", (), "a.b.c__"),
    ],
    "an axis": [("w", (2,), "w"), ("w_dim_0", (), "w_dim_0")],
    "axes in turn": [
        ("w", (2, 3), "w"),
        ("w_dim_1", (3,), "w_dim_1"),
        ("w_dim_1_", (), "w_dim_1_"),
    ],
    "an axis once renamed": [("a/w", (2,), "a.w"), ("a.w_dim_0", (), "a.w_dim_0")],
    "no name": [("", (), "_"), (".", (), "_."), ("/", (), "_._")],
    "others' names": [
        (name, (2,), name) for name in ("log_marginal_likelihood", "posterior", "σ 1")
    ],
}


def exported(case):
    """Each parameter is constant, at its place in the list."""
    result = drawn_result(10)
    samples = {
        name: np.full((10, *shape), float(place))
        for place, (name, shape, _) in enumerate(AWKWARD[case])
    }
    return dataclasses.replace(result, samples=samples, periods={}).to_arviz()


def assert_all_there(data, case):
    assert len(data["posterior"].data_vars) == len(AWKWARD[case])
    for place, (name, shape, stored) in enumerate(AWKWARD[case]):
        variable = data["posterior"].data_vars[stored]
        assert variable.shape[2:] == shape and (variable == place).all()
        assert variable.attrs.get("original_name", stored) == name


@pytest.mark.parametrize("case", AWKWARD)
def test_no_parameter_is_lost_to_its_name(case):
    assert_all_there(exported(case), case)


@pytest.mark.parametrize("case", AWKWARD)
def test_any_name_can_be_saved(case, tmp_path):
    pytest.importorskip("h5netcdf")
    exported(case).to_netcdf(str(tmp_path / "run.nc"))
    assert_all_there(arviz.from_netcdf(str(tmp_path / "run.nc")), case)
