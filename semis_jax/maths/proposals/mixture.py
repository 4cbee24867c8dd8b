"""The proposal's density, and draws from it.

A mixture has room for a fixed number of components. Loops run over the first `size` alone, so
the empty places cost nothing.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax

from semis_jax.maths.estimators.weights import normalise
from semis_jax.maths.frame import Frame
from semis_jax.maths.proposals.clustering import Clusters
from semis_jax.maths.proposals.contract import SPARE_NORMALS
from semis_jax.maths.proposals.families import Component, families, plain_component
from semis_jax.maths.runtime.arrays import Array, logsumexp, namespace, or_else
from semis_jax.maths.runtime.compilation import offloaded
from semis_jax.maths.runtime.control import build_stack, repeat, replace_rows, switch
from semis_jax.maths.runtime.trees import filled, pick, put
from semis_jax.maths.variates import to_uniform


class Mixture(NamedTuple):
    components: Component  # stacked
    log_weights: Array
    size: Array

    @property
    def capacity(self) -> int:
        return len(self.log_weights)

    @property
    def clusters(self) -> Clusters:
        return Clusters(self.components.frame, self.log_weights, self.size)


def single(frame: Frame, capacity: int) -> Mixture:
    """One Student-t, with room for more components."""
    xp = namespace(frame.centre)
    components = jax.tree.map(lambda leaf: leaf[None], plain_component(frame))
    return Mixture(filled(components, capacity), xp.zeros(capacity), xp.ones((), int))


def extended(mixture: Mixture, frame: Frame, log_weight: Array) -> Mixture:
    """With a Student-t added, for which there must be room. `reweighted` must follow."""
    new = (plain_component(frame), log_weight)
    components, log_weights = put((mixture.components, mixture.log_weights), mixture.size, new)
    return Mixture(components, log_weights, mixture.size + 1)


def reweighted(mixture: Mixture) -> Mixture:
    """With weights that sum to one."""
    return mixture._replace(log_weights=normalise(mixture.clusters.used_log_weights))


@offloaded("the proposal's density")
def log_density(mixture: Mixture, positions: Array) -> Array:
    def term(index: Array) -> Array:
        return _in_family(mixture, index, lambda member, at: member.log_density(at, positions))

    terms = build_stack(term, mixture.size, mixture.capacity)
    log_weights = mixture.clusters.used_log_weights[: len(terms), None]
    return logsumexp(or_else(terms + log_weights, -math.inf), axis=0)


def normals_per_draw(dimension: int) -> int:
    return dimension + SPARE_NORMALS + 1


@offloaded("the proposal's draws")
def draw(mixture: Mixture, normals: Array) -> Array:
    """Independent draws, each made from one row of `normals_per_draw` standard normals."""
    xp, dimension = namespace(normals), mixture.components.frame.centre.shape[1]
    edges = xp.cumsum(xp.exp(mixture.clusters.used_log_weights))
    labels = xp.minimum(xp.searchsorted(edges, to_uniform(normals[:, -1])), mixture.size - 1)

    def place(index: Array, positions: Array) -> Array:
        def own(rows: Array) -> Array:
            return _in_family(mixture, index, lambda member, frame: member.draw(frame, rows))

        return replace_rows(labels == index, own, normals[:, :-1], positions)

    return repeat(mixture.size, place, normals[:, :dimension])


def _in_family(mixture: Mixture, index: Array, function: Callable[[Any, Frame], Array]) -> Array:
    """`function(member, frame)` for one component."""
    frames, members, chosen = mixture.components
    names = [family.__name__ for family in families(frames.centre.shape[1])]

    def call(name: str) -> Array:
        return function(*pick((members[name], frames), index))

    place = sum(place * chosen[name][index] for place, name in enumerate(names))
    return switch(place, [partial(call, name) for name in names])
