"""Partitions of the coordinates. Each coordinate has a label, which it shares with its group."""

import math

import numpy as np

from semis_jax.maths.runtime.arrays import Array, histogram, namespace
from semis_jax.maths.runtime.control import loop


def together(labels: Array) -> Array:
    """The matrix that says which pairs are in one group."""
    return labels[:, None] == labels


def totals(labels: Array, values: Array) -> Array:
    """For each coordinate, the sum over its group."""
    return histogram(labels, 1.0 * values, len(labels))[labels]


def sizes(labels: Array) -> Array:
    return together(labels).sum(axis=1)


def means(labels: Array, values: Array) -> Array:
    return totals(labels, values) / sizes(labels)


def is_least(labels: Array, values: Array) -> Array:
    """Whether each value is the least of its group."""
    return values == namespace(labels).where(together(labels), values, math.inf).min(axis=1)


def ranks(pairs: Array) -> Array:
    """For each coordinate, how many before it are paired with it."""
    return namespace(pairs).tril(pairs, -1).sum(axis=1)


def connected(links: Array) -> Array:
    """The groups that a symmetric matrix of links makes, each labelled by its first member."""
    xp = namespace(links)
    own = xp.arange(len(links), dtype=np.int32)

    def spread(turn: tuple[Array, Array]) -> tuple[Array, Array]:
        labels = turn[0]
        return xp.where(links, labels, labels[:, None]).min(axis=1)[labels], labels

    return loop(lambda turn: (turn[0] != turn[1]).any(), spread, (own, own - 1))[0]
