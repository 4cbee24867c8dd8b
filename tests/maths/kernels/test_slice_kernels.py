"""Each kernel leaves a known target invariant, and counts what it costs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import semis_jax as sj
from semis_jax.maths.estimators.walls import Wall
from semis_jax.maths.kernels.conditional import conditional_chains
from semis_jax.maths.kernels.elliptical import MOST_SHRINKS, slice_chains
from semis_jax.maths.kernels.quick import hashed_uniform, rotate
from semis_jax.modelling.evaluation import empty_tally

COUNT, LENGTH = 4000, 6
# Threshold and power: the paper's wall, a hard one, a tempered one, and the posterior.
WALLS = [(-1.0, 1.0), (-2.0, np.inf), (-0.5, 0.3), (np.inf, 1.0)]


def log_likelihood(x):
    return -0.5 * ((x[0] - 0.8) / 0.1) ** 2


def target(threshold, power):
    """The first parameter's distribution function, on a grid. The second stays uniform."""
    grid = np.linspace(0, 1, 20001)
    values = log_likelihood([grid])
    below = np.minimum(values - min(threshold, 0.0), -1e-300)
    density = np.where(values < threshold, np.exp(power * below), 1.0)
    mass = integrate.cumulative_trapezoid(density, initial=0)
    return grid, mass / mass[-1]


@functools.partial(jax.jit, static_argnums=0)
def move(kernel, wall, positions, values, max_calls):
    # A uniform prior, so that a Jacobian in the slice would show.
    model = sj.Model(log_likelihood, sj.Uniform(0.0, 1.0, shape=2))
    key, tally, options = (
        jax.random.key(3),
        empty_tally(2),
        {"length": LENGTH, "max_calls": max_calls},
    )
    if kernel == "conditional":
        spread = jnp.full((), 0.6, float)
        given = (wall.threshold, positions, values, tally, spread)
        return conditional_chains(key, model, *given, **options)[0]
    return slice_chains(key, model, wall, positions, values, tally, kernel=kernel, **options)


def from_target(kernel, threshold, power, max_calls=10**9, boost=0.0):
    grid, mass = target(threshold, power)
    seeds = np.random.default_rng(0).uniform(0.001 / COUNT, 1, size=(COUNT, 2))
    seeds[:, 0] = np.interp(seeds[:, 0], mass, grid)
    values = np.maximum(log_likelihood(seeds.T), threshold if power == np.inf else -np.inf)
    wall = Wall(np.float64(threshold), np.float64(power))
    return seeds, move(kernel, wall, stats.norm.ppf(seeds), values + boost, max_calls)


@pytest.mark.parametrize(
    "kernel, wall",
    [(kernel, wall) for kernel in ("coordinate", "single") for wall in WALLS]
    + [("conditional", WALLS[0])],
)
def test_the_target_is_invariant(kernel, wall, precision):
    seeds, chains = from_target(kernel, *wall)
    assert chains.positions.dtype == precision and not chains.starved and chains.unclosed == 0
    ends = stats.norm.cdf(np.asarray(chains.positions[:, -1], float))
    uniform = [np.interp(ends[:, 0], *target(*wall)), ends[:, 1]]
    # 36 tests in all, at a family-wise level of 1%.
    assert min(stats.kstest(column, "uniform").pvalue for column in uniform) > 0.01 / 36
    assert np.corrcoef(seeds[:, 0], ends[:, 0])[0, 1] < 0.5
    np.testing.assert_allclose(chains.log_likelihoods[:, -1], log_likelihood(ends.T), atol=1e-4)


def test_padding_fills_every_turn_of_the_lockstep():
    tally = from_target("coordinate", -1.0, 1.0)[1].tally
    assert tally.calls > COUNT * LENGTH and tally.padding > 0
    assert (tally.calls + tally.padding) % COUNT == 0


def test_a_slice_that_cannot_close_is_bounded_and_leaves_the_chain_in_place():
    seeds, chains = from_target("coordinate", np.inf, 1.0, boost=1000.0)
    assert chains.unclosed == COUNT * LENGTH and not chains.starved
    assert chains.tally.calls == COUNT * LENGTH * MOST_SHRINKS
    np.testing.assert_array_equal(chains.positions[:, -1], stats.norm.ppf(seeds))


@pytest.mark.parametrize("kernel", ["coordinate", "conditional"])
def test_the_budget_is_kept(kernel):
    chains = from_target(kernel, -1.0, 1.0, max_calls=5 * COUNT)[1]
    assert chains.starved and chains.tally.calls <= 5 * COUNT


def test_the_rotation_is_right_to_rounding_also_at_tiny_angles(precision):
    angles = np.append(np.linspace(-np.pi, np.pi, 1001), [1e-20, 0.0]).astype(precision)
    turn, tolerance = jax.jit(rotate), 8 * float(np.finfo(precision).eps)
    exact = 0.6 * np.cos(angles.astype(float)) + 0.8 * np.sin(angles.astype(float))
    np.testing.assert_allclose(turn(0.6, 0.8, angles), exact, atol=tolerance, rtol=0)
    assert turn(0.6, 0.8, angles)[-1] == np.dtype(precision).type(0.6)
    assert float(turn(0.0, 1.0, angles)[-2]) / 1e-20 == pytest.approx(1, rel=tolerance)


def test_hashed_draws_are_uniform_and_independent_along_and_across_streams():
    words = np.array([[1, 2], [2, 2], [1, 3]], np.uint32)
    counters = np.arange(200_000, dtype=np.uint32)
    draws = np.asarray(jax.jit(jax.vmap(hashed_uniform, (0, None)))(words, counters))
    assert draws.min() > 0 and draws.max() < 1
    pairs = [(draws[0], draws[1]), (draws[0], draws[2])]
    pairs += [(draws[0, :-lag], draws[0, lag:]) for lag in (1, 2, 20, 64)]
    for first, second in pairs:
        cells = np.histogram2d(first, second, 32, [(0, 1)] * 2)[0]
        assert stats.chisquare(cells.ravel()).pvalue > 0.01 / len(pairs)
