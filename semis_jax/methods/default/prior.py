"""Level 0: draws from the prior, and the test of whether the gradient is of use."""

import math
from typing import NamedTuple

from jax.sharding import Mesh

from semis_jax.maths.point import Point
from semis_jax.maths.runtime.arrays import Array, epsilon, namespace
from semis_jax.maths.variates import normals
from semis_jax.methods.default import probes
from semis_jax.methods.start import REPEATED_POINTS, Start, draw_start, is_noisy, start_flags
from semis_jax.modelling.evaluation import Tally
from semis_jax.modelling.model import Model

# Each island needs a point of finite ln L for each dimension, and between them these besides.
SPARE_SEEDS = 128
TESTED_POINTS = 16
# The test's step, in cube roots of the rounding, where a central difference is at its best.
TEST_STEP = 0.3
# A change in ln L may miss the gradient's forecast by this share, and by this many roundings.
TOLERANCE, ROUNDINGS = 0.1, 8
# The forecast must hold at this share of the points. The rest may lie beside a kink.
AGREEING_SHARE = 0.7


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
    xp, size = namespace(key), math.prod(shape)
    needed = min(2 * model.dimension + SPARE_SEEDS, size // 2)
    budget = max_calls - 2 * TESTED_POINTS - REPEATED_POINTS

    def draw(tried: Array) -> Array:
        return normals(key, (size, model.dimension), tried // size)

    start = draw_start(draw, model, tally, size, needed, budget, mesh)
    noisy, tally = is_noisy(_probe, model, start, mesh)
    usable = xp.asarray(False)
    if model.differentiable:
        usable, tally = _gradient_is_usable(model, start, tally, mesh)

    def deal(values: Array) -> Array:
        """The points that are finite come first, so they go to the islands in turn."""
        dealt = values.reshape(shape[0], -1, 2, *values.shape[1:]).swapaxes(1, 2)
        return dealt.reshape(*shape, *values.shape[1:])

    positions = deal(start.positions)
    particles = Point(positions, deal(start.log_likelihoods), xp.zeros_like(positions))
    log_mass = xp.log(size / xp.maximum(start.tried, 1))
    return particles, PriorInfo(log_mass, usable & ~noisy, start_flags(start, needed, noisy), tally)


def _probe(
    model: Model, positions: Array, active: Array, tally: Tally, mesh: Mesh | None
) -> tuple[Array, Array, Tally]:
    points, tally = probes.gradients_at(model, mesh, positions, active, tally)
    return points.log_likelihood, points.gradient, tally


def _gradient_is_usable(
    model: Model, start: Start, tally: Tally, mesh: Mesh | None
) -> tuple[Array, Tally]:
    """Whether the gradient predicts the change in ln L over a short step, at most points."""
    xp, here = namespace(start.positions), start.positions[:TESTED_POINTS]
    finite = start.log_likelihoods[:TESTED_POINTS] > -math.inf
    length = TEST_STEP * epsilon() ** (1 / 3) / model.dimension**0.5
    steps = length * (xp.roll(here, 1, axis=0) - here)
    pairs = xp.concatenate([here, here + steps])
    values, gradients, tally = _probe(model, pairs, xp.tile(finite, 2), tally, mesh)
    before, after = values.reshape(2, -1)
    predicted = xp.sum(gradients.reshape(2, *here.shape).mean(axis=0) * steps, axis=1)
    allowed = TOLERANCE * xp.abs(predicted) + ROUNDINGS * epsilon() * xp.abs(before)
    agrees = (xp.abs(after - before - predicted) <= allowed) | (after == -math.inf)
    enough = xp.sum(agrees & finite) > AGREEING_SHARE * finite.sum()
    return enough & xp.any(finite & (predicted != 0)), tally
