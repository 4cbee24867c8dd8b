"""The default method's figures and verdict, from its last state."""

import math

from semis_jax.maths.estimators.bridge_sums import independent_size
from semis_jax.maths.estimators.weights import effective_size, normalise
from semis_jax.maths.runtime.arrays import Array, firm, namespace
from semis_jax.maths.runtime.control import when
from semis_jax.maths.runtime.trees import choose, filled, put
from semis_jax.maths.symmetry import is_trivial, scattered
from semis_jax.maths.variates import normals
from semis_jax.methods.contract import Outcome
from semis_jax.methods.default import bridge, verdict
from semis_jax.methods.default.course import budget, findings, with_every_call
from semis_jax.methods.default.islands import merged
from semis_jax.methods.default.schedule import has_fresh_news, is_cut_short
from semis_jax.methods.default.state import CPU_CHAINS, State
from semis_jax.methods.default.tempering import log_posterior_weights
from semis_jax.methods.flags import Flag, flag_if

# Where the budget has cut the chains to fewer than this a component, the ladder loses modes.
CHAINS_A_MODE = 12


def finish(state: State) -> Outcome:
    xp, status, ladder = namespace(state.key), state.status, state.tempering
    has_rounds = state.history.rounds > 0
    points = choose(has_rounds, bridge.weighted_points(state.bridge), _last_level(state))
    positions, log_likelihoods, log_weights = points
    symmetry = state.proposal.symmetry
    positions = when(
        ~is_trivial(symmetry),
        lambda folded: scattered(symmetry, folded, normals(state.key, folded.shape)),
        positions,
    )
    # With no overlap the bridge says nothing, and the ladder's figure is the better guess.
    log_evidence, error = choose(
        has_rounds & verdict.lacks_overlap(status.log_evidence_error),
        (ladder.log_evidence, xp.maximum(xp.sqrt(ladder.variance), verdict.NO_OVERLAP)),
        (status.log_evidence, status.log_evidence_error),
    )
    flags = status.flags | _flags(state)
    size = effective_size(log_weights)
    outcome = Outcome(
        status=status._replace(flags=flags, log_evidence=log_evidence, log_evidence_error=error),
        log_evidence_sis=ladder.log_evidence,
        ess=xp.where(has_rounds, state.watch.checks.ess, size / len(state.particles.position)),
        weight_ess=xp.where(has_rounds, independent_size(state.bridge.sums), size),
        positions=positions,
        log_likelihoods=log_likelihoods,
        log_weights=normalise(log_weights),
        levels=with_every_call(state.levels, status),
        symmetry=symmetry,
    )
    return firm(outcome)


def _last_level(state: State) -> tuple[Array, Array, Array]:
    xp, particles = namespace(state.key), merged(state.particles)
    size = len(state.bridge.reservoir.log_weights)
    values = put(xp.full(size, -math.inf), xp.arange(len(particles[1])), particles.log_likelihood)
    log_weights = log_posterior_weights(state.tempering.temperature, values)
    return filled(particles.position, size), values, log_weights


def _flags(state: State) -> Array:
    xp, status, ladder = namespace(state.key), state.status, state.tempering
    variance = ladder.variance + status.log_evidence_error**2
    chains, seen = state.particles.position.shape[1], findings(state)
    found = verdict.flags(
        state.watch.checks,
        verdict.lost_mass(
            ladder.lowest_log_evidence, status.log_evidence, variance, status.num_levels
        ),
        has_fresh_news(seen.search) | (seen.gain >= verdict.LARGE_GAIN),
        (chains < CPU_CHAINS) & (state.proposal.mixture.size.max() * CHAINS_A_MODE > chains),
        xp.where(state.tuning.use_gradient, 0.0, state.tuning.open_share),
    )
    found |= flag_if(Flag.CALL_LIMIT, ~seen.reached_goals & (status.flags == 0))
    # The search's usual calls go with the number of chains, which only the budget lowers.
    is_short = (chains < CPU_CHAINS) | is_cut_short(seen.search, budget(state))
    found |= flag_if(Flag.SHORT_SEARCH, is_short & (status.flags == 0))
    unfinished = flag_if(Flag.UNFINISHED, status.flags & ~int(Flag.NOISY) == 0)
    return xp.where(state.history.kept > 0, found, unfinished)
