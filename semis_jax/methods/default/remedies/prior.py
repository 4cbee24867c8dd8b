"""Level 0: draws from the prior, and the test of whether the gradient is of use."""

import math
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from semis_jax.maths.point import Point
from semis_jax.maths.runtime.arrays import Array
from semis_jax.maths.runtime.trees import pick
from semis_jax.maths.variates import normals
from semis_jax.methods.default import gradient_test, probes
from semis_jax.methods.default.gradient_test import TESTED_POINTS
from semis_jax.methods.default.islands import halves
from semis_jax.methods.start import (
    REPEATED_POINTS,
    Start,
    is_noisy,
    is_wanting,
    no_draws,
    start_flags,
    with_more,
)
from semis_jax.modelling.evaluation import Tally
from semis_jax.modelling.model import Model

# Each island needs a point of finite ln L for each dimension, and between them these besides.
SPARE_SEEDS = 128
# Where ln L jumps along this share of the coordinates, slices do better than a gradient's moves.
FLAT_SHARE = 1 / 8


class PriorInfo(NamedTuple):
    log_mass: Array  # of the part of the prior where the likelihood isn't zero
    has_gradient: Array
    flags: Array
    tally: Tally


def sample(
    key: Array,
    model: Model,
    mesh: Mesh | None,
    shape: tuple[int, int],
    max_calls: Array,
    tally: Tally,
) -> tuple[Point, PriorInfo]:
    """Particles laid out as `shape`, which is (states, chains)."""
    size = math.prod(shape)
    needed = min(2 * model.dimension + SPARE_SEEDS, size // 2)
    budget = max_calls - 3 * TESTED_POINTS - REPEATED_POINTS

    def draw(tried: Array) -> Array:
        return normals(key, (size, model.dimension), tried // size)

    start = no_draws(size, tally)
    while is_wanting(model, needed, budget, start):
        start = with_more(draw, model, budget, mesh, start)
    noisy, tally = is_noisy(_probe, model, start, mesh)
    usable = np.asarray(False)
    if model.differentiable:
        usable, tally = _gradient_is_usable(model, start, tally, mesh)

    def deal(values: Array) -> Array:
        """The points that are finite come first, so they go to the islands in turn."""
        dealt = values.reshape(shape[0], -1, 2, *values.shape[1:]).swapaxes(1, 2)
        return dealt.reshape(*shape, *values.shape[1:])

    positions = deal(start.positions)
    particles = Point(positions, deal(start.log_likelihoods), np.zeros_like(positions))
    log_mass = np.log(size / np.maximum(start.tried, 1))
    return particles, PriorInfo(log_mass, usable & ~noisy, start_flags(start, needed, noisy), tally)


def _probe(
    model: Model, positions: Array, active: Array, tally: Tally, mesh: Mesh | None
) -> tuple[Array, Array, Tally]:
    points, tally = probes.gradients_at(model, mesh, positions, active, tally)
    return points.log_likelihood, points.gradient, tally


def _gradient_is_usable(
    model: Model, start: Start, tally: Tally, mesh: Mesh | None
) -> tuple[Array, Tally]:
    here, is_finite = (
        start.positions[:TESTED_POINTS],
        start.log_likelihoods[:TESTED_POINTS] > -math.inf,
    )
    steps = gradient_test.steps_from(here)
    pairs = np.concatenate([here, here + steps])
    seen, tally = probes.gradients_at(model, mesh, pairs, np.tile(is_finite, 2), tally)
    before, after = (pick(halves(seen), side) for side in range(2))
    passes = gradient_test.passes(before, after, steps)
    is_flat = ~before.gradient[is_finite].any(axis=0)
    if not passes or is_flat.mean() < FLAT_SHARE:
        return passes, tally
    # A floor or a threshold has no slope, so that only a long step shows its jumps.
    steps = is_flat * (np.roll(here, 1, axis=0) - here)
    after, tally = probes.gradients_at(model, mesh, here + steps, is_finite, tally)
    return (before.log_likelihood == after.log_likelihood).all(), tally
