"""Variances from one run, out of the spread between families of chains.

Chains are independent given their seeds, so two of them are correlated only through a common
ancestor. `parents[level, chain]` is the chain of the level before that gave this one its seed.
"""

import jax
import jax.numpy as jnp
from jax import Array


def family_variance(influence: Array, parents: Array, count: Array, generations: int) -> Array:
    """The variance of the sum of `influence[level, chain]`, whose rows are centred.

    It adds the product of every two chains that are within `generations` levels of a common
    ancestor. Further back, families are so few that they would add only noise.
    """
    chains = influence.shape[1]

    def climb(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # families[chain, depth] is the sum over a chain and its descendants to that depth.
        families, variance = carry
        level = count - 1 - done
        below = families[:, :-1]
        gathered = jax.ops.segment_sum(below, parents[level + 1], chains)
        families = influence[level][:, None] + jnp.pad(gathered, ((0, 0), (1, 0)))
        # What is taken off are the pairs that already met in the level below.
        return families, variance + jnp.sum(families[:, -1] ** 2) - jnp.sum(below[:, -1:] ** 2)

    empty = jnp.zeros((chains, generations + 1), influence.dtype)
    return jax.lax.fori_loop(0, count, climb, (empty, empty[0, 0]))[1]


def correlated_size(
    positions: Array, weights: Array, levels: Array, chains: Array, parents: Array, count: Array
) -> Array:
    """How many independent draws would give the posterior mean as well, in a typical coordinate.

    The weighted points, which come from `chains` of `levels`, are grouped by their ancestor at
    each level in turn, and the grouping that shows the largest variance is believed.
    """
    width = parents.shape[1]
    weights = weights[:, None]
    # Measuring from one of the points keeps a very narrow posterior from being rounded away.
    centred = positions - positions[jnp.argmax(weights)]
    centred -= jnp.sum(weights * centred, axis=0, keepdims=True)
    spread = jnp.sqrt(jnp.sum(weights * centred**2, axis=0, keepdims=True))
    influence = jnp.where(spread > 0, weights * centred / spread, 0.0)

    def climb(done: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        families, apart, excess = carry
        level = count - 1 - done
        own = jax.ops.segment_sum(influence, jnp.where(levels == level, chains, width), width)
        families = own + jax.ops.segment_sum(families, parents[level + 1], width)
        apart += jnp.sum(own**2)
        return families, apart, jnp.maximum(excess, jnp.sum(families**2) - apart)

    empty = jnp.zeros((width, positions.shape[1]), positions.dtype)
    _, apart, excess = jax.lax.fori_loop(0, count, climb, (empty, empty[0, 0], empty[0, 0]))
    varying = jnp.sum(spread > 0).astype(positions.dtype)
    return jnp.where(varying > 0, varying / (apart + excess), 1.0)
