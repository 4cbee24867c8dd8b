"""Hamiltonian moves of one chain, split about a normal (Shahbaba and others, 2014).

The flow of the preconditioner's own normal is a rotation, which these leaps follow exactly. So the
step is limited only by what that normal gets wrong, and not by the dimension.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from semis_jax.maths.estimators.tempering import Temperature
from semis_jax.maths.kernels.hamiltonian import DIVERGED, ORDERLY_MARGIN
from semis_jax.maths.kernels.quick import hashed_normals
from semis_jax.maths.point import Point, log_prior, score
from semis_jax.maths.preconditioners.low_rank import Preconditioner
from semis_jax.maths.proposals.contract import SPARE_NORMALS
from semis_jax.maths.proposals.student import Student
from semis_jax.maths.runtime.arrays import squared_norms
from semis_jax.maths.warps.scales import Product
from semis_jax.maths.warps.warp import Warp
from semis_jax.modelling.evaluation import Tally, evaluate_with_gradient
from semis_jax.modelling.model import Model

# The turn that gives an independent sample of that normal.
QUARTER_TURN = math.pi / 2

# From a score to that of the same density in the white coordinates.
Pull = Callable[[Array], Array]


class Target(NamedTuple):
    """prior × (L / top)^power, and a proposal q for it. A warp takes the preconditioner's place."""

    preconditioner: Preconditioner
    tail: Student | Product  # q in the white coordinates
    temperature: Temperature
    warp: Warp | None = None

    def white(self, positions: Array) -> tuple[Array, Array]:
        """And the log Jacobian of the map to them."""
        if self.warp:
            return self.warp.white(positions)
        return self.preconditioner.white(positions), self.preconditioner.log_jacobian

    def reached(self, old: Array, stride: Array, white: Array) -> tuple[Array, Array, Pull]:
        """The position after a white stride to `white`, the log Jacobian, and the `Pull` there."""
        if not self.warp:  # steps add up with less rounding than a narrow posterior's width
            form = self.preconditioner
            return old + form.shift(stride), form.log_jacobian, form.pull
        (position, log_jacobian), pull = jax.vjp(self.warp.positions, white)
        return position, log_jacobian, lambda score: pull((score, 0 * log_jacobian - 1))[0]

    def draw(self, key: Array, count: int) -> Array:
        centre = self.preconditioner.centre
        noise = hashed_normals(key, (count, len(centre) + SPARE_NORMALS + bool(self.warp)))
        white = self.tail.draw_white(noise, len(centre))
        return self.reached(centre, white, white)[0]

    def log_ratios(self, positions: Array, log_likelihoods: Array) -> Array:
        """ln w, the target over the proposal."""
        white, log_jacobians = self.white(positions)
        log_density = self.tail.log_density_white(white) + log_jacobians
        log_top, power = self.temperature
        return power * (log_likelihoods - log_top) + (log_prior(positions) - log_density)


class Fate(NamedTuple):
    chance: Array  # of being accepted
    is_blocked: Array  # it ended where L is zero, which no smaller leaps would mend


class _Flight(NamedTuple):
    point: Point
    white: Array
    log_jacobian: Array
    momentum: Array
    force: Array
    first_gradient: Array
    diverged: Array
    tally: Tally


def split_move(
    model: Model,
    target: Target,
    share: Array | None,
    leaps: Array,
    is_stale: bool,
    start: Point,
    momentum: Array,
    angle: Array,
    uniform: Array,
    tally: Tally,
) -> tuple[Point, Fate, Tally]:
    """Turn `leaps` times by `angle`, then accept or reject. A stale gradient is computed first.

    Given a `share`, the move is on q × w^share, which lies between the proposal and the target.
    """
    tail, power = target.tail, target.temperature.power
    orderly = model.dimension + ORDERLY_MARGIN

    def force_at(point: Point, white: Array, pull: Pull) -> Array:
        force = pull(score(power, point))
        if share is not None:
            force = share * force + (1 - share) * jax.grad(tail.log_density_white)(white)
        # Where L is zero a trajectory follows the normal, and so comes back in good order.
        return jnp.where(point.log_likelihood > -jnp.inf, force, -white)

    def leap(index: Array, flight: _Flight) -> _Flight:
        # Leap 0 has no length. It renews the gradient, and the likelihood is compiled only once.
        kick, drift = (jnp.where(index == 0, 0.0, size) for size in sizes)
        pushed = flight.momentum + kick * flight.force
        diverged = flight.diverged | ~(squared_norms(pushed) < DIVERGED * orderly)
        stride = jnp.where(diverged, 0.0, drift * pushed)
        white = flight.white + stride
        position, log_jacobian, pull = target.reached(flight.point.position, stride, white)
        value, gradient, tally = evaluate_with_gradient(model, position, flight.tally, strict=False)
        point = Point(position, value, gradient)
        force = force_at(point, white, pull)
        first = (
            jnp.where(index == 0, gradient, flight.first_gradient) if is_stale else start.gradient
        )
        return _Flight(
            point, white, log_jacobian, pushed + kick * force, force, first, diverged, tally
        )

    # A kick, a drift and a kick of these sizes make a rotation where the force is the normal's.
    sizes = jnp.tan(angle / 2), jnp.sin(angle)
    white, log_jacobian = target.white(start.position)
    force = 0 * white
    if not is_stale:
        force = force_at(start, white, target.reached(start.position, force, white)[2])
    place = start, white, log_jacobian
    flight = _Flight(*place, momentum, force, start.gradient, jnp.asarray(False), tally)
    flight = jax.lax.fori_loop(0 if is_stale else 1, leaps + 1, leap, flight)

    end, kinetic = flight.point, jnp.sum(flight.momentum**2 - momentum**2) / 2
    prior = jnp.sum((start.position - end.position) * (start.position + end.position)) / 2
    gain = power * (end.log_likelihood - start.log_likelihood) + prior
    gain += log_jacobian - flight.log_jacobian
    if share is not None:
        rise = tail.log_density_white(flight.white) - tail.log_density_white(white)
        gain = share * gain + (1 - share) * rise
    chance = jnp.where(
        flight.diverged, 0.0, jnp.nan_to_num(jnp.exp(jnp.minimum(gain - kinetic, 0)))
    )
    unmoved = start._replace(gradient=flight.first_gradient)
    moved = jax.tree.map(lambda new, old: jnp.where(uniform < chance, new, old), end, unmoved)
    is_blocked = (end.log_likelihood == -jnp.inf) & (kinetic < orderly) & ~flight.diverged
    return moved, Fate(chance, is_blocked), flight.tally
