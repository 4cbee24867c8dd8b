"""`compare`."""

import numpy as np
import pytest
from driver_support import make_result

import semis_jax as sj


def result(value, **fields):
    return make_result(np.zeros(2), log_evidence=value, **fields)


PAIR = {"weak": result(-5000.0), "strong": result(-5000 + np.log(3))}


def test_models_are_ranked_with_factors_and_probabilities():
    comparison = sj.compare(PAIR)
    assert list(comparison) == ["strong", "weak"] and comparison.best == "strong"
    assert comparison["weak"].log_bayes_factor == pytest.approx(-np.log(3))
    assert comparison["weak"].log_bayes_factor_error == pytest.approx(0.1 * np.sqrt(2))
    assert [row.probability for row in comparison.values()] == pytest.approx([0.75, 0.25])
    assert comparison.reliable and "-1.10 ± 0.14" in str(comparison)


def test_prior_probabilities_change_the_probabilities_alone():
    comparison = sj.compare(PAIR, prior_probabilities={"weak": 9, "strong": 1})
    assert comparison.best == "weak" and comparison["weak"].probability == pytest.approx(0.75)
    assert comparison["weak"].log_bayes_factor == pytest.approx(-np.log(3))


def test_an_unreliable_result_is_named_and_names_stay_text():
    comparison = sj.compare({"<i>": result(0.0, reliable=False), "b": result(-1.0)})
    assert not comparison.reliable and "<i> is NOT reliable" in comparison.summary()
    assert "<i>" not in comparison._repr_html_() and "&lt;i&gt;" in comparison._repr_html_()


@pytest.mark.parametrize(
    ("results", "priors", "cause"),
    [
        ({}, None, "dict of results"),
        (list(PAIR.values()), None, "dict of results"),
        ({"a": 1.0}, None, "'a' is a float"),
        ({"a": result(np.nan)}, None, "'a' has no evidence"),
        (PAIR, {"weak": 1}, "positive number for each"),
        (PAIR, {"weak": 1, "strong": -1}, "positive number for each"),
    ],
)
def test_bad_input_is_named(results, priors, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        sj.compare(results, prior_probabilities=priors)
