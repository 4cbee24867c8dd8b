"""A bounded store of weighted points, by priority sampling (Duffield, Lund and Thorup).

A point's priority is its weight over a uniform draw, and the highest priorities are kept.
Dividing a kept point's weight by its chance of being kept leaves every sum unbiased.
"""

import math
from typing import Any, NamedTuple

import jax

from semis_jax.maths.runtime.arrays import Array, largest, namespace, or_else
from semis_jax.maths.runtime.trees import pick, put


class Reservoir(NamedTuple):
    points: Any  # any pytree of arrays with a leading axis
    log_weights: Array
    log_priorities: Array
    log_cutoff: Array  # the highest priority that was turned away


def empty_reservoir(point: Any, size: int) -> Reservoir:
    """Room for `size` points shaped like `point`."""
    xp = namespace(*jax.tree.leaves(point))
    points = jax.tree.map(lambda leaf: xp.zeros((size, *leaf.shape), leaf.dtype), point)
    nothing = xp.full(size, -math.inf, float)
    return Reservoir(points, nothing, nothing, nothing[0])


def offer(exponentials: Array, reservoir: Reservoir, points: Any, log_weights: Array) -> Reservoir:
    """Offer a batch of points, each with a standard exponential draw.

    The weights are on the same scale as all earlier ones. Points that stay keep their places, so a
    large store isn't sorted.
    """
    xp = namespace(log_weights, reservoir.log_weights)
    size, count = len(reservoir.log_weights), len(log_weights)
    offered = log_weights + exponentials
    priorities = xp.concatenate([reservoir.log_priorities, offered])
    leaving = xp.sort(largest(or_else(priorities.max() - priorities, math.inf), count))
    # As many points enter as old places are vacated, and both come first in their lists.
    refused = xp.where(leaving < size, count, leaving - size)
    entering = xp.sort(put(xp.arange(count), refused, xp.full(count, count)))
    new = pick((points, log_weights, offered), xp.minimum(entering, count - 1))
    kept = put(tuple(reservoir[:3]), leaving, new)
    return Reservoir._make((*kept, xp.maximum(reservoir.log_cutoff, priorities[leaving].max())))


def log_inflation(reservoir: Reservoir) -> Array:
    """Minus the log of each point's chance of being kept; -inf for an empty place."""
    xp = namespace(reservoir.log_weights)
    inflation = xp.maximum(reservoir.log_cutoff - reservoir.log_weights, 0.0)
    return xp.where(reservoir.log_weights > -math.inf, inflation, -math.inf)
