"""A geometry for each chain, chosen from a few."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from semis_jax.maths.geometry import Geometry
from semis_jax.maths.lanes import map_chains
from semis_jax.maths.trees import pick

# Up to here a chain holds its own copy of the matrices. Beyond, reading those copies costs more
# than a product of all chains with each matrix in turn.
MOST_COPIED_DIMENSIONS = 16


class Frames(NamedTuple):
    stack: Geometry
    size: Array  # how many of the stack are in use
    labels: Array  # of each chain's own


@dataclass(frozen=True)
class _OneOf:
    """Matrix `label` of a stack, for `@` with a vector."""

    stack: Array
    size: Array
    label: Array

    def __matmul__(self, vector: Array) -> Array:
        return self._own(lambda matrix: matrix @ vector, vector)

    def __rmatmul__(self, vector: Array) -> Array:
        return self._own(lambda matrix: vector @ matrix, vector)

    def _own(self, product: Callable[[Array], Array], like: Array) -> Array:
        def keep(index: Array, kept: Array) -> Array:
            return jnp.where(index == self.label, product(self.stack[index]), kept)

        return jax.lax.fori_loop(0, self.size, keep, like)


def map_in_frames(
    function: Callable[..., Any], mesh: Mesh | None, frames: Geometry | Frames, *arguments: Any
) -> Any:
    """`map_chains` of `function(geometry, ...)`, which may use the matrices only through `@`."""
    if isinstance(frames, Geometry):
        return map_chains(lambda *own: function(frames, *own), mesh, *arguments)
    stack, size, labels = frames
    if stack.centre.shape[-1] <= MOST_COPIED_DIMENSIONS:
        return map_chains(function, mesh, pick(stack, labels), *arguments)

    def in_own_frame(label: Array, *own: Any) -> Any:
        matrices: Any = (_OneOf(matrix, size, label) for matrix in (stack.whiten, stack.colour))
        return function(Geometry(stack.centre[label], *matrices), *own)

    return map_chains(in_own_frame, mesh, labels, *arguments)
