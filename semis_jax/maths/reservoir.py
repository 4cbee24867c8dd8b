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
    """Offer a batch of points, with weights on the same scale as all earlier ones.

    Those that stay keep their places, so a large store is neither sorted nor moved.
    """
    size, count = len(reservoir.log_weights), len(log_weights)
    offered = log_weights + jax.random.exponential(key, log_weights.shape)
    priorities = jnp.concatenate([reservoir.log_priorities, offered])
    # Only float32 has a fast top_k, and only the order near the top matters.
    shortfalls = jnp.nan_to_num(priorities.max() - priorities, nan=jnp.inf).astype(jnp.float32)
    leaving = jnp.sort(jax.lax.top_k(shortfalls, count)[1], stable=False)
    # As many points enter as old places are vacated, and both come first in their lists.
    refused = jnp.where(leaving < size, count, leaving - size)
    entering = jnp.arange(count, dtype=leaving.dtype).at[refused].set(count, mode="drop")
    entering = jnp.sort(entering, stable=False)
    sources = jnp.full(size, -1, leaving.dtype).at[leaving].set(entering, mode="drop")

    def merge(old: Array, new: Array) -> Array:
        return jnp.where((sources < 0).reshape(-1, *[1] * (old.ndim - 1)), old, new[sources])

    return Reservoir(
        jax.tree.map(merge, reservoir.points, points),
        merge(reservoir.log_weights, log_weights),
        merge(reservoir.log_priorities, offered),
        jnp.maximum(reservoir.log_cutoff, priorities[leaving].max()),
    )


def log_inflation(reservoir: Reservoir) -> Array:
    """Minus the log of each point's chance of being kept; -inf for an empty place."""
    inflation = jnp.maximum(reservoir.log_cutoff - reservoir.log_weights, 0.0)
    return jnp.where(reservoir.log_weights > -jnp.inf, inflation, -jnp.inf)
