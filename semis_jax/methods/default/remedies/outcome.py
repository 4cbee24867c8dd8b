"""The default method's figures and verdict, from its last state."""

import math

import numpy as np

from semis_jax.maths.estimators.bridge_sums import independent_size
from semis_jax.maths.estimators.weights import effective_size, normalise
from semis_jax.maths.runtime.arrays import Array, firm
from semis_jax.maths.runtime.trees import filled, put
from semis_jax.maths.symmetry import is_trivial, scattered
from semis_jax.maths.variates import normals
from semis_jax.methods.contract import Outcome
from semis_jax.methods.default import bridge, verdict
from semis_jax.methods.default.islands import merged
from semis_jax.methods.default.levels import with_every_call
from semis_jax.methods.default.remedies.conditions import has_fresh_news, is_cut_short
from semis_jax.methods.default.remedies.course import budget, findings
from semis_jax.methods.default.remedies.state import CHAINS, State
from semis_jax.methods.default.remedies.tempering import log_posterior_weights
from semis_jax.methods.flags import Flag, flag_if

# Where the budget has cut the chains to fewer than this a component, the ladder loses modes.
CHAINS_A_MODE = 12


def finish(state: State) -> Outcome:
    status, ladder, symmetry = state.status, state.tempering, state.proposal.symmetry
    has_rounds = state.history.rounds > 0
    points = bridge.weighted_points(state.bridge) if has_rounds else _last_level(state)
    positions, log_likelihoods, log_weights = points
    if not is_trivial(symmetry):
        positions = scattered(symmetry, positions, normals(state.key, positions.shape))
    status, size = status._replace(flags=status.flags | _flags(state)), effective_size(log_weights)
    if has_rounds and verdict.lacks_overlap(status.log_evidence_error):
        # The bridge then says nothing, and the ladder's figure is the better guess.
        error = np.maximum(np.sqrt(ladder.variance), verdict.NO_OVERLAP)
        status = status._replace(log_evidence=ladder.log_evidence, log_evidence_error=error)
    outcome = Outcome(
        status=status,
        log_evidence_sis=ladder.log_evidence,
        ess=state.watch.checks.ess if has_rounds else size / len(state.particles.position),
        weight_ess=independent_size(state.bridge.sums) if has_rounds else size,
        positions=positions,
        log_likelihoods=log_likelihoods,
        log_weights=normalise(log_weights),
        levels=with_every_call(state.levels, status),
        symmetry=symmetry,
    )
    return firm(outcome)


def _last_level(state: State) -> tuple[Array, Array, Array]:
    particles = merged(state.particles)
    size = len(state.bridge.reservoir.log_weights)
    values = put(np.full(size, -math.inf), np.arange(len(particles[1])), particles.log_likelihood)
    log_weights = log_posterior_weights(state.tempering.temperature, values)
    return filled(particles.position, size), values, log_weights


def _flags(state: State) -> Array:
    status, ladder = state.status, state.tempering
    variance = ladder.variance + status.log_evidence_error**2
    chains, seen = state.particles.position.shape[1], findings(state)
    found = verdict.flags(
        verdict.with_error(state.watch.checks, status.log_evidence_error),
        verdict.lost_mass(
            ladder.lowest_log_evidence, status.log_evidence, variance, status.num_levels
        )
        | (status.log_evidence < state.history.least_log_evidence),
        has_fresh_news(seen.search) | (seen.gain >= verdict.LARGE_GAIN),
        (chains < CHAINS) & (state.proposal.mixture.size.max() * CHAINS_A_MODE > chains),
        np.where(state.tuning.use_gradient, 0.0, state.tuning.open_share),
    )
    found |= flag_if(Flag.CALL_LIMIT, ~seen.reached_goals & (status.flags == 0))
    is_short = is_cut_short(seen.search, budget(state))
    found |= flag_if(Flag.SHORT_SEARCH, is_short & (status.flags == 0))
    unfinished = flag_if(Flag.UNFINISHED, status.flags & ~int(Flag.NOISY) == 0)
    return np.where(state.history.kept > 0, found, unfinished)
