"""Examine the peaks that climbs found, and give a component to each that the proposal misses."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from semis_jax.maths.lanes import map_chains
from semis_jax.maths.peaks import laplace, probe_offsets
from semis_jax.maths.proposals.mixture import Mixture, log_density, plain_component
from semis_jax.maths.proposals.student import Student, unit_tail
from semis_jax.maths.tempering import Point
from semis_jax.maths.trees import pick, put
from semis_jax.maths.weights import normalise
from semis_jax.methods.adaptive.posterior import log_ratio, transplant
from semis_jax.methods.adaptive.state import State
from semis_jax.methods.start import evaluate_batch
from semis_jax.modelling.evaluation import Tally, add_lanes, empty_tally, evaluate_with_gradient

MOST_PEAKS = 32
# In nats of posterior over proposal, above that of a usual sample: where a peak is too little
# covered, and where draws would hardly ever reach it.
UNCOVERED, UNREACHABLE = 2.0, 8.0
# ln of the share of Z below which a peak is left out, and above which it is given chains.
NEGLIGIBLE, MATERIAL = -8.0, -5.0


class Survey(NamedTuple):
    mixture: Mixture
    chains: Point
    waiting: Array  # the peaks yet to be examined
    examined: Array
    unplaced: Array  # the share of Z in unreachable peaks that got no component
    tally: Tally


def survey_peaks(
    model: Any, state: State, mesh: Mesh | None, peaks: Array, heights: Array, budget: Array
) -> Survey:
    dimension, chains = model.dimension, pick(state.samples, -1)
    points = jnp.concatenate([peaks, chains.position])
    values = jnp.concatenate([heights, chains.log_likelihood])
    log_targets = log_ratio(state, points, values, jnp.zeros(()))
    ratios, usual = jnp.split(log_targets - log_density(state.mixture, points), [len(peaks)])
    # Chains that were put on a peak are no guide to what is usual.
    weights = jax.nn.softmax(-jnp.abs(usual - usual.mean()) / (1 + usual.std()) * 2)
    centre = weights @ usual
    baseline = centre + 2 * weights @ jnp.abs(usual - centre)
    log_evidence = jnp.minimum(state.ladder.log_evidence - state.ladder.wall.log_top, centre)
    log_heights, sampled = jnp.split(log_targets - log_evidence, [len(peaks)])

    def examine(survey: Survey) -> Survey:
        priority = log_heights + 1e3 * (ratios > baseline + UNCOVERED)
        index = jnp.argmax(jnp.where(survey.waiting, priority, -jnp.inf))
        student, flanks, values, tally = _shape(model, state, mesh, peaks[index], survey.tally)
        log_share = log_heights[index] - student.log_jacobian + dimension / 2 * jnp.log(2 * jnp.pi)
        # A component fitted to chains that never spread covers the top, but not the flanks.
        covered = log_ratio(state, flanks, values, log_density(state.mixture, flanks))
        excess = jnp.maximum(ratios[index], covered.max()) - baseline
        distances = jnp.sum(((peaks - peaks[index]) @ student.whiten) ** 2, axis=1)
        same = (distances < dimension + 4) | (jnp.arange(len(peaks)) == index)

        mixture, wanted = survey.mixture, (log_share > NEGLIGIBLE) & (excess > UNCOVERED)
        capacity = len(mixture.components.bent)
        placed = wanted & (mixture.size < capacity)
        student = student._replace(log_weight=jnp.clip(log_share, -4.0, -0.7))
        component = plain_component(student, unit_tail(8, dimension))
        components = put(mixture.components, jnp.where(placed, mixture.size, capacity), component)
        # Chains that start on the peak fit its shape, and jump away if it holds little.
        share = jnp.where(placed & (log_share > MATERIAL), 1 / 32, 0.0)
        lost = wanted & ~placed & (excess > UNREACHABLE)
        return Survey(
            Mixture(components, mixture.size + placed),
            transplant(survey.chains, peaks[index], heights[index], share, mixture.size),
            survey.waiting & ~same,
            survey.examined + 1,
            survey.unplaced + jnp.where(lost, jnp.exp(jnp.minimum(log_share, 0.0)), 0.0),
            tally,
        )

    # No peak holds more than its likelihood, since the prior's whole mass is 1.
    possible = heights - state.ladder.wall.log_top - log_evidence > NEGLIGIBLE
    waiting = possible & ((ratios > baseline + UNCOVERED) | (state.mixture.size > 1))
    most = jnp.minimum(budget // (4 * dimension), MOST_PEAKS)
    survey = Survey(state.mixture, chains, waiting, jnp.int32(0), jnp.zeros(()), state.status.tally)
    survey = jax.lax.while_loop(
        lambda survey: survey.waiting.any() & (survey.examined < most), examine, survey
    )
    # A peak that was never examined may matter if it stands higher than every sample.
    towering = survey.waiting & (ratios > baseline + UNREACHABLE) & (log_heights > sampled.max())
    return survey._replace(
        mixture=_reweighted(survey.mixture), unplaced=survey.unplaced + towering.any()
    )


def _shape(
    model: Any, state: State, mesh: Mesh | None, peak: Array, tally: Tally
) -> tuple[Student, Array, Array, Tally]:
    """The normal that fits a peak; points two deviations out along its axes, and their ln L."""
    geometry = pick(state.geometries, 0)

    def score_at(position: Array) -> tuple[Array, Tally]:
        lane = empty_tally(model.dimension)
        _, gradient, lane = evaluate_with_gradient(model, position, lane, strict=False)
        return gradient - position, lane

    scores, lanes = map_chains(score_at, mesh, peak + probe_offsets(geometry))
    student = laplace(geometry, peak, scores)
    flanks = peak + 2 * jnp.nan_to_num(jnp.concatenate([student.colour, -student.colour]))
    active = jnp.ones(len(flanks), bool)
    return student, flanks, *evaluate_batch(model, flanks, active, add_lanes(tally, lanes), mesh)


def _reweighted(mixture: Mixture) -> Mixture:
    students = mixture.components.student
    used = jnp.arange(len(students.log_weight)) < mixture.size
    log_weights = normalise(jnp.where(used, students.log_weight, -jnp.inf))
    components = mixture.components._replace(student=students._replace(log_weight=log_weights))
    return mixture._replace(components=components)
