"""Log weights: normalising, their effective number, and resampling."""

import jax
import jax.numpy as jnp
from jax import Array


def normalise(log_weights: Array) -> Array:
    """Log weights that sum to one. If all are -inf, they stay so."""
    # Subtracting the largest first keeps the sum right under a huge offset.
    top = jnp.max(log_weights)
    shifted = log_weights - jnp.where(top > -jnp.inf, top, 0.0)
    return shifted - jnp.where(top > -jnp.inf, jax.nn.logsumexp(shifted), 0.0)


def effective_size(log_weights: Array) -> Array:
    """The paper's Eq. 9: the effective sample size if the samples were independent."""
    squares = jnp.sum(jnp.exp(2 * normalise(log_weights)))
    return jnp.where(squares > 0, 1 / squares, 0.0)


def systematic_resample(key: Array, log_weights: Array, count: int) -> Array:
    """`count` sorted indices, each drawn in proportion to its weight. No zero weight is drawn."""
    weights = jnp.exp(normalise(log_weights))
    # A parallel prefix sum isn't monotone in rounding, so zero weights get an edge of their own.
    edges = jax.lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0.0))
    points = (jnp.arange(count, dtype=edges.dtype) + 1 - jax.random.uniform(key)) / count
    return jnp.searchsorted(edges, jnp.minimum(points, 1.0) * edges[-1])
