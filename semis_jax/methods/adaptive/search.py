"""Look for peaks that sampling missed, by batches of climbs."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from semis_jax.maths.lanes import map_chains
from semis_jax.maths.peaks import climb
from semis_jax.maths.proposals.mixture import Mixture
from semis_jax.maths.trees import pick, put
from semis_jax.maths.variates import normal_block
from semis_jax.methods.adaptive.course import calls_left, proceed, round_phase
from semis_jax.methods.adaptive.state import Phase, State, take_keys
from semis_jax.methods.adaptive.survey import survey_peaks
from semis_jax.modelling.evaluation import add_lanes

# Batches of climbs go on until they have made this share of the calls so far.
CALL_SHARE = 0.1
MOST_SEARCHES = 32


def search_peaks(model: Any, state: State, mesh: Mesh | None) -> State:
    if not model.differentiable:
        return proceed(state, round_phase(state.tuning))
    state, (key,) = take_keys(state, 1)
    dimension, geometry = model.dimension, pick(state.geometries, 0)
    budget = 0.1 * calls_left(state) * state.samples.log_likelihood.size
    most_calls = jnp.minimum(budget / len(state.scouts), 100 + dimension // 2)
    peaks, heights, lanes = map_chains(
        partial(climb, model, geometry.colour, most_calls), mesh, state.scouts
    )
    lanes = lanes._replace(padding=lanes.calls.max() - lanes.calls)
    before = state.status.tally
    state = state._replace(status=state.status._replace(tally=add_lanes(before, lanes)))
    survey = survey_peaks(model, state, mesh, peaks, heights, budget)
    added, unplaced = survey.mixture.size > state.mixture.size, survey.unplaced
    course = state.course._replace(
        searches=state.course.searches + 1,
        search_calls=state.course.search_calls + survey.tally.calls - before.calls,
        unfitted=state.course.unfitted | added,
        unplaced=unplaced,
    )
    state = state._replace(
        status=state.status._replace(tally=survey.tally),
        samples=put(state.samples, jnp.asarray(-1), survey.chains),
        # Peaks that found no room are tried again after the next fit.
        scouts=jnp.where(unplaced > 0, peaks, _fresh_scouts(key, survey.mixture, len(peaks))),
        mixture=survey.mixture,
        course=course,
    )
    each = course.search_calls / course.searches
    thrifty = course.search_calls + each / 2 < CALL_SHARE * survey.tally.calls
    again = thrifty & (course.searches < MOST_SEARCHES) & (unplaced == 0)
    return proceed(state, jnp.where(again, int(Phase.SEARCH), round_phase(state.tuning)))


def _fresh_scouts(key: Array, mixture: Mixture, count: int) -> Array:
    """Prior draws, and points on the far side of the prior from the known mass.

    The tails of a broad peak hide a narrow one from nearly every prior draw, but less so there.
    """
    index = jnp.arange(count)[:, None]
    away = jnp.where(index % 3 == 0, 0.0, 1.5 * index / count)
    spread = jnp.where(index % 3 == 0, 1.0, 0.05 + (index * 0.618034) % 1)
    pairs = jnp.concatenate([index // 3, index // (3 * mixture.size)], axis=1) % mixture.size
    mirrored = -jnp.clip(mixture.components.student.mean[pairs].mean(axis=1), -2.5, 2.5)
    return away * mirrored + spread * normal_block(key, mirrored.shape)
