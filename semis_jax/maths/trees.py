"""Index, update and select whole pytrees of arrays."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def pick(stack: Any, index: Array | int) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], stack)


def put(stack: Any, index: Array, item: Any) -> Any:
    """Replace one item. An index past the end changes nothing."""
    return jax.tree.map(lambda leaf, new: leaf.at[index].set(new, mode="drop"), stack, item)


def choose(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda new, old: jnp.where(condition, new, old), chosen, otherwise)
