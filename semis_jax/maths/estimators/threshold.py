"""The next level's threshold, from the log likelihoods of this level's samples."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from semis_jax.maths.estimators.bisection import bisect

_HALVINGS = 24


def ranked(values: Array, rank: ArrayLike) -> Array:
    """The largest value for rank 1, the next for rank 2, and so on."""
    return jnp.sort(values, stable=False)[values.size - rank]


def just_above(value: Array) -> Array:
    """The next number up. Subnormal ones are skipped, since processors may flush them to zero."""
    return jnp.maximum(jnp.nextafter(value, jnp.inf), value + jnp.finfo(value.dtype).tiny)


def soft_threshold(log_likelihoods: Array, previous: Array, seeds: ArrayLike) -> Array:
    """The ln cap at which the samples' acceptances β add up to `seeds`, which is pN.

    The samples are from the soft wall at `previous`, so β = min(max(L, previous cap) / cap, 1).
    """
    heights = jnp.where(
        log_likelihoods > -jnp.inf, jnp.maximum(log_likelihoods, previous), -jnp.inf
    )
    # The root lies within ln N above this height, however widely ln L is spread.
    base = ranked(heights, seeds)
    excess = heights - base

    def enough(rise: Array) -> Array:
        return jnp.sum(jnp.exp(jnp.minimum(excess - rise, 0.0))) >= seeds

    span = jnp.log(jnp.asarray(heights.size, heights.dtype))
    return base + bisect(enough, jnp.zeros_like(span), span, _HALVINGS)
