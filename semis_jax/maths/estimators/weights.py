"""Log weights: normalising, their effective number, and resampling."""

import math

from semis_jax.maths.runtime.arrays import Array, logsumexp, namespace, running_maximum


def normalise(log_weights: Array, axis: int | None = None) -> Array:
    """Log weights that sum to one. If all are -inf, they stay so."""
    xp = namespace(log_weights)
    # Subtracting the largest first keeps the sum right under a huge offset.
    top = xp.max(log_weights, axis, keepdims=True)
    shifted = log_weights - xp.where(top > -math.inf, top, 0.0)
    return shifted - xp.where(top > -math.inf, logsumexp(shifted, axis).reshape(top.shape), 0.0)


def log_mean(logs: Array) -> Array:
    """ln of the mean of their exponentials, along the last axis."""
    return logsumexp(logs, -1) - math.log(logs.shape[-1])


def effective_size(log_weights: Array, axis: int | None = None) -> Array:
    """The paper's Eq. 9: the effective sample size if the samples were independent."""
    xp = namespace(log_weights)
    squares = xp.sum(xp.exp(2 * normalise(log_weights, axis)), axis)
    return xp.where(squares > 0, 1 / squares, 0.0)


def systematic_resample(uniform: Array, log_weights: Array, count: int) -> Array:
    """`count` sorted indices, each drawn in proportion to its weight. No zero weight is drawn.

    `uniform` is one draw from [0, 1).
    """
    xp = namespace(log_weights, uniform)
    weights = xp.exp(normalise(log_weights))
    # A parallel prefix sum isn't monotone in rounding, so zero weights get an edge of their own.
    edges = running_maximum(xp.where(weights > 0, xp.cumsum(weights), 0.0))
    points = (xp.arange(count, dtype=edges.dtype) + (1 - uniform)) / count
    return xp.searchsorted(edges, xp.clip(points, xp.finfo(edges.dtype).eps, 1.0) * edges[-1])
