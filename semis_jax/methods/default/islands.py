"""Particles are laid out as [state, chain]. The first half of the chains is one island."""

import jax

from semis_jax.maths.runtime.arrays import Array
from semis_jax.maths.runtime.trees import Tree

ISLANDS = 2


def by_island(particles: Tree) -> Tree:
    """From [state, chain] to [island, particle]."""

    def regroup(leaf: Array) -> Array:
        halves = leaf.reshape(len(leaf), ISLANDS, -1, *leaf.shape[2:]).swapaxes(0, 1)
        return halves.reshape(ISLANDS, -1, *leaf.shape[2:])

    return jax.tree.map(regroup, particles)


def merged(grouped: Tree) -> Tree:
    """With the two leading axes as one."""
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), grouped)
