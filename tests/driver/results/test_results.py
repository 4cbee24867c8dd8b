"""What a result offers: draws, a summary and a table."""

import dataclasses

import numpy as np
import pytest
from driver_support import PriorSampling, make_model, make_result

import semis_jax as sj


def test_draws_follow_the_weights_in_random_order():
    weights = np.array([0.5, 0.0, 0.3, 0.2])
    with np.errstate(divide="ignore"):
        result = make_result({"a": np.arange(4), "b": np.arange(8).reshape(4, 2)}, np.log(weights))
    draws = result.posterior(0, 1000)
    np.testing.assert_allclose(np.bincount(draws["a"]), 1000 * weights, atol=1)
    np.testing.assert_array_equal(draws["b"][:, 0], 2 * draws["a"])
    assert set(draws["a"][:100]) == {0, 2, 3}
    np.testing.assert_array_equal(draws["a"], result.posterior(0, 1000)["a"])
    assert not np.array_equal(draws["a"], result.posterior(1, 1000)["a"])


@pytest.mark.parametrize("count", [0, -1, 2.5, 10**12])
def test_a_bad_number_of_draws_is_named(count):
    with pytest.raises(ValueError, match="n must be"):
        make_result(np.zeros(3)).posterior(0, count)


def test_the_model_gives_more_distinct_draws_than_the_run_holds():
    result = sj.run(0, make_model(), PriorSampling())
    draws = result.posterior(1, 3000, model=make_model())["mean"]
    assert len(np.unique(draws[:, 0])) == 3000 > len(result.log_weights)
    variance = 1 / (1 + 0.7**-2)
    error = np.sqrt(variance / result.ess)
    np.testing.assert_allclose(draws.mean(0), np.array([0.5, -1]) * variance / 0.49, atol=4 * error)
    np.testing.assert_allclose(draws.std(0), np.sqrt(variance), atol=4 * error)
    with pytest.raises(ValueError, match="Pass the model that this result came from"):
        result.posterior(1, 3000, model=make_model(noise=0.3))


def test_the_summary_has_the_verdict_and_weighted_statistics():
    result = make_result({"w": np.array([[0.0, 5.0], [10.0, 5.0]])}, np.log([0.8, 0.2]))
    rows = {line.split()[0]: line.split()[1:] for line in result.summary().splitlines() if line}
    assert rows["ln"] == ["Z", "-3.00", "±", "0.10"] and rows["verdict"] == ["reliable"]
    assert list(map(float, rows["w[0]"])) == [2, 4, 0, 0, 10]
    assert list(map(float, rows["w[1]"])) == [5, 0, 5, 5, 5]
    doubted = dataclasses.replace(result, reliable=False, warnings=("Raise max_calls.",))
    assert "NOT reliable" in doubted.summary() and "Raise max_calls." in doubted.summary()


def test_the_summary_resolves_a_narrow_peak_and_cuts_a_long_table():
    assert "1000.000001" in make_result(1000 + 1e-6 * np.array([0.9, 1.1])).summary()
    assert "870 more" in make_result(np.zeros((2, 900))).summary()


def test_the_summary_keeps_a_peak_across_the_seam_whole():
    periods = {"x": (np.array(0.0), np.array(360.0))}
    row = make_result(np.array([359.0, 3.0]), periods=periods).summary().splitlines()[-1]
    assert row.split()[:3] == ["x", "1.00", "2.00"]


def test_names_stay_text_in_a_notebook_and_a_terminal():
    result = make_result({"<script>x</script>\x1b[2J\n": np.zeros(2)}, warnings=("<b>",))
    assert "&lt;script&gt;" in result._repr_html_() and "<script" not in result._repr_html_()
    assert "<b>" not in result._repr_html_()
    assert "\x1b" not in result.summary() and r"\x1b[2J\n" in result.summary()
