"""Map a function of one chain over all chains, on one device or across a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def map_chains(function: Callable[..., Any], mesh: Mesh | None, *arguments: Any) -> Any:
    """`jax.vmap(function)(*arguments)`, with the chains shared out over the mesh's devices.

    Each device runs its own loops to their end, so no collective is needed inside one.
    """
    if mesh is None:
        return jax.vmap(function)(*arguments)
    count = jax.tree.leaves(arguments)[0].shape[0]
    filled = jnp.arange(count + -count % mesh.size) % count
    split = PartitionSpec(mesh.axis_names)
    sharded = jax.shard_map(
        jax.vmap(function), mesh=mesh, in_specs=split, out_specs=split, check_vma=False
    )
    outputs = sharded(*jax.tree.map(lambda leaf: leaf[filled], arguments))
    whole = jax.lax.with_sharding_constraint(outputs, NamedSharding(mesh, PartitionSpec()))
    return jax.tree.map(lambda leaf: leaf[:count], whole)
