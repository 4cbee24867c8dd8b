"""Climb the posterior density in standard-normal space."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from semis_jax.modelling.evaluation import Tally, empty_tally, evaluate_with_gradient
from semis_jax.modelling.model import Model

# A climb ends when its next step promises less than this, in nats.
FLAT = 1e-4
# But not before this many calls, since L-BFGS starts with a short step whatever the slope.
FEWEST_CALLS = 4
# Past steps that L-BFGS remembers. The preconditioner does most of the work.
MEMORY = 6
# A step may be this many times as long as the last, and is cut by this factor if it fails.
GROWTH, BACKTRACK = 4, 3


class _Climb(NamedTuple):
    position: Array
    log_likelihood: Array
    white: Array
    direction: Array
    promise: Array  # the slope along the direction
    length: Array
    memory: Any
    tally: Tally


def climb(
    model: Model, colour: Array, most_calls: Array, start: Array
) -> tuple[Array, Array, Tally]:
    """L-BFGS from one point. Each turn is one call, so a climb that backtracks delays no other."""
    optimiser = optax.scale_by_lbfgs(memory_size=MEMORY)

    def climbing(state: _Climb) -> Array:
        promising = (state.length * state.promise > FLAT) | (state.tally.calls < FEWEST_CALLS)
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
        reach = GROWTH * jnp.maximum(jnp.linalg.norm(change), 1.0)
        length = jnp.minimum(1.0, reach / jnp.linalg.norm(direction))
        higher = _Climb(
            position, value, state.white + change, direction, abs(promise), length, memory, tally
        )
        accepted = (gain > 0) & jnp.isfinite(promise)
        shorter = state._replace(length=state.length / BACKTRACK, tally=tally)
        return jax.lax.cond(accepted, lambda: higher, lambda: shorter)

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
