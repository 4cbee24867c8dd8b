"""A bisection with a fixed number of steps, which traces under `jit` and `vmap`."""

from collections.abc import Callable

from semis_jax.maths.runtime.arrays import Array, namespace
from semis_jax.maths.runtime.control import repeat


def bisect(holds: Callable[[Array], Array], low: Array, high: Array, steps: int) -> Array:
    """The largest value in [low, high] at which `holds` is true, given that it is true below."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = ends[0] / 2 + ends[1] / 2
        below = holds(middle)
        xp = namespace(below)
        return xp.where(below, middle, ends[0]), xp.where(below, ends[1], middle)

    return repeat(steps, halve, (low, high))[0]
