"""The shape k of the weights' upper tail. Above 0.7, their mean converges too slowly to trust.

The fit is Zhang and Stephens's, on the tail that Pareto-smoothed importance sampling uses.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

HEAVY = 0.7
_GRID = 40
_EXTREMES = 10


def pareto_k(log_weights: Array) -> Array:
    """The generalised Pareto shape of the largest weights. Entries of -inf are not samples."""
    room = max(math.ceil(3 * math.sqrt(log_weights.size)), _EXTREMES) + 1
    present = log_weights.ravel() > -jnp.inf
    shifted = jnp.where(present, log_weights.ravel() - log_weights.max(), -jnp.inf)
    # Only float32 has a fast top_k.
    padded = jnp.pad(shifted.astype(jnp.float32), (0, room), constant_values=-jnp.inf)
    top = jax.lax.top_k(padded, room)[0]
    count = present.sum().astype(jnp.float32)
    length = jnp.minimum(count / 5, 3 * jnp.sqrt(count)).astype(jnp.int32)

    # A step among bounded weights fools the fit. But a real tail also spreads its very largest
    # weights: Hill's estimate from ten of them is under k / 3 about once in 500.
    extremes = jnp.minimum(length, _EXTREMES)
    hill = jnp.sum(jnp.maximum(top - top[extremes], 0.0)) / jnp.maximum(extremes, 1)
    shape = jnp.minimum(_fit(top, top[length]), 3 * hill)
    return jnp.where(top[0] > top[length], shape, 0.0).astype(log_weights.dtype)


def _fit(top: Array, cutoff: Array) -> Array:
    """The shape of the excesses over `cutoff`, from log weights in falling order."""
    inside = top > cutoff
    count = inside.sum().astype(top.dtype)
    log_excess = top + jnp.log(-jnp.expm1(cutoff - top))
    quartile = jnp.maximum(count - jnp.maximum(jnp.floor(count / 4 + 0.5), 1), 0).astype(jnp.int32)
    excess = jnp.where(inside, jnp.exp(jnp.minimum(log_excess - log_excess[quartile], 60.0)), 0.0)

    grid = jnp.arange(_GRID, dtype=top.dtype) + 0.5
    rates = 1 / excess[0] + (1 - jnp.sqrt(_GRID / grid)) / 3
    shapes = jnp.log1p(-rates[:, None] * excess[None, :]).sum(axis=1) / count
    profile = jnp.nan_to_num(count * (jnp.log(-rates / shapes) - shapes - 1), nan=-jnp.inf)
    rate = jnp.sum(jax.nn.softmax(profile) * rates)
    # Ten imagined excesses at 0.5 steady a short tail.
    return (jnp.log1p(-rate * excess).sum() + 5) / (count + 10)
