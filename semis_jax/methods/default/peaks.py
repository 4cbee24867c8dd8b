"""Examine the peaks that climbs found, and give a component to each that the proposal misses."""

import math
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from semis_jax.maths.estimators.weights import normalise
from semis_jax.maths.frame import Frame
from semis_jax.maths.point import Point, log_prior
from semis_jax.maths.proposals.mixture import Mixture, extended, reweighted
from semis_jax.maths.proposals.peak_shape import laplace, probe_offsets
from semis_jax.maths.runtime.arrays import Array, namespace, squared_norms
from semis_jax.maths.runtime.control import loop, when
from semis_jax.methods.calls import probe
from semis_jax.methods.default.proposal import Proposal
from semis_jax.methods.default.rounds import transplant
from semis_jax.modelling.evaluation import Tally
from semis_jax.modelling.model import Model

# Examined in one batch. Each costs two gradients a dimension.
MOST_PEAKS, CALLS_A_DIMENSION = 32, 2
# In nats of posterior over proposal, above that of a usual sample: where a peak is too little
# covered, and where draws would hardly ever reach it.
UNCOVERED, UNREACHABLE = 2.0, 8.0
# ln of the share of Z below which a peak is left out, and above which it is given chains.
NEGLIGIBLE, MATERIAL = -8.0, -5.0
# That share of the chains: enough to fit its shape. They jump away if it holds little.
CHAIN_SHARE = 1 / 32
# A new component's ln weight is its rough share, but enough to be drawn, and under a half.
LOG_WEIGHTS = -4.0, -0.7
# A climb found the same peak if its squared distance is under the dimension and this margin.
SAME_PEAK = 4.0
# A usual ratio is at most this many mean deviations above the chains' centre.
USUAL_DEVIATIONS = 2


class Coverage(NamedTuple):
    mixture: Mixture
    chains: Point
    unplaced: Array  # the share of Z in unreachable peaks that got no component
    tally: Tally


class _Queue(NamedTuple):
    coverage: Coverage
    waiting: Array  # which peaks are yet to be examined
    examined: Array


def cover_peaks(
    model: Model,
    mesh: Mesh | None,
    proposal: Proposal,
    start: Coverage,
    peaks: Array,
    heights: Array,
    log_evidence: Array,
    budget: Array,
) -> Coverage:
    """`heights` is ln L at the peaks, and `log_evidence` a rough ln Z."""
    xp, dimension, chains = namespace(peaks), model.dimension, start.chains
    centre, usual = _usual(proposal.log_ratios(chains.position, chains.log_likelihood))
    log_evidence = xp.minimum(log_evidence, proposal.log_top + centre)
    excesses = proposal.log_ratios(peaks, heights) - usual
    log_densities = (heights - log_evidence) + log_prior(peaks)

    def examine(queue: _Queue) -> _Queue:
        index = xp.argmax(xp.where(queue.waiting, log_densities, -math.inf))
        frame, tally = _shape(model, mesh, proposal.frame, peaks[index], queue.coverage.tally)
        log_share = log_densities[index] - frame.log_jacobian - log_prior(xp.zeros(dimension))
        coverage = queue.coverage._replace(tally=tally)
        coverage = _place(coverage, frame, heights[index], log_share, excesses[index])
        same = squared_norms(frame.white(peaks)) < dimension + SAME_PEAK
        waiting = queue.waiting & ~same & (xp.arange(len(peaks)) != index)
        return _Queue(coverage, waiting, queue.examined + 1)

    # No peak holds more than its likelihood, since the prior's whole mass is 1.
    possible = heights - log_evidence > NEGLIGIBLE
    waiting = possible & (excesses > UNCOVERED)
    most = xp.minimum(budget // (CALLS_A_DIMENSION * dimension), MOST_PEAKS)
    coverage, waiting, _ = loop(
        lambda queue: queue.waiting.any() & (queue.examined < most),
        examine,
        _Queue(start, waiting, xp.zeros((), int)),
    )
    # A peak that was never examined may matter if it stands higher than every sample.
    sampled = (chains.log_likelihood - log_evidence) + log_prior(chains.position)
    towering = waiting & (excesses > UNREACHABLE) & (log_densities > sampled.max())
    unplaced = coverage.unplaced + towering.any()
    return coverage._replace(mixture=reweighted(coverage.mixture), unplaced=unplaced)


def _usual(log_ratios: Array) -> tuple[Array, Array]:
    """The centre and the top of the chains' ratios, but for any that were put on a peak."""
    xp = namespace(log_ratios)
    distances = xp.abs(log_ratios - log_ratios.mean()) / (1 + log_ratios.std())
    weights = xp.exp(normalise(-USUAL_DEVIATIONS * distances))
    centre = weights @ log_ratios
    return centre, centre + USUAL_DEVIATIONS * weights @ xp.abs(log_ratios - centre)


def _shape(
    model: Model, mesh: Mesh | None, whole: Frame, peak: Array, tally: Tally
) -> tuple[Frame, Tally]:
    """The normal that fits a peak."""
    around = peak + probe_offsets(whole)
    _, gradients, tally = probe(model, around, np.ones(len(around), bool), tally, mesh)
    return laplace(whole, peak, gradients - around), tally


def _place(
    coverage: Coverage, frame: Frame, height: Array, log_share: Array, excess: Array
) -> Coverage:
    """Add a component for a peak that isn't covered, if it matters and there is room."""
    xp, mixture = namespace(log_share), coverage.mixture
    wanted, has_room = log_share > NEGLIGIBLE, mixture.size < mixture.capacity

    def add(coverage: Coverage) -> Coverage:
        share = CHAIN_SHARE * (log_share > MATERIAL)
        return coverage._replace(
            mixture=extended(mixture, frame, xp.clip(log_share, *LOG_WEIGHTS)),
            chains=transplant(coverage.chains, frame.centre, height, share, mixture.size),
        )

    is_lost = wanted & ~has_room & (excess > UNREACHABLE)
    unplaced = coverage.unplaced + xp.where(is_lost, xp.exp(xp.minimum(log_share, 0.0)), 0.0)
    return when(wanted & has_room, add, coverage._replace(unplaced=unplaced))
