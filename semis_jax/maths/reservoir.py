"""A bounded store of weighted points, by priority sampling (Duffield, Lund and Thorup).

A point's priority is its weight over a uniform draw, and the highest priorities are kept.
Dividing a kept point's weight by its chance of being kept leaves every sum unbiased.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Reservoir(NamedTuple):
    points: Any  # any pytree of arrays with a leading axis
    log_weights: Array
    log_priorities: Array
    log_cutoff: Array  # the highest priority that was turned away


def empty_reservoir(point: Any, size: int) -> Reservoir:
    """Room for `size` points shaped like `point`."""
    points = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), point)
    nothing = jnp.full(size, -jnp.inf, float)
    return Reservoir(points, nothing, nothing, nothing[0])


def offer(key: Array, reservoir: Reservoir, points: Any, log_weights: Array) -> Reservoir:
    """Offer a batch of points, with weights on the same scale as all earlier ones."""
    size = reservoir.log_weights.shape[0]
    offered = log_weights + jax.random.exponential(key, log_weights.shape)
    priorities = jnp.concatenate([reservoir.log_priorities, offered])
    # Only float32 has a fast top_k, and only the order near the top matters.
    ranks = jnp.nan_to_num(priorities - priorities.max(), nan=-jnp.inf).astype(jnp.float32)
    order = jax.lax.top_k(ranks, size + 1)[1]
    kept = order[:size]
    points, log_weights = jax.tree.map(
        lambda old, new: jnp.concatenate([old, new])[kept],
        (reservoir.points, reservoir.log_weights),
        (points, log_weights),
    )
    cutoff = jnp.maximum(reservoir.log_cutoff, priorities[order[size]])
    return Reservoir(points, log_weights, priorities[kept], cutoff)


def log_inflation(reservoir: Reservoir) -> Array:
    """Minus the log of each point's chance of being kept; -inf for an empty place."""
    inflation = jnp.maximum(reservoir.log_cutoff - reservoir.log_weights, 0.0)
    return jnp.where(reservoir.log_weights > -jnp.inf, inflation, -jnp.inf)
