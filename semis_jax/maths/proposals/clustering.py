"""Expectation-maximisation for a mixture of Student-t's, and the splits that grow it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from semis_jax.maths.geometry import factorise, scatter
from semis_jax.maths.proposals.student import Student, log_radial, unit_tail
from semis_jax.maths.trees import choose, pick, put

# Heavy enough that outliers don't drag a component. Each tail is fitted afterwards.
FREEDOM = 12.0
# In more dimensions than this a split is costly, and is tried only if the cut gains this much.
# Halving a normal gains -0.19 nats a point, and halving a uniform 0.
CHEAP_DIMENSIONS, LEAST_GAIN = 16, -0.12


class Clusters(NamedTuple):
    students: Student
    size: Array


class Membership(NamedTuple):
    """A row a component and a column a point. Rows past the size are not set."""

    log_terms: Array
    squared_radii: Array
    log_density: Array  # of the whole mixture, at each point

    def shares(self, index: Array) -> Array:
        return jnp.nan_to_num(jnp.exp(self.log_terms[index] - self.log_density))


def least_points(dimension: int) -> int:
    """How many points it takes to fit a component's shape."""
    return 2 * dimension + 8


def assign(clusters: Clusters, positions: Array) -> Membership:
    dimension = positions.shape[1]
    tail = unit_tail(FREEDOM, dimension)

    def add(index: Array, membership: Membership) -> Membership:
        student = pick(clusters.students, index)
        radii = jnp.sum(((positions - student.mean) @ student.whiten) ** 2, axis=1)
        terms = student.log_weight + student.log_jacobian + log_radial(tail, radii, dimension)
        return Membership(
            membership.log_terms.at[index].set(terms),
            membership.squared_radii.at[index].set(radii),
            jnp.logaddexp(membership.log_density, terms),
        )

    table = jnp.full((len(clusters.students.mean), len(positions)), -jnp.inf, positions.dtype)
    return jax.lax.fori_loop(0, clusters.size, add, Membership(table, table, table[0]))


def maximise(
    clusters: Clusters, membership: Membership, positions: Array, weights: Array
) -> Clusters:
    """One M step. A component with few points keeps its shape, and one with none is dropped."""
    dimension = positions.shape[1]

    def update(index: Array, updated: Clusters) -> Clusters:
        old, shares = pick(clusters.students, index), weights * membership.shares(index)
        robust = shares / (FREEDOM + membership.squared_radii[index])
        robust, points = robust / robust.sum(), shares.sum()
        shift = robust @ (positions - old.mean)
        covariance = scatter(positions - old.mean - shift, robust)
        log_weight = jnp.log(points / weights.sum())
        new = _student(log_weight, old.mean + shift, covariance)
        mean = old.mean + shift * points / (points + 2 * dimension)
        fitted = (points >= least_points(dimension)) & jnp.isfinite(new.log_jacobian)
        student = choose(fitted, new, old._replace(log_weight=log_weight, mean=mean))
        return _append(updated, student, points > 0.5)

    return jax.lax.fori_loop(0, clusters.size, update, clusters._replace(size=0 * clusters.size))


def split(
    clusters: Clusters, membership: Membership, positions: Array, weights: Array, room: int
) -> Clusters:
    """Halve each component that has the points for it, while there is room."""

    def divide(index: Array, grown: Clusters) -> Clusters:
        parent, shares = pick(clusters.students, index), weights * membership.shares(index)
        log_radii = jnp.log(membership.squared_radii[index] + 0.1)
        halves, gain = _halves(parent, positions, log_radii, shares / shares.sum())
        wanted = shares.sum() >= 2 * least_points(positions.shape[1])
        wanted &= jnp.isfinite(halves.log_jacobian.sum()) & (grown.size < room)
        wanted &= (gain > LEAST_GAIN) | (positions.shape[1] <= CHEAP_DIMENSIONS)
        students = put(grown.students, index, choose(wanted, pick(halves, 0), parent))
        return _append(Clusters(students, grown.size), pick(halves, 1), wanted)

    return jax.lax.fori_loop(0, clusters.size, divide, clusters)


def _halves(
    parent: Student, positions: Array, log_radii: Array, weights: Array
) -> tuple[Student, Array]:
    """Cut across the most two-humped of: the coordinates, the principal axes and the radius."""
    mean = weights @ positions
    centred = positions - mean
    covariance = scatter(centred, weights)
    axes = jnp.linalg.eigh(jnp.nan_to_num(covariance), symmetrize_input=False)[1]
    views = jnp.concatenate(
        [centred, centred @ axes, (log_radii - weights @ log_radii)[:, None]], 1
    )
    views = views / jnp.sqrt(weights @ views**2)
    # For two points of any weights, half the skewness lies midway between them.
    above = views > jnp.clip(weights @ views**3 / 2, -2.0, 2.0)
    upper = jnp.einsum("n,knv->kv", weights, above * jnp.stack([views**0, views, views**2]))
    sides = jnp.stack([jnp.array([[1.0], [0.0], [1.0]]) - upper, upper])
    shares, centres = sides[:, 0], sides[:, 1] / sides[:, 0]
    variances = jnp.maximum(sides[:, 2] / shares - centres**2, 1e-5)
    gains = jnp.sum(shares * jnp.log(shares / jnp.sqrt(variances)), axis=0)
    # A few outliers are no cluster, and the radius is cut only if that is clearly better.
    gains = jnp.where(shares.min(axis=0) > 5 * jnp.sum(weights**2), gains, gains - 10)
    best = jnp.argmax(jnp.nan_to_num(gains.at[-1].add(-0.15), nan=-jnp.inf))
    slope = (weights * views[:, best]) @ centred
    log_radius_spread = jnp.sqrt(weights @ (log_radii - weights @ log_radii) ** 2)

    def half(share: Array, centre: Array, variance: Array) -> Student:
        across = covariance - (1 - variance) * jnp.outer(slope, slope)
        radial = jnp.exp(centre * log_radius_spread) * covariance
        shape = jnp.where(best == views.shape[1] - 1, radial, across)
        return _student(parent.log_weight + jnp.log(share), mean + centre * slope, shape)

    return jax.vmap(half)(shares[:, best], centres[:, best], variances[:, best]), gains[best]


def _student(log_weight: Array, mean: Array, covariance: Array) -> Student:
    whiten, colour = factorise(covariance)
    return Student(log_weight, mean, whiten, colour, -jnp.log(jnp.diagonal(colour)).sum())


def _append(clusters: Clusters, student: Student, wanted: Array) -> Clusters:
    """Places past the size hold nothing of use, so an unwanted one may be written there."""
    return Clusters(put(clusters.students, clusters.size, student), clusters.size + wanted)
