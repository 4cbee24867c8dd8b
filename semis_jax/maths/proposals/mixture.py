"""The proposal's density, and draws from it.

A mixture has room for a fixed number of components. Loops run over the first `size` alone, so
the empty places cost nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from semis_jax.maths.proposals.bend import Bend, no_bend, restore, straighten
from semis_jax.maths.proposals.student import Student, Tail, log_radial, unit_student
from semis_jax.maths.proposals.warp import Warp, no_warp, normalise_marginals, restore_marginals
from semis_jax.maths.trees import pick
from semis_jax.maths.variates import NORMALS_PER_CHI_SQUARE, chi_square, to_uniform

# Above this, the samples are too few to fit bends and warps, and drawing through them is slow.
MOST_ENRICHED_DIMENSIONS = 256


class Component(NamedTuple):
    """A spherical Student-t, behind an optional warp, behind a linear map or a bend."""

    student: Student
    tail: Tail
    bent: Array
    bend: Bend
    warped: Array
    warp: Warp


class Mixture(NamedTuple):
    components: Component
    size: Array


def plain_component(student: Student, tail: Tail) -> Component:
    dimension = len(student.mean)
    size = dimension if dimension <= MOST_ENRICHED_DIMENSIONS else 0
    no = jnp.asarray(False)
    return Component(student, tail, no, no_bend(size), no, no_warp(size))


def first_mixture(dimension: int, capacity: int) -> Mixture:
    student, tail = unit_student(dimension)
    one = plain_component(student, tail)
    components = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (capacity, *leaf.shape)), one)
    return Mixture(components, jnp.ones((), jnp.int32))


def log_density(mixture: Mixture, positions: Array) -> Array:
    def add(index: Array, total: Array) -> Array:
        component = pick(mixture.components, index)
        values, log_jacobian = _to_sphere(component, positions)
        radial = log_radial(component.tail, jnp.sum(values**2, axis=1), positions.shape[1])
        term = component.student.log_weight + log_jacobian + radial
        return jnp.logaddexp(total, jnp.where(jnp.isnan(term), -jnp.inf, term))

    return jax.lax.fori_loop(0, mixture.size, add, jnp.full_like(positions[:, 0], -jnp.inf))


def normals_per_draw(dimension: int) -> int:
    return dimension + NORMALS_PER_CHI_SQUARE + 1


def draw(mixture: Mixture, normals: Array) -> Array:
    """Independent draws, each made from one row of `normals_per_draw` standard normals."""
    components, dimension = mixture.components, mixture.components.student.mean.shape[1]
    used = jnp.arange(len(components.bent)) < mixture.size
    edges = jnp.cumsum(jnp.where(used, jnp.exp(components.student.log_weight), 0.0))
    labels = jnp.minimum(jnp.sum(to_uniform(normals[:, -1:]) > edges, axis=1), mixture.size - 1)
    tail = pick(components.tail, labels)
    radii = jnp.sqrt(tail.spread / chi_square(normals[:, dimension:-1], tail.freedom))
    values = radii[:, None] * normals[:, :dimension]

    def place(index: Array, positions: Array) -> Array:
        drawn = _from_sphere(pick(components, index), values)
        return jnp.where((labels == index)[:, None], drawn, positions)

    return jax.lax.fori_loop(0, mixture.size, place, values)


def _to_sphere(component: Component, positions: Array) -> tuple[Array, Array]:
    student, centred = component.student, positions - component.student.mean

    def linear() -> tuple[Array, Array]:
        return centred @ student.whiten, jnp.full(len(centred), student.log_jacobian)

    if positions.shape[1] > MOST_ENRICHED_DIMENSIONS:
        return linear()
    values, log_jacobian = jax.lax.cond(
        component.bent, lambda: straighten(component.bend, centred), linear
    )

    def warped() -> tuple[Array, Array]:
        mapped, log_slopes = normalise_marginals(component.warp, values)
        return mapped, log_jacobian + log_slopes.sum(axis=1)

    return jax.lax.cond(component.warped, warped, lambda: (values, log_jacobian))


def _from_sphere(component: Component, values: Array) -> Array:
    student = component.student
    if values.shape[1] > MOST_ENRICHED_DIMENSIONS:
        return student.mean + values @ student.colour
    plain = jax.lax.cond(
        component.warped, lambda: restore_marginals(component.warp, values), lambda: values
    )
    return student.mean + jax.lax.cond(
        component.bent, lambda: restore(component.bend, plain), lambda: plain @ student.colour
    )
