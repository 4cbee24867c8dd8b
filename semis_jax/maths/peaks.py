"""Climb the posterior density in standard-normal space, and take the shape of a peak."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from semis_jax.maths.geometry import Geometry
from semis_jax.maths.proposals.student import Student
from semis_jax.maths.trees import choose
from semis_jax.modelling.evaluation import Tally, empty_tally, evaluate_with_gradient

# A climb ends when its next step promises less than this, in nats.
FLAT = 1e-4


class _Climb(NamedTuple):
    position: Array
    log_likelihood: Array
    white: Array
    direction: Array
    promise: Array  # the slope along the direction
    length: Array
    memory: Any
    tally: Tally


def climb(model: Any, colour: Array, most_calls: Array, start: Array) -> tuple[Array, Array, Tally]:
    """L-BFGS from one point. Each turn is one call, so a climb that backtracks delays no other."""
    optimiser = optax.scale_by_lbfgs(memory_size=6)

    def climbing(state: _Climb) -> Array:
        promising = (state.length * state.promise > FLAT) | (state.tally.calls < 4)
        return promising & (state.tally.calls < most_calls)

    def turn(state: _Climb) -> _Climb:
        change = state.length * state.direction
        shift = change @ colour
        position = state.position + shift
        value, gradient, tally = evaluate_with_gradient(
            model, position, state.tally, climbing(state), strict=False
        )
        slope = colour @ (gradient - position)
        gain = value - state.log_likelihood - shift @ (state.position + shift / 2)
        descent, memory = optimiser.update(-slope, state.memory, state.white + change)
        # Where the density curves upward, L-BFGS points downhill.
        promise = -jnp.asarray(descent) @ slope
        direction = -jnp.sign(promise) * descent
        reach = 4 * jnp.maximum(jnp.linalg.norm(change), 1.0)
        length = jnp.minimum(1.0, reach / jnp.linalg.norm(direction))
        higher = _Climb(
            position, value, state.white + change, direction, abs(promise), length, memory, tally
        )
        accepted = (gain > 0) & jnp.isfinite(promise)
        return choose(accepted, higher, state._replace(length=state.length / 3, tally=tally))

    zeros, one = jnp.zeros_like(start), jnp.ones((), start.dtype)
    state = _Climb(
        start,
        -jnp.inf * one,
        zeros,
        zeros,
        one,
        one,
        optimiser.init(zeros),
        empty_tally(len(start)),
    )
    state = jax.lax.while_loop(climbing, turn, state)
    return state.position, state.log_likelihood, state.tally


def probe_offsets(geometry: Geometry) -> Array:
    """Where to take gradients around a peak: a short step each way along every white axis."""
    step = _probe_step(geometry.colour)
    return step * jnp.concatenate([geometry.colour, -geometry.colour])


def laplace(geometry: Geometry, peak: Array, scores: Array) -> Student:
    """The normal that fits a peak, from the scores at `probe_offsets`. NaN if it is no peak."""
    ahead, behind = jnp.split(scores @ geometry.colour.T, 2)
    hessian = (behind - ahead) / (2 * _probe_step(geometry.colour))
    values, axes = jnp.linalg.eigh(jnp.nan_to_num(hessian))
    # Along a ridge the curvature says nothing, but the peak is no wider there than the prior.
    least = jnp.sum((axes.T @ geometry.colour) ** 2, axis=1)
    saddle = values[0] < -0.05 * jnp.abs(values[-1])
    widths = jnp.where(saddle, jnp.nan, jnp.maximum(values, least) ** -0.5)
    whiten, colour = geometry.whiten @ (axes / widths), (axes * widths).T @ geometry.colour
    log_jacobian = jnp.linalg.slogdet(geometry.whiten)[1] - jnp.log(widths).sum()
    return Student(jnp.zeros_like(log_jacobian), peak, whiten, colour, log_jacobian)


def _probe_step(like: Array) -> float:
    return 1e-4 if like.dtype == jnp.float64 else 1e-2
