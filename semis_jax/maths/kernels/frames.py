"""A frame for each chain, chosen from a few."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from semis_jax.maths.frame import Frame
from semis_jax.maths.runtime.arrays import Array
from semis_jax.maths.runtime.lanes import map_chains
from semis_jax.maths.runtime.trees import pick

# Up to here a chain holds its own copy of the matrices. Beyond, reading those copies costs more
# than a product of all chains with each matrix in turn.
MOST_COPIED_DIMENSIONS = 16


class Frames(NamedTuple):
    stack: Frame
    labels: Array  # of each chain's own


@dataclass(frozen=True)
class _OneOf:
    """Matrix `label` of a stack, for `@` with a vector. Every chain's label is in `span`."""

    stack: Array
    span: tuple[Array, Array]
    label: Array

    def __matmul__(self, vector: Array) -> Array:
        return self._own(lambda matrix: matrix @ vector, vector)

    def __rmatmul__(self, vector: Array) -> Array:
        return self._own(lambda matrix: vector @ matrix, vector)

    def _own(self, product: Callable[[Array], Array], like: Array) -> Array:
        def keep(index: Array, kept: Array) -> Array:
            return jnp.where(index == self.label, product(self.stack[index]), kept)

        return jax.lax.fori_loop(*self.span, keep, like)


def map_in_frames(
    function: Callable[..., Any], mesh: Mesh | None, frames: Frames, *arguments: Any
) -> Any:
    """`map_chains` of `function(frame, ...)`, which may use the matrices only through `@`."""
    stack, labels = frames
    if stack.centre.shape[-1] <= MOST_COPIED_DIMENSIONS:
        return map_chains(function, mesh, pick(stack, labels), *arguments)
    span = labels.min(), labels.max() + 1

    def in_own_frame(label: Array, *own: Any) -> Any:
        whiten, colour = (_OneOf(matrix, span, label) for matrix in (stack.whiten, stack.colour))
        frame = Frame(stack.centre[label], whiten, colour, stack.log_jacobian[label])
        return function(frame, *own)

    return map_chains(in_own_frame, mesh, labels, *arguments)
