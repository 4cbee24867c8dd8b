"""One preconditioned Hamiltonian trajectory of one chain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from semis_jax.maths.frame import Frame
from semis_jax.maths.point import Point, score
from semis_jax.modelling.evaluation import Tally, evaluate_with_gradient
from semis_jax.modelling.model import Model

# A squared momentum is about the dimension. With this margin, it is still in good order; at this
# many times as much, the trajectory has diverged, and stops before it overflows.
ORDERLY_MARGIN, DIVERGED = 10, 1e3


class Trajectory(NamedTuple):
    """What the step size and the duration are tuned by, and what the move cost."""

    acceptance: Array
    blocked: Array  # it ended in good order where L is zero, which no step size would mend
    squared_jump: Array
    growth: Array  # d squared_jump / d ln duration
    first_gradient: Array
    tally: Tally


class _Flight(NamedTuple):
    point: Point
    momentum: Array
    force: Array
    travelled: Array
    diverged: Array
    first_gradient: Array
    tally: Tally


def hamiltonian_move(
    model: Model,
    power: Array,
    leaps: Array,
    stale: Array,
    frame: Frame,
    start: Point,
    momentum: Array,
    step_size: Array,
    uniform: Array,
    tally: Tally,
) -> tuple[Point, Trajectory]:
    """Take `leaps` leapfrog steps, then accept or reject. A `stale` gradient is computed first."""
    colour, orderly = frame.colour, model.dimension + ORDERLY_MARGIN

    def leap(index: Array, flight: _Flight) -> _Flight:
        # Leap 0 has no length. It renews the gradient, and the likelihood is traced only once.
        length = jnp.where(index == 0, 0.0, step_size)
        halfway = flight.momentum + length / 2 * flight.force
        diverged = flight.diverged | ~(jnp.sum(halfway**2) < DIVERGED * orderly)
        stride = jnp.where(diverged, 0.0, length * halfway)
        position = flight.point.position + stride @ colour
        value, gradient, tally = evaluate_with_gradient(model, position, flight.tally, strict=False)
        point = Point(position, value, gradient)
        force = colour @ score(power, point)
        first = jnp.where(index == 0, gradient, flight.first_gradient)
        ahead = halfway + length / 2 * force
        return _Flight(point, ahead, force, flight.travelled + stride, diverged, first, tally)

    force = jnp.where(stale, 0.0, colour @ score(power, start))
    still = jnp.zeros_like(momentum)
    flight = _Flight(start, momentum, force, still, jnp.asarray(False), start.gradient, tally)
    flight = jax.lax.fori_loop(jnp.where(stale, 0, 1), leaps + 1, leap, flight)

    end = flight.point
    kinetic = jnp.sum(flight.momentum**2 - momentum**2) / 2
    prior = jnp.sum((start.position - end.position) * (start.position + end.position)) / 2
    log_ratio = power * (end.log_likelihood - start.log_likelihood) + prior - kinetic
    acceptance = jnp.where(flight.diverged, 0.0, jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0))))
    blocked = (end.log_likelihood == -jnp.inf) & (kinetic < orderly) & ~flight.diverged
    moved = jax.tree.map(
        lambda new, old: jnp.where(uniform < acceptance, new, old),
        end,
        start._replace(gradient=flight.first_gradient),
    )
    growth = jnp.nan_to_num(2 * leaps * step_size * jnp.sum(flight.travelled * flight.momentum))
    squared_jump = jnp.sum(flight.travelled**2)
    return moved, Trajectory(
        acceptance,
        blocked,
        acceptance * squared_jump,
        acceptance * growth,
        flight.first_gradient,
        flight.tally,
    )
