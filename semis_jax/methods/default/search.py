"""Look for peaks that sampling missed, by batches of climbs."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from semis_jax.maths.kernels.climb import climb
from semis_jax.maths.point import Point
from semis_jax.maths.proposals.mixture import Mixture
from semis_jax.maths.runtime.arrays import Array, namespace
from semis_jax.maths.runtime.compilation import routine
from semis_jax.maths.runtime.lanes import map_chains
from semis_jax.maths.variates import golden_points, normals
from semis_jax.methods.default.peaks import Coverage, cover_peaks
from semis_jax.methods.default.proposal import Proposal
from semis_jax.modelling.evaluation import Tally, add_lanes
from semis_jax.modelling.model import Model

# There is a climb for every few chains: for fewer above these dimensions, where each takes longer.
CHAINS_A_CLIMB, FEW_DIMENSIONS = (2, 4), 10
# One batch of climbs may spend this share of the calls that are left, and its peaks as much again.
BATCH_SHARE = 0.1
# A climb is cut off after this many calls, and half a call for each dimension.
LONGEST_CLIMB = 100
# The first batch starts at prior draws, and of later ones one start in this many. The others lie up
# to this many times as far out as the known mass, which counts up to this many deviations, and are
# spread by at least this.
PRIOR_EVERY, FARTHEST, MOST_DEVIATIONS, LEAST_SPREAD = 3, 1.5, 2.5, 0.05


class Search(NamedTuple):
    starts: Array  # of the next batch
    batches: Array
    calls: Array
    unplaced: Array  # the share of Z in peaks that the proposal had no room for


def begin(prior_draws: Array) -> Search:
    """From one draw for each chain."""
    xp, (chains, dimension) = namespace(prior_draws), prior_draws.shape
    starts = prior_draws[: chains // CHAINS_A_CLIMB[dimension > FEW_DIMENSIONS]]
    return Search(starts, xp.zeros((), int), xp.zeros((), int), xp.zeros(()))


def step(
    key: Array,
    model: Model,
    mesh: Mesh | None,
    search: Search,
    proposal: Proposal,
    chains: Point,
    log_evidence: Array,
    calls_left: Array,
    tally: Tally,
) -> tuple[Search, Coverage]:
    """One batch of climbs. A peak that the proposal misses gets a component, and some chains."""
    xp, budget = namespace(key), BATCH_SHARE * calls_left
    most_calls = xp.minimum(budget / len(search.starts), LONGEST_CLIMB + model.dimension // 2)
    peaks, heights, lanes = _climb(mesh, model, proposal.frame.colour, most_calls, search.starts)
    climbed = add_lanes(tally, lanes._replace(padding=lanes.calls.max() - lanes.calls))
    start = Coverage(proposal.mixture, chains, xp.zeros(()), climbed)
    coverage = cover_peaks(model, mesh, proposal, start, peaks, heights, log_evidence, budget)
    # Peaks that found no room are tried again after the next fit.
    starts = xp.where(coverage.unplaced > 0, peaks, _fresh(key, coverage.mixture, len(peaks)))
    calls = search.calls + coverage.tally.calls - tally.calls
    return Search(starts, search.batches + 1, calls, coverage.unplaced), coverage


@routine("the climbs to peaks", static_argnums=(0,))
def _climb(
    mesh: Mesh | None, model: Model, colour: Array, most_calls: Array, starts: Array
) -> tuple[Array, Array, Tally]:
    return map_chains(partial(climb, model, colour, most_calls), mesh, starts)


def _fresh(key: Array, mixture: Mixture, count: int) -> Array:
    """Prior draws, and points on the far side of the prior from the known mass.

    The tails of a broad peak hide a narrow one from nearly every prior draw, but less so there.
    """
    xp, index = namespace(key), np.arange(count)
    from_prior, turn = index % PRIOR_EVERY == 0, index // PRIOR_EVERY
    away = np.where(from_prior, 0.0, FARTHEST * index / count)
    spread = np.where(from_prior, 1.0, LEAST_SPREAD + golden_points(count))
    pairs = xp.stack([turn % mixture.size, turn // mixture.size % mixture.size])
    known = mixture.components.frame.centre[pairs].mean(axis=0)
    mirrored = -xp.clip(known, -MOST_DEVIATIONS, MOST_DEVIATIONS)
    return away[:, None] * mirrored + spread[:, None] * normals(key, mirrored.shape)
