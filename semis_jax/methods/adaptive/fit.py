"""Fit the proposal and the geometry to the chains' latest samples. No likelihood is called."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from semis_jax.maths.geometry import refit_geometry
from semis_jax.maths.proposals.fitting import Pool, fit_mixture
from semis_jax.maths.proposals.student import Student
from semis_jax.maths.tempering import Point, score
from semis_jax.maths.trees import choose, pick
from semis_jax.methods.adaptive.course import proceed, round_phase
from semis_jax.methods.adaptive.posterior import features, log_ratio
from semis_jax.methods.adaptive.state import Phase, State


def fit_proposal(_model: None, state: State, _mesh: Mesh | None) -> State:
    course, use_gradient = state.course, state.tuning.use_gradient
    first = course.fits == 0
    latest, earlier = state.samples, state.earlier
    points = choose(
        first, jax.tree.map(_by_island, latest), jax.tree.map(_by_quarter, earlier, latest)
    )
    weights = jnp.repeat(
        jnp.where(first, jnp.array([1.0, 0, 0, 1]), 1), latest.log_likelihood.size // 2
    )
    scores = jnp.where(use_gradient, score(jnp.ones(()), points), jnp.nan)
    log_evidence = state.status.log_evidence - state.ladder.wall.log_top
    log_targets = log_ratio(state, points.position, points.log_likelihood, log_evidence)
    pool = Pool(points.position, scores, log_targets, weights)

    geometry = refit_geometry(
        pick(state.geometries, 0), pool.positions, scores, weights / weights.sum(), use_gradient
    )
    whole = Student(jnp.zeros(()), *geometry, jnp.linalg.slogdet(geometry.whiten)[1])
    # New frames may allow longer steps, and a step that is too long is soon shortened.
    step_size = jnp.sqrt(state.tuning.step_size * len(geometry.centre) ** -0.25)
    no = jnp.asarray(False)
    state = state._replace(
        mixture=fit_mixture(state.mixture, whole, pool),
        tuning=state.tuning._replace(step_size=step_size, duration=jnp.full((), 1.5, float)),
        geometries=jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), geometry),
        course=course._replace(
            fits=course.fits + 1,
            kept=0 * course.kept,
            since_fit=0 * course.since_fit,
            settled=no,
            unfitted=no,
            unplaced=0 * course.unplaced,
            earlier_acceptance=course.acceptance,
            earlier_log_evidence=state.status.log_evidence,
            earlier_error=state.status.log_evidence_error,
        ),
    )
    chains: Point = pick(state.samples, -1)
    state = state._replace(origin=features(state, chains.position, chains.log_likelihood))
    search = use_gradient & ((course.fits < 3) | (course.unplaced > 0))
    return proceed(state, jnp.where(search, int(Phase.SEARCH), round_phase(state.tuning)))


def _by_island(samples: Array) -> Array:
    """Hold out a whole island, since chains of one island may be near copies of each other."""
    islands = samples.reshape(len(samples), 2, -1, *samples.shape[2:]).swapaxes(0, 1)
    return jnp.repeat(islands, 2, axis=0).reshape(-1, *samples.shape[2:])


def _by_quarter(earlier: Array, latest: Array) -> Array:
    """Join two rounds so that every fourth chain, whole, makes up the held-out last quarter."""
    both = jnp.concatenate([earlier, latest])
    quarters = both.reshape(len(both), -1, 4, *both.shape[2:])
    return jnp.moveaxis(quarters, 2, 0).reshape(-1, *both.shape[2:])
