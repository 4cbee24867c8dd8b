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


def halves(chains: Tree) -> Tree:
    """From [chain] to [island, chain]."""
    return jax.tree.map(lambda leaf: leaf.reshape(ISLANDS, -1, *leaf.shape[1:]), chains)


def side_by_side(grouped: Tree) -> Tree:
    """From [island, state, chain] to [state, chain]."""

    def regroup(leaf: Array) -> Array:
        return leaf.swapaxes(0, 1).reshape(leaf.shape[1], -1, *leaf.shape[3:])

    return jax.tree.map(regroup, grouped)


def exchanged(particles: Tree) -> Tree:
    """With half of each island's chains given to the other."""

    def exchange(leaf: Array) -> Array:
        quarters = leaf.reshape(len(leaf), ISLANDS, ISLANDS, -1, *leaf.shape[2:])
        return quarters.swapaxes(1, 2).reshape(leaf.shape)

    return jax.tree.map(exchange, particles)
