"""The kernels of a tempered target and their preconditioner, against exact answers."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import semis_jax as sj
from semis_jax.maths.frame import Frame, refit_frame, unit_frame
from semis_jax.maths.kernels.free_slice import draw_ellipses, slice_moves
from semis_jax.maths.kernels.hamiltonian import hamiltonian_move
from semis_jax.maths.point import Point
from semis_jax.modelling.evaluation import empty_tally

CHAINS, POWER = 20_000, 0.25


def log_likelihood(x):
    return jnp.where(x[0] > 0, -6 * jnp.sum((x - 1) ** 2), -jnp.inf)


# Under POWER and a standard normal prior, each coordinate is N(0.75, 0.5²); the first is cut at 0.
MARGINALS = stats.truncnorm(-1.5, np.inf, 0.75, 0.5), stats.norm(0.75, 0.5)


def tallies():
    return jax.vmap(lambda _: empty_tally(2))(np.arange(CHAINS))


def hamiltonian(model, frame, points):
    momenta = jax.random.normal(jax.random.key(1), (CHAINS, 2))
    uniforms = np.random.default_rng(2).random(CHAINS).astype(momenta.dtype)
    move = partial(hamiltonian_move, model, POWER, jnp.int32(2), jnp.asarray(True), frame)
    return jax.vmap(move)(points, momenta, jnp.full(CHAINS, 0.9), uniforms, tallies())[0]


def slices(model, frame, points):
    random = draw_ellipses(jax.random.key(1), CHAINS, 3, 100, 2)
    return jax.vmap(partial(slice_moves, model, POWER, 3, frame))(points, random, tallies())[0]


@pytest.mark.parametrize("kernel", [hamiltonian, slices])
def test_a_kernel_leaves_its_target_invariant_under_a_poor_frame(kernel, precision):
    model = sj.Model(log_likelihood, sj.Normal(0.0, 1.0, shape=(2,)))
    colour = np.array([[0.7, 0.3], [0.0, 0.3]], precision)
    frame = Frame(np.zeros(2, precision), np.linalg.inv(colour), colour, 0.0)
    random = np.random.default_rng(0)
    start = np.stack([m.rvs(CHAINS, random_state=random) for m in MARGINALS], 1).astype(precision)
    points = Point(start, -6 * np.sum((start - 1) ** 2, axis=1), np.zeros_like(start))
    moved = np.asarray(jax.jit(partial(kernel, model))(frame, points).position)
    assert np.mean(np.any(moved != start, axis=1)) > 0.5
    for column, marginal in zip(moved.T, MARGINALS, strict=True):
        assert stats.kstest(column, marginal.cdf).pvalue > 1e-3


def test_scores_give_a_normal_targets_frame_from_few_samples():
    random = np.random.default_rng(0)
    colour = random.normal(size=(30, 30)) * 0.1 + np.eye(30)
    white = random.normal(size=(150, 30))
    arguments = (white @ colour, -white @ np.linalg.inv(colour).T, np.full(150, 1 / 150))

    def condition(use_scores):
        frame = refit_frame(unit_frame(np.zeros(30)), *arguments, use_scores)
        return np.linalg.cond(colour @ frame.whiten)

    assert condition(True) < 1.2 < 2 < condition(False)
