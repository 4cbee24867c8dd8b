"""Turn a cluster into a component, with each refinement that held-out points favour."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from semis_jax.maths.geometry import curvatures, factorise, scatter
from semis_jax.maths.proposals.bend import fit_bend, straighten
from semis_jax.maths.proposals.mixture import MOST_ENRICHED_DIMENSIONS, Component, plain_component
from semis_jax.maths.proposals.student import Student, fit_tail, log_radial, unit_tail
from semis_jax.maths.proposals.warp import fit_warp, normalise_marginals
from semis_jax.maths.trees import choose, pick

# A bend or a warp slows every draw, so it must gain this many nats a point.
WORTHWHILE = 0.03


class _Candidate(NamedTuple):
    component: Component
    values: Array  # all the points, mapped to the sphere
    log_jacobians: Array
    merit: Array  # the summed log density of the held-out points


def enrich(
    student: Student, positions: Array, scores: Array, shares: Array, training: int
) -> tuple[Component, Array]:
    """The component, and its log density at the points after the first `training`.

    `shares` is how much of each point belongs to the cluster.
    """
    dimension, held_out = positions.shape[1], shares[training:]
    points = shares[:training].sum()
    weights = shares[:training] / points

    def judge(component: Component, values: Array, log_jacobians: Array) -> _Candidate:
        radii = jnp.sum(values[training:] ** 2, axis=1)
        tail, merit = fit_tail(radii, held_out, dimension)
        merit = jnp.nan_to_num(merit + held_out @ log_jacobians, nan=-jnp.inf)
        return _Candidate(component._replace(tail=tail), values, log_jacobians, merit)

    def linear(frame: Student) -> _Candidate:
        values = (positions - frame.mean) @ frame.whiten
        component = plain_component(frame, unit_tail(8, dimension))
        return judge(component, values, jnp.full_like(held_out, frame.log_jacobian))

    def better(new: _Candidate, old: _Candidate) -> _Candidate:
        return choose(new.merit > old.merit + WORTHWHILE * (held_out.sum() + 100), new, old)

    def refined(plain: _Candidate) -> _Candidate:
        mean = weights @ positions[:training]
        bend = fit_bend(positions[:training] - mean, weights)
        values, log_jacobians = straighten(bend, positions - mean)
        frame = plain.component.student._replace(mean=mean)
        component = plain.component._replace(student=frame, bent=jnp.asarray(True), bend=bend)
        bent = judge(component, values, log_jacobians[training:])
        # A bend drops the correlations that are only noise, which may pay only once it is warped.
        both = jax.lax.map(warped, _stack(plain, bent))
        return better(pick(both, 1), pick(both, 0))

    def warped(plain: _Candidate) -> _Candidate:
        warp = fit_warp(plain.values[:training], weights)
        values, log_slopes = normalise_marginals(warp, plain.values[training:])
        component = plain.component._replace(warped=jnp.asarray(True), warp=warp)
        values = plain.values.at[training:].set(values)
        return better(judge(component, values, plain.log_jacobians + log_slopes.sum(axis=1)), plain)

    sharp = _sharpen(student, positions[:training], scores[:training], weights)
    both = jax.vmap(linear)(_stack(student, sharp))
    best = pick(both, jnp.argmax(both.merit))
    if dimension <= MOST_ENRICHED_DIMENSIONS:
        plenty = points > 4 * dimension + 200
        best = jax.lax.cond(plenty, refined, lambda old: old, best)
    return best.component, best.log_jacobians + _log_radial(best, training)


def _stack(*trees: Any) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def _log_radial(candidate: _Candidate, training: int) -> Array:
    values = candidate.values[training:]
    return log_radial(candidate.component.tail, jnp.sum(values**2, axis=1), values.shape[1])


def _sharpen(student: Student, positions: Array, scores: Array, weights: Array) -> Student:
    """Match the scores as well as the positions, which is exact for a normal posterior."""
    mean = weights @ positions
    shrinkage = 0.01 * positions.shape[1] * jnp.sum(weights**2)
    whiten, colour = factorise(scatter((positions - mean) @ student.whiten, weights, shrinkage))
    log_jacobian = student.log_jacobian - jnp.log(jnp.diagonal(colour)).sum()
    whiten, colour = student.whiten @ whiten, colour @ student.colour
    values, axes = curvatures(scores @ colour.T, weights, shrinkage)
    widths = values**-0.25
    whiten, colour = whiten @ (axes / widths) @ axes.T, (axes * widths) @ axes.T @ colour
    mean = mean + (colour @ (weights @ scores)) @ colour
    return Student(student.log_weight, mean, whiten, colour, log_jacobian - jnp.log(widths).sum())
