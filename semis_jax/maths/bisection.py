"""A bisection with a fixed number of steps, which traces under `jit` and `vmap`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def bisect(holds: Callable[[Array], Array], low: Array, high: Array, steps: int) -> Array:
    """The largest value in [low, high] at which `holds` is true, given that it is true below."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = ends[0] / 2 + ends[1] / 2
        below = holds(middle)
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    return jax.lax.fori_loop(0, steps, halve, (low, high))[0]
