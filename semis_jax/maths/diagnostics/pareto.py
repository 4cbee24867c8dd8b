"""The shape k of the weights' upper tail. Above 0.7, their mean converges too slowly to trust.

The fit is Zhang and Stephens's, on the tail that Pareto-smoothed importance sampling uses.
"""

import math

from semis_jax.maths.estimators.weights import normalise
from semis_jax.maths.runtime.arrays import Array, largest, namespace, or_else

HEAVY = 0.7
_GRID = 40
_EXTREMES = 10


def pareto_k(log_weights: Array) -> Array:
    """The generalised Pareto shape of the largest weights. Entries of -inf are not samples."""
    xp = namespace(log_weights)
    room = max(math.ceil(3 * math.sqrt(log_weights.size)), _EXTREMES) + 1
    present = log_weights.ravel() > -xp.inf
    shifted = xp.where(present, log_weights.ravel() - log_weights.max(), -xp.inf)
    padded = xp.pad(shifted.astype(xp.float32), (0, room), constant_values=-xp.inf)
    top = padded[largest(padded, room)]
    count = present.sum().astype(xp.float32)
    length = xp.minimum(count / 5, 3 * xp.sqrt(count)).astype(xp.int32)

    # A step among bounded weights fools the fit. But a real tail also spreads its very largest
    # weights: Hill's estimate from ten of them is under k / 3 about once in 500.
    extremes = xp.minimum(length, _EXTREMES)
    hill = xp.sum(xp.maximum(top - top[extremes], 0.0)) / xp.maximum(extremes, 1)
    shape = xp.minimum(_fit(top, top[length]), 3 * hill)
    return xp.where(top[0] > top[length], shape, 0.0).astype(log_weights.dtype)


def _fit(top: Array, cutoff: Array) -> Array:
    """The shape of the excesses over `cutoff`, from log weights in falling order."""
    xp = namespace(top)
    inside = top > cutoff
    count = inside.sum().astype(top.dtype)
    log_excess = top + xp.log(-xp.expm1(cutoff - top))
    quartile = xp.maximum(count - xp.maximum(xp.floor(count / 4 + 0.5), 1), 0).astype(xp.int32)
    excess = xp.where(inside, xp.exp(xp.minimum(log_excess - log_excess[quartile], 60.0)), 0.0)

    grid = xp.arange(_GRID, dtype=top.dtype) + 0.5
    rates = 1 / excess[0] + (1 - xp.sqrt(_GRID / grid)) / 3
    shapes = xp.log1p(-rates[:, None] * excess[None, :]).sum(axis=1) / count
    profile = or_else(count * (xp.log(-rates / shapes) - shapes - 1), -xp.inf)
    rate = xp.sum(xp.exp(normalise(profile)) * rates)
    # Ten imagined excesses at 0.5 steady a short tail.
    return (xp.log1p(-rate * excess).sum() + 5) / (count + 10)
