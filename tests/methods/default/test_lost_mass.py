"""Posteriors with two explanations, of which tempering reaches only the lesser."""

import numpy as np
import pytest
from agreement import assert_right

import semis_jax as sj
from bench.statistical import models
from bench.statistical.generator import generated
from semis_jax.methods.default.scouting import unled
from semis_jax.methods.flags import WARNINGS, Flag


def unscaled_means(count, repeats, size):
    """The prior expects means near 0, so the data are either all noise or far out in it."""
    design = np.repeat(np.eye(count), repeats, axis=0)
    return models.regression(design, np.random.default_rng(0).normal(size, 0.1, len(design)))


def test_a_frugal_run_crosses_to_a_mean_ten_prior_deviations_out():
    case = unscaled_means(1, 14, 10.0)
    result = sj.run(0, case.model(has_gradient=False))
    assert_right(result, case.log_evidence)
    assert result.num_calls < 100_000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "has_gradient", "frugal"), [(10, False, None), (3, False, False), (10, True, None)]
)
def test_each_kind_of_run_crosses_to_unscaled_means(count, has_gradient, frugal):
    case = unscaled_means(count, 6, 6.0)
    result = sj.run(0, case.model(has_gradient), sj.SeMIS(frugal=frugal))
    assert_right(result, case.log_evidence)


@pytest.mark.long
def test_so_does_one_with_no_gradient_in_over_64_dimensions():
    case = unscaled_means(80, 6, 6.0)
    assert_right(sj.run(0, case.model(has_gradient=False)), case.log_evidence)


@pytest.mark.slow
@pytest.mark.parametrize("field", [0.0, 0.005], ids=["symmetric", "nearly"])
def test_every_ordered_phase_beyond_a_first_order_transition_is_counted(field):
    case = models.potts(200, 1.05, field * np.linspace(-1, 1, 8))
    assert_right(sj.run(0, case.model(has_gradient=True)), case.log_evidence)


@pytest.mark.long
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(1007, id="ordered phases far out in the prior"),
        pytest.param(1019, id="an idle component, and data far from its prior"),
        pytest.param(2019, id="a series that may have no noise"),
    ],
)
def test_a_generated_model_with_no_gradient(seed):
    problem = generated(seed)
    assert_right(sj.run(seed, problem.model), problem.log_evidence)


@pytest.mark.slow
def test_copies_far_out_in_the_prior_are_found_with_no_gradient():
    problem = generated(1007)  # the climbs over its phase change reach 3 of 14 phases
    result = sj.run(1007, problem.model, sj.SeMIS(max_calls=100_000))
    assert result.log_evidence > problem.log_evidence - np.log(14 / 6)


def test_climbs_send_an_idle_coordinate_to_a_far_one_only_beyond_the_priors_draws():
    normals = np.random.default_rng(0).normal(size=(64, 3))
    for far, is_sent in (8.0, True), (3.0, False):
        starts = unled(np.array([0.0, 0.0, far]), normals)
        assert (np.sum(abs(starts - far) < 0.2, axis=1) == 2).any() == is_sent


def test_a_budget_that_leaves_no_search_is_not_reliable():
    model = unscaled_means(1, 14, 10.0).model(has_gradient=False)
    result = sj.run(0, model, sj.SeMIS(max_calls=3000))
    assert not result.reliable and WARNINGS[Flag.SHORT_SEARCH] in result.warnings


@pytest.mark.slow
def test_a_selection_of_variables_by_thresholds_with_a_gradient():
    problem = generated(4723)
    assert_right(sj.run(4723, problem.model), problem.log_evidence)


@pytest.mark.slow
def test_change_points_whose_order_is_free_and_two_of_which_may_hold_a_burst():
    levels = np.repeat([0.0, 1.0, 4.0, 1.0, -0.5], [90, 60, 3, 57, 90])
    case = models.change_points(levels + np.random.default_rng(1).normal(size=300), 4, 2.0)
    assert_right(sj.run(0, case.model(has_gradient=True)), case.log_evidence, most_error=0.05)


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("seed", [3055, 3076])
def test_a_series_whose_noise_may_be_nil(seed):
    """A twentieth of Z lies evenly over the decades of noise below the posterior's bulk.

    No proposal follows it all, but the survey sees it, and the error allows for that.
    """
    problem = generated(seed)
    for key in range(3):
        assert_right(sj.run(key, problem.model), problem.log_evidence)
