"""A wide run's figures and verdict, from its last state."""

import math

from semis_jax.maths.estimators.bridge_sums import independent_size
from semis_jax.maths.estimators.weights import normalise
from semis_jax.maths.runtime.arrays import Array, firm, namespace
from semis_jax.maths.runtime.control import either
from semis_jax.maths.runtime.trees import choose, filled
from semis_jax.maths.symmetry import no_symmetry
from semis_jax.methods.contract import Outcome
from semis_jax.methods.default import bridge, verdict
from semis_jax.methods.default.wide.state import CPU_CHAINS, Wide
from semis_jax.methods.default.wide.steps import findings
from semis_jax.methods.flags import Flag, flag_if


def finish(state: Wide) -> Outcome:
    xp, status, level = namespace(state.key), state.status, state.annealing
    has_rounds, (count, dimension) = state.history.since_fit > 0, state.chains.position.shape
    positions, log_likelihoods, log_weights = either(
        has_rounds, lambda: bridge.weighted_points(state.bridge), lambda: _chains(state)
    )
    # With no overlap the bridge says nothing, and the integral is the better guess.
    log_evidence, error = choose(
        has_rounds & ~verdict.lacks_overlap(status.log_evidence_error),
        (status.log_evidence, status.log_evidence_error),
        (level.log_evidence, xp.maximum(level.error, verdict.NO_OVERLAP)),
    )
    flags = status.flags | _flags(state)
    outcome = Outcome(
        status=status._replace(flags=flags, log_evidence=log_evidence, log_evidence_error=error),
        log_evidence_sis=level.log_evidence,
        ess=xp.where(has_rounds, state.watch.checks.ess, 1.0 * count),
        weight_ess=xp.where(has_rounds, independent_size(state.bridge.sums), 1.0 * count),
        positions=positions,
        log_likelihoods=log_likelihoods,
        log_weights=normalise(log_weights),
        levels=state.levels,
        symmetry=no_symmetry(dimension, xp),
    )
    return firm(outcome)


def _chains(state: Wide) -> tuple[Array, Array, Array]:
    xp, size = namespace(state.key), len(state.bridge.reservoir.log_weights)
    is_used = xp.arange(size) < len(state.chains.position)
    return *filled(state.chains[:2], size), xp.where(is_used, 0.0, -math.inf)


def _flags(state: Wide) -> Array:
    xp, status = namespace(state.key), state.status
    no = xp.asarray(False)
    found = verdict.flags(
        state.watch.checks, no, state.history.is_rugged | ~state.history.is_tried, no, xp.zeros(())
    )
    found |= flag_if(Flag.CALL_LIMIT, ~findings(state).reached_goals & (status.flags | found == 0))
    is_short = len(state.chains.position) < CPU_CHAINS  # which only the budget lowers
    found |= flag_if(Flag.SHORT_SEARCH, is_short & (status.flags == 0))
    unfinished = flag_if(Flag.UNFINISHED, status.flags & ~int(Flag.NOISY) == 0)
    return xp.where(state.history.kept > 0, found, unfinished)
