"""The default method's kernels, geometry, bridge and reservoir, against exact answers."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import semis_jax as sj
from semis_jax.maths import bridge
from semis_jax.maths.free_slice import draw_ellipses, slice_moves
from semis_jax.maths.geometry import Geometry, refit_geometry, unit_geometry
from semis_jax.maths.hamiltonian import hamiltonian_move
from semis_jax.maths.reservoir import empty_reservoir, log_inflation, offer
from semis_jax.maths.tempering import Point, TemperedWall, log_increments, next_wall

CHAINS, POWER = 20_000, 0.25


def log_likelihood(x):
    return jnp.where(x[0] > 0, -6 * jnp.sum((x - 1) ** 2), -jnp.inf)


# Under POWER and a standard normal prior, each coordinate is N(0.75, 0.5²); the first is cut at 0.
MARGINALS = stats.truncnorm(-1.5, np.inf, 0.75, 0.5), stats.norm(0.75, 0.5)


def hamiltonian(model, geometry, points):
    momenta = jax.random.normal(jax.random.key(1), (CHAINS, 2))
    uniforms = np.random.default_rng(2).random(CHAINS).astype(momenta.dtype)
    move = partial(hamiltonian_move, model, POWER, jnp.int32(2), jnp.asarray(True), geometry)
    return jax.vmap(move)(points, momenta, jnp.full(CHAINS, 0.9), uniforms)[0]


def slices(model, geometry, points):
    random = draw_ellipses(jax.random.key(1), CHAINS, 3, 100, 2)
    return jax.vmap(partial(slice_moves, model, POWER, 3, geometry))(points, random)[0]


@pytest.mark.parametrize("kernel", [hamiltonian, slices])
def test_a_kernel_leaves_its_target_invariant_under_a_poor_geometry(kernel, precision):
    model = sj.Model(log_likelihood, sj.Normal(0.0, 1.0, shape=(2,)))
    colour = np.array([[0.7, 0.3], [0.0, 0.3]], precision)
    geometry = Geometry(np.zeros(2, precision), np.linalg.inv(colour), colour)
    random = np.random.default_rng(0)
    start = np.stack([m.rvs(CHAINS, random_state=random) for m in MARGINALS], 1).astype(precision)
    points = Point(start, -6 * np.sum((start - 1) ** 2, axis=1), np.zeros_like(start))
    moved = np.asarray(jax.jit(partial(kernel, model))(geometry, points).position)
    assert np.mean(np.any(moved != start, axis=1)) > 0.5
    for column, marginal in zip(moved.T, MARGINALS, strict=True):
        assert stats.kstest(column, marginal.cdf).pvalue > 1e-3


def test_scores_give_a_normal_targets_geometry_from_few_samples():
    random = np.random.default_rng(0)
    colour = random.normal(size=(30, 30)) * 0.1 + np.eye(30)
    white = random.normal(size=(150, 30))
    arguments = (white @ colour, -white @ np.linalg.inv(colour).T, np.full(150, 1 / 150))

    def condition(use_scores):
        geometry = jax.jit(refit_geometry)(unit_geometry(30), *arguments, use_scores)
        return np.linalg.cond(colour @ geometry.whiten)

    assert condition(True) < 1.2 < 2 < condition(False)


def test_the_next_wall_keeps_the_share_of_effective_samples():
    values = -1e4 * np.random.default_rng(0).chisquare(5, size=(2, 1000))
    prior = TemperedWall(values.max(), 0.0)
    weights = np.exp(log_increments(prior, jax.jit(next_wall)(prior, values, 0.3), values))
    assert np.sum(weights.sum(1) ** 2 / (weights**2).sum(1)) == pytest.approx(600, rel=0.01)


@pytest.mark.parametrize("wrong_guess", [0.0, 1.0])
def test_the_bridge_is_unbiased_with_a_true_error_where_the_proposal_misses_a_tail(wrong_guess):
    """The target is N(0, 1), so ln Z = 0, and the proposal is less than half as wide."""
    repeats = 400
    points = np.random.default_rng(0).normal(size=(repeats, 2, 5, 256))
    points[:, :, 1:] *= 0.4
    ratios = stats.norm.logpdf(points) - stats.norm.logpdf(points, scale=0.4)

    def estimate(ratios, points):
        sums = bridge.add_samples(
            bridge.empty_sums(256, 1), ratios - wrong_guess, points[..., None]
        )
        return bridge.estimate(sums)

    changes, errors = map(np.asarray, jax.jit(jax.vmap(estimate))(ratios, points))
    assert abs(changes.mean() + wrong_guess) < 4 * changes.std() / np.sqrt(repeats)
    assert changes.std() / errors.mean() == pytest.approx(1, abs=4 / np.sqrt(2 * repeats))
    assert np.median(np.log(np.exp(ratios[:, :, 1:]).mean(axis=(1, 2, 3)))) < -0.03


@pytest.mark.parametrize("offered", [3, 5, 6])
def test_an_empty_reservoir_turns_away_only_what_it_has_no_room_for(offered):
    values = jnp.arange(float(offered))
    filled = offer(jax.random.key(0), empty_reservoir(jnp.zeros(()), 5), values, 100 * values)
    held = filled.log_weights > -jnp.inf
    assert sorted(filled.points[held]) == list(values[-5:])
    assert (filled.log_cutoff > -jnp.inf) == (offered > 5)


def test_the_reservoir_keeps_weighted_sums_unbiased():
    values = np.linspace(0, 4, 600).reshape(3, 200)

    def total(key):
        reservoir = empty_reservoir(jnp.zeros(()), 50)
        batches = (jax.random.split(key, 3), values)
        reservoir = jax.lax.scan(lambda r, b: (offer(b[0], r, b[1], b[1]), 0), reservoir, batches)[
            0
        ]
        return jnp.exp(reservoir.log_weights + log_inflation(reservoir)) @ reservoir.points

    totals = np.asarray(jax.jit(jax.vmap(total))(jax.random.split(jax.random.key(0), 2000)))
    assert abs(totals.mean() - np.sum(values * np.exp(values))) < 4 * totals.std() / np.sqrt(2000)
