"""How far a level's chains got from their seeds."""

import jax.numpy as jnp
from jax import Array


def movement(seeds: Array, ends: Array) -> Array:
    """The squared distance gone, over that between two chains, averaged over the coordinates."""
    gone = jnp.mean((ends - seeds) ** 2, axis=0)
    apart = 2 * jnp.var(ends - ends[:1], axis=0)
    return jnp.mean(jnp.where(apart > 0, jnp.minimum(gone / apart, 2.0), 0.0))


def memory(seeds: Array, ends: Array) -> Array:
    """The correlation between the chains' first and last ln L; 0 where either is constant."""
    first, last = seeds - seeds[0], ends - ends[0]
    first, last = first - first.mean(), last - last.mean()
    scale = jnp.sqrt(jnp.sum(first**2) * jnp.sum(last**2))
    return jnp.where(scale > 0, jnp.sum(first * last) / scale, 0.0)
