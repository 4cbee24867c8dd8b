"""Likelihoods and priors that hang or fool evidence samplers, for every method."""

import dataclasses
import math
import re

import hard_cases as hard
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import semis_jax as sj
from semis_jax.methods.calls import evaluate_lanes
from semis_jax.modelling.staging import stage

# The limit is for a hang, and leaves room for compiling on a busy machine.
pytestmark = pytest.mark.timeout(600)
every_method = pytest.mark.parametrize("method", hard.EVERY_METHOD)


def assert_right(result, exact, method):
    miss = abs(result.log_evidence - exact)
    assert miss <= 4 * result.log_evidence_error
    assert miss <= 0.1 if method == "default" else result.log_evidence_error < 1


def assert_case(method, case):
    result = hard.run(method, hard.case_model(case))
    assert_right(result, hard.CASES[case].log_evidence, method)
    assert result.reliable, result.warnings


@pytest.mark.parametrize("case", hard.CASES)
@every_method
def test_the_evidence_is_right(method, case):
    assert_case(method, case)


@pytest.mark.slow
@pytest.mark.parametrize("case", hard.CASES)
@every_method
def test_the_evidence_is_right_in_float32(method, case):
    with jax.enable_x64(False):
        assert_case(method, case)


@pytest.mark.slow
@pytest.mark.parametrize("case", hard.SCALAR_CASES)
@every_method
def test_one_scalar_with_a_hard_prior(method, case):
    model, exact = hard.scalar_problem(case)
    result = hard.run(method, model)
    assert_right(result, exact, method)
    assert result.reliable, result.warnings
    assert result.samples.ndim == 1


@pytest.mark.parametrize("offset", [1e9, -1e9])
@every_method
def test_an_offset_leaves_the_posterior_and_the_error(method, offset):
    plain, shifted = (hard.run(method, hard.model_of(hard.peak, x)) for x in (0.0, offset))
    assert_right(shifted, hard.PEAK + offset, method)
    assert shifted.reliable
    assert shifted.log_evidence_error == pytest.approx(plain.log_evidence_error, rel=0.25)
    mean = np.exp(shifted.log_weights) @ shifted.samples["y"]
    assert abs(mean - 0.4) < 4 * 0.03 / math.sqrt(shifted.ess)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function, number", [(hard.peak, 1e9), (hard.peak, -1e9), (hard.narrow, 0.7)]
)
@every_method
def test_what_float32_cannot_hold_is_a_warning_that_names_the_switch(method, function, number):
    with jax.enable_x64(False):
        result = hard.run(method, hard.model_of(function, number))
    assert not result.reliable
    assert any("jax_enable_x64" in warning for warning in result.warnings)


@every_method
def test_no_support_is_an_error_that_counts_the_points(method):
    starved = dataclasses.replace(hard.METHODS[method], max_calls=1_000_000)
    with pytest.raises(ValueError, match=r"All ([\d,]+) points tried .* -inf") as caught:
        sj.run(0, hard.model_of(hard.constant, -np.inf), starved, progress=False)
    tried = int(re.search(r"[\d,]+", str(caught.value))[0].replace(",", ""))
    assert 100_000 <= tried <= 1_000_000


@pytest.mark.parametrize("value, word", [(np.nan, "NaN"), (np.inf, r"\+inf")])
@every_method
def test_an_invalid_value_is_an_error_that_shows_the_point(method, value, word):
    with pytest.raises(ValueError, match=rf"was {word} at .*x ?= ?.*y ?= ?0\.9"):
        hard.run(method, hard.model_of(hard.spoiled, value))


@pytest.mark.slow
@every_method
def test_with_no_gradient_and_nan_taken_as_zero(method):
    result = hard.run(method, hard.host_model(spoil=0.5))
    kept = stats.norm.cdf(0.5, loc=0.5 / 1.01, scale=0.1 / math.sqrt(1.01))
    assert_right(result, hard.PEAK + math.log(kept), method)
    assert result.reliable and result.num_nans > 0
    assert any(
        f"NaN in {result.num_nans:,}" in w or f"NaN in {result.num_nans}" in w
        for w in result.warnings
    )


@pytest.mark.slow
@every_method
def test_a_noisy_likelihood_gives_a_bounded_unreliable_run(method):
    result = hard.run(method, hard.host_model(noise=5.0))
    assert not result.reliable
    assert any("deterministic" in warning for warning in result.warnings)
    assert result.num_calls <= hard.METHODS[method].max_calls


@every_method
def test_a_seed_and_an_old_key_are_the_new_key(method):
    keys = (7, jax.random.PRNGKey(7), jax.random.key(7))
    assert len({hard.run(method, hard.case_model("peak"), key).log_evidence for key in keys}) == 1


def test_a_sum_that_one_release_of_xla_fuses_wrongly_is_right(precision):
    def log_likelihood(x):
        return -jnp.sum((jnp.eye(3) @ x) ** 2)

    model, count = stage(sj.Model(log_likelihood, sj.Normal(shape=3))), 32_769
    positions = np.random.default_rng(0).normal(size=(count, 3))
    values = evaluate_lanes(None, model, positions, np.ones(count, bool))[0]
    np.testing.assert_allclose(values, -np.sum(positions**2, axis=1), rtol=1e-5)
