"""Fit the proposal and the geometry to the chains' latest samples. No likelihood is called."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from semis_jax.maths.geometry import refit_geometry
from semis_jax.maths.proposals.fitting import Pool, fit_mixture
from semis_jax.maths.proposals.mixture import choose, pick
from semis_jax.maths.tempering import Point, TemperedWall, score
from semis_jax.methods.adaptive.course import proceed, round_phase
from semis_jax.methods.adaptive.state import Phase, State


def posterior_wall() -> TemperedWall:
    return TemperedWall(jnp.full((), jnp.inf, float), jnp.ones(()))


def features(state: State, positions: Array, log_likelihoods: Array) -> Array:
    """The coordinates and ln L, near zero so that their sums keep their precision."""
    centred = positions - state.geometries.centre[0]
    return jnp.concatenate([centred, (log_likelihoods - state.ladder.wall.log_cap)[..., None]], -1)


def fit_proposal(_model: None, state: State, _mesh: Mesh | None) -> State:
    course, use_gradient = state.course, state.tuning.use_gradient
    first = course.fits == 0
    points = jax.tree.map(_by_quarter, choose(first, state.samples, state.earlier), state.samples)
    ones = jnp.ones_like(state.samples.log_likelihood)
    weights = _by_quarter(ones * ~first, ones)
    scores = jnp.where(use_gradient, score(posterior_wall(), points), jnp.nan)
    relative = points.log_likelihood - state.ladder.wall.log_cap
    pool = Pool(
        points.position, scores, relative - jnp.sum(points.position**2, axis=1) / 2, weights
    )

    geometry = refit_geometry(
        pick(state.geometries, 0), pool.positions, scores, weights / weights.sum(), use_gradient
    )
    # The first fit starts from the geometry, whose frame is a fair guess at one component's.
    students = state.mixture.components.student
    guess = students._replace(
        mean=students.mean.at[0].set(geometry.centre),
        whiten=students.whiten.at[0].set(geometry.whiten),
        colour=students.colour.at[0].set(geometry.colour),
        log_jacobian=students.log_jacobian.at[0].set(jnp.linalg.slogdet(geometry.whiten)[1]),
    )
    components = state.mixture.components._replace(student=choose(first, guess, students))
    no = jnp.asarray(False)
    state = state._replace(
        mixture=fit_mixture(state.mixture._replace(components=components), pool),
        geometries=jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), geometry),
        course=course._replace(
            fits=course.fits + 1,
            since_fit=0 * course.since_fit,
            settled=no,
            unfitted=no,
            earlier_acceptance=course.acceptance,
        ),
    )
    chains: Point = pick(state.samples, -1)
    state = state._replace(origin=features(state, chains.position, chains.log_likelihood))
    search = use_gradient & (first | (course.unplaced > 0))
    return proceed(state, jnp.where(search, int(Phase.SEARCH), round_phase(state.tuning)))


def _by_quarter(earlier: Array, latest: Array) -> Array:
    """Join two rounds so that every fourth chain, whole, makes up the held-out last quarter."""
    both = jnp.concatenate([earlier, latest])
    quarters = both.reshape(len(both), -1, 4, *both.shape[2:])
    return jnp.moveaxis(quarters, 2, 0).reshape(-1, *both.shape[2:])
