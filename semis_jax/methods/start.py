"""Level 0 of every method, and the checks on the likelihood that every method makes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from semis_jax.maths.lanes import map_chains
from semis_jax.maths.weights import normalise
from semis_jax.modelling.evaluation import NO_FAULT, Tally, add_lanes, empty_tally, evaluate

REPEATED_POINTS = 8


class Start(NamedTuple):
    """Prior draws, those with a finite ln L first. Each place has the prior mass 1 / tried."""

    positions: Array
    log_likelihoods: Array
    tried: Array
    tally: Tally


def evaluate_batch(
    model: Any, positions: Array, active: Array, tally: Tally, mesh: Mesh | None
) -> tuple[Array, Tally]:
    """`evaluate` for many points, added to a run's tally."""

    def one(position: Array, wanted: Array) -> tuple[Array, Tally]:
        return evaluate(model, position, empty_tally(model.dimension), wanted)

    values, lanes = map_chains(one, mesh, positions, active)
    return values, add_lanes(tally, lanes)


def draw_start(
    key: Array,
    model: Any,
    tally: Tally,
    size: int,
    needed: ArrayLike,
    max_calls: ArrayLike,
    mesh: Mesh | None,
) -> Start:
    """Draw from the prior, `size` at a time, until `needed` points have a finite ln L.

    It also ends at a fault, and when `tally.calls` reaches `max_calls`, which it never passes.
    """

    def wanting(start: Start) -> Array:
        found = jnp.sum(start.log_likelihoods > -jnp.inf)
        affordable = (start.tally.calls < max_calls) & (start.tally.fault == NO_FAULT)
        return (found < jnp.clip(needed, 1, size)) & affordable

    def draw(start: Start) -> Start:
        # A flat draw compiles in half the time.
        normals = jax.random.normal(jax.random.fold_in(key, start.tried), (start.positions.size,))
        positions = normals.reshape(size, -1)
        active = jnp.arange(size) < max_calls - start.tally.calls
        values, tally = evaluate_batch(model, positions, active, start.tally, mesh)
        finite = values > -jnp.inf
        filled = jnp.sum(start.log_likelihoods > -jnp.inf) + jnp.cumsum(finite)
        places = jnp.where(finite, filled - 1, size)
        # Draws from the first one that doesn't fit are not counted, so the share stays unbiased.
        return Start(
            start.positions.at[places].set(positions, mode="drop"),
            start.log_likelihoods.at[places].set(values, mode="drop"),
            start.tried + jnp.sum(active & (filled <= size), dtype=jnp.int32),
            tally,
        )

    nothing = jnp.full(size, -jnp.inf, float)
    empty = Start(jnp.zeros((size, model.dimension)), nothing, jnp.zeros((), jnp.int32), tally)
    return jax.lax.while_loop(wanting, draw, empty)


def is_noisy(model: Any, start: Start, mesh: Mesh | None) -> tuple[Array, Tally]:
    """Whether the best few points give another ln L when asked again; and `start.tally` after."""
    count = min(REPEATED_POINTS, start.log_likelihoods.shape[0])
    ranks = jnp.nan_to_num(start.log_likelihoods - start.log_likelihoods.max(), nan=-jnp.inf)
    best = jax.lax.top_k(ranks.astype(jnp.float32), count)[1]
    before = start.log_likelihoods[best]
    active = before > -jnp.inf
    after, tally = evaluate_batch(model, start.positions[best], active, start.tally, mesh)
    # Another batch size may sum in another order, so equal bits would be too much to ask.
    rounding = 0.01 + 1024 * jnp.finfo(before.dtype).eps * jnp.abs(before)
    return jnp.any(active & (jnp.abs(after - before) > rounding)), tally


def precision_ran_out(log_likelihoods: Array, log_weights: Array, error: ArrayLike) -> Array:
    """Whether ln L over the posterior is rounded more coarsely than the stated error allows."""
    weights = jnp.exp(normalise(log_weights))
    magnitude = jnp.sum(jnp.where(weights > 0, weights * jnp.abs(log_likelihoods), 0.0))
    allowed = jnp.clip(jnp.nan_to_num(error), 0.01, 0.1)
    return jnp.finfo(log_likelihoods.dtype).eps * magnitude > allowed


def resolution_ran_out(positions: Array, log_likelihoods: Array, log_weights: Array) -> Array:
    """Whether the posterior is only a few floating-point numbers wide in some coordinate."""
    weights = jnp.exp(normalise(log_weights))
    best = jnp.argmax(jnp.where(weights > 0, log_likelihoods, -jnp.inf))
    centre = positions[best]
    width = jnp.sqrt(jnp.sum(weights[:, None] * (positions - centre[None]) ** 2, axis=0))
    coarse = 4 * jnp.finfo(positions.dtype).eps
    # Near 0 a position has digits to spare, but the parameter may not: its ln L then ties.
    tied = jnp.sum(jnp.where(log_likelihoods == log_likelihoods[best], weights, 0.0)) > 0.05
    return jnp.any(width < coarse * jnp.maximum(jnp.abs(centre), tied.astype(width.dtype)))
