"""Index, update and select whole pytrees of arrays."""

from typing import Any

import jax
from jax import Array


def pick(stack: Any, index: Array | int | slice) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], stack)


def put(stack: Any, index: Array, item: Any) -> Any:
    """Replace one item. An index past the end changes nothing."""
    return jax.tree.map(lambda leaf, new: leaf.at[index].set(new, mode="drop"), stack, item)


def choose(condition: Array, chosen: Any, otherwise: Any) -> Any:
    """A branch only copies, where a select would compile a kernel for each leaf."""
    return jax.lax.cond(condition, lambda: chosen, lambda: otherwise)
