"""The next power, the bridge's sums and the reservoir, against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from semis_jax.maths.estimators import bridge_sums
from semis_jax.maths.estimators.reservoir import empty_reservoir, log_inflation, offer
from semis_jax.maths.estimators.tempering import Temperature, log_increments, next_temperature


def test_the_next_temperature_keeps_the_share_of_effective_samples():
    values = -1e4 * np.random.default_rng(0).chisquare(5, size=(2, 1000))
    prior = Temperature(values.max(), 0.0)
    weights = np.exp(log_increments(prior, next_temperature(prior, values, 0.3), values))
    assert np.sum(weights.sum(1) ** 2 / (weights**2).sum(1)) == pytest.approx(600, rel=0.01)


@pytest.mark.parametrize("wrong_guess", [0.0, 1.0])
def test_the_bridge_is_unbiased_with_a_true_error_where_the_proposal_misses_a_tail(wrong_guess):
    """The target is N(0, 1), so ln Z = 0, and the proposal is less than half as wide."""
    repeats = 400
    points = np.random.default_rng(0).normal(size=(repeats, 2, 5, 256))
    points[:, :, 1:] *= 0.4
    ratios = stats.norm.logpdf(points) - stats.norm.logpdf(points, scale=0.4)

    def estimate(ratios, points):
        sums = bridge_sums.add_samples(
            bridge_sums.empty_sums(jnp.zeros((256, 1))), ratios - wrong_guess, points[..., None]
        )
        return bridge_sums.estimate(sums)

    changes, errors = map(np.asarray, jax.jit(jax.vmap(estimate))(ratios, points))
    assert abs(changes.mean() + wrong_guess) < 4 * changes.std() / np.sqrt(repeats)
    assert changes.std() / errors.mean() == pytest.approx(1, abs=4 / np.sqrt(2 * repeats))
    assert np.median(np.log(np.exp(ratios[:, :, 1:]).mean(axis=(1, 2, 3)))) < -0.03


@pytest.mark.parametrize("offered", [3, 5, 6])
def test_an_empty_reservoir_turns_away_only_what_it_has_no_room_for(offered):
    values = jnp.arange(float(offered))
    filled = offer(
        jax.random.exponential(jax.random.key(0), (offered,)),
        empty_reservoir(jnp.zeros(()), 5),
        values,
        100 * values,
    )
    held = filled.log_weights > -jnp.inf
    assert sorted(filled.points[held]) == list(values[-5:])
    assert (filled.log_cutoff > -jnp.inf) == (offered > 5)


def test_the_reservoir_keeps_weighted_sums_unbiased():
    values = np.linspace(0, 4, 600).reshape(3, 200)

    def total(key):
        reservoir = empty_reservoir(jnp.zeros(()), 50)
        batches = (jax.random.split(key, 3), values)
        reservoir = jax.lax.scan(
            lambda r, b: (offer(jax.random.exponential(b[0], (200,)), r, b[1], b[1]), 0),
            reservoir,
            batches,
        )[0]
        return jnp.exp(reservoir.log_weights + log_inflation(reservoir)) @ reservoir.points

    totals = np.asarray(jax.jit(jax.vmap(total))(jax.random.split(jax.random.key(0), 2000)))
    assert abs(totals.mean() - np.sum(values * np.exp(values))) < 4 * totals.std() / np.sqrt(2000)


@pytest.mark.parametrize("count", [3, 40])
def test_numpy_and_jax_keep_the_same_points_in_the_same_places(count):
    batches = np.random.default_rng(0).exponential(size=(4, 2, count))
    batches[0, 1, ::2] = -np.inf
    stores = [empty_reservoir(np.zeros(()), 10)] * 2
    for exponentials, log_weights in batches:
        with np.errstate(invalid="ignore"):
            stores = [
                function(exponentials, store, exponentials, log_weights)
                for function, store in zip((offer, jax.jit(offer)), stores, strict=True)
            ]
        jax.tree.map(np.testing.assert_array_equal, *stores)
