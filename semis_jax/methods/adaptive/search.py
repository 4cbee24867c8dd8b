"""Look for peaks that sampling missed, and give each a component and some chains."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from semis_jax.maths.lanes import map_chains
from semis_jax.maths.peaks import climb, laplace, probe_offsets
from semis_jax.maths.proposals.mixture import (
    Mixture,
    choose,
    log_density,
    pick,
    plain_component,
    put,
)
from semis_jax.maths.proposals.student import unit_tail
from semis_jax.maths.tempering import Point
from semis_jax.maths.variates import normal_block
from semis_jax.maths.weights import normalise
from semis_jax.methods.adaptive.course import calls_left, proceed, round_phase
from semis_jax.methods.adaptive.posterior import log_ratio, transplant
from semis_jax.methods.adaptive.state import Phase, State, take_keys
from semis_jax.modelling.evaluation import Tally, add_lanes, empty_tally, evaluate_with_gradient

MOST_PEAKS = 24
# Batches of climbs go on until they have made this share of the calls so far.
CALL_SHARE = 0.1
MOST_SEARCHES = 32
# In nats of posterior over proposal, above that of a usual sample: where a peak is too little
# covered, and where draws would hardly ever reach it.
UNCOVERED, UNREACHABLE = 2.0, 8.0
# ln of the share of Z below which a peak is left out.
NEGLIGIBLE = -8.0


class _Survey(NamedTuple):
    mixture: Mixture
    chains: Point
    waiting: Array  # the peaks yet to be examined
    examined: Array
    unplaced: Array
    tally: Tally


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

    chains = pick(state.samples, -1)
    points = jnp.concatenate([peaks, chains.position])
    values = jnp.concatenate([heights, chains.log_likelihood])
    ratios = log_ratio(state, points, values, log_density(state.mixture, points))
    usual = ratios[len(peaks) :]
    excess = ratios[: len(peaks)] - usual.mean() - usual.std()
    log_evidence = jnp.minimum(state.ladder.log_evidence - state.ladder.wall.log_cap, usual.mean())
    log_heights = log_ratio(state, peaks, heights, jnp.zeros_like(heights)) - log_evidence
    # No peak holds more than its likelihood, since the prior's whole mass is 1.
    possible = heights - state.ladder.wall.log_cap - log_evidence > NEGLIGIBLE

    def gradient_at(position: Array) -> tuple[Array, Tally]:
        _, gradient, tally = evaluate_with_gradient(
            model, position, empty_tally(dimension), strict=False
        )
        return gradient - position, tally

    def examine(survey: _Survey) -> _Survey:
        index = jnp.argmax(jnp.where(survey.waiting, log_heights, -jnp.inf))
        scores, lanes = map_chains(gradient_at, mesh, peaks[index] + probe_offsets(geometry))
        student = laplace(geometry, peaks[index], scores)
        log_share = log_heights[index] - student.log_jacobian + dimension / 2 * jnp.log(2 * jnp.pi)
        distances = jnp.sum(((peaks - peaks[index]) @ student.whiten) ** 2, axis=1)
        same = (distances < dimension + 4) | (jnp.arange(len(peaks)) == index)

        mixture, material = survey.mixture, log_share > NEGLIGIBLE
        placed = material & (mixture.count < len(mixture.components.bent))
        student = student._replace(log_weight=jnp.clip(log_share, -4.0, -0.7))
        component = plain_component(student, unit_tail(8, dimension))
        place = jnp.where(placed, mixture.count, len(mixture.components.bent))
        # Chains that start on the peak fit its shape, and jump away if it holds little.
        share = jnp.where(placed & (log_share > -5), 1 / 32, 0.0)
        lost = material & ~placed & (excess[index] > UNREACHABLE)
        return _Survey(
            Mixture(put(mixture.components, place, component), mixture.count + placed),
            transplant(survey.chains, peaks[index], heights[index], share, mixture.count),
            survey.waiting & ~same,
            survey.examined + 1,
            survey.unplaced + jnp.where(lost, jnp.exp(jnp.minimum(log_share, 0.0)), 0.0),
            add_lanes(survey.tally, lanes),
        )

    most = jnp.minimum(budget // (2 * dimension), MOST_PEAKS)
    tally = add_lanes(state.status.tally, lanes)
    waiting = possible & (excess > UNCOVERED)
    survey = _Survey(state.mixture, chains, waiting, jnp.int32(0), jnp.zeros(()), tally)
    survey = jax.lax.while_loop(
        lambda survey: survey.waiting.any() & (survey.examined < most), examine, survey
    )
    # A peak that was never examined may matter if it stands higher than every sample.
    highest = log_ratio(state, chains.position, chains.log_likelihood, 0 * usual).max()
    towering = survey.waiting & (excess > UNREACHABLE) & (log_heights + log_evidence > highest)
    added = survey.mixture.count > state.mixture.count
    unplaced = survey.unplaced + towering.any()
    course = state.course._replace(
        searches=state.course.searches + 1,
        search_calls=state.course.search_calls + survey.tally.calls - state.status.tally.calls,
        unfitted=state.course.unfitted | added,
        unplaced=unplaced,
    )
    state = state._replace(
        status=state.status._replace(tally=survey.tally),
        samples=put(state.samples, jnp.asarray(-1), survey.chains),
        # Peaks that found no room are tried again after the next fit.
        scouts=jnp.where(unplaced > 0, peaks, _fresh_scouts(key, survey.mixture, len(peaks))),
        mixture=choose(added, _reweighted(survey.mixture), state.mixture),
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
    pairs = jnp.concatenate([index // 3, index // (3 * mixture.count)], axis=1) % mixture.count
    mirrored = -jnp.clip(mixture.components.student.mean[pairs].mean(axis=1), -2.5, 2.5)
    return away * mirrored + spread * normal_block(key, mirrored.shape)


def _reweighted(mixture: Mixture) -> Mixture:
    students = mixture.components.student
    used = jnp.arange(len(students.log_weight)) < mixture.count
    students = students._replace(
        log_weight=normalise(jnp.where(used, students.log_weight, -jnp.inf))
    )
    return mixture._replace(components=mixture.components._replace(student=students))
