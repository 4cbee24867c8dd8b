"""The figures and the verdict of a run that ended in the core."""

import jax.numpy as jnp
from jax import Array

from semis_jax.maths.estimators.bridge_sums import independent_size
from semis_jax.maths.estimators.weights import effective_size, normalise
from semis_jax.maths.runtime.arrays import firm
from semis_jax.maths.runtime.trees import choose, filled, pick
from semis_jax.maths.symmetry import no_symmetry
from semis_jax.methods.contract import Outcome
from semis_jax.methods.default import bridge, verdict
from semis_jax.methods.default.core.state import Core
from semis_jax.methods.default.islands import merged
from semis_jax.methods.default.levels import with_every_call
from semis_jax.methods.flags import Flag, flag_if

# The share of Z beyond a warp is a rough figure, so an error can stand for no more than this.
MOST_UNREACHED = 0.05


def finish(state: Core) -> Outcome:
    status, has_rounds = state.status, state.rounds.since_fit > 0
    points = choose(has_rounds, bridge.weighted_points(state.bridge), _last_level(state))
    # With no overlap the bridge says nothing, and the ladder's figure is the better guess.
    is_void = ~has_rounds | verdict.lacks_overlap(status.log_evidence_error)
    status = status._replace(
        flags=status.flags | _flags(state),
        log_evidence=jnp.where(is_void, state.ladder.log_evidence, status.log_evidence),
        log_evidence_error=jnp.where(is_void, verdict.NO_OVERLAP, status.log_evidence_error),
    )
    size = effective_size(points[2])
    outcome = Outcome(
        status=status,
        log_evidence_sis=state.ladder.log_evidence,
        ess=jnp.where(has_rounds, state.checks.ess, size / len(state.particles.position)),
        weight_ess=jnp.where(has_rounds, independent_size(state.bridge.sums), size),
        positions=points[0],
        log_likelihoods=points[1],
        log_weights=normalise(points[2]),
        levels=with_every_call(state.levels, status),
        symmetry=no_symmetry(points[0].shape[1]),
    )
    return firm(outcome)


def _last_level(state: Core) -> tuple[Array, Array, Array]:
    size, (log_top, power) = len(state.bridge.reservoir.log_weights), state.target.temperature
    particles = merged(state.particles)
    positions, values = filled(tuple(leaf[-size:] for leaf in particles[:2]), size)
    is_used = (jnp.arange(size) < len(particles.position)) & (values > -jnp.inf)
    return positions, values, jnp.where(is_used, (1 - power) * (values - log_top), -jnp.inf)


def _flags(state: Core) -> Array:
    status, probe, checks, tuning = (
        state.status,
        state.probe,
        state.checks,
        state.adaptation.tuning,
    )
    has_other_mass = probe.is_rugged | (probe.suspects > 0) | probe.is_due
    has_other_mass |= state.ladder.unreached > jnp.minimum(
        status.log_evidence_error, MOST_UNREACHED
    )
    open_share = jnp.where(tuning.use_gradient, 0.0, tuning.open_share)
    checks = verdict.with_error(checks, status.log_evidence_error)
    found = verdict.flags(checks, False, has_other_mass & (status.flags == 0), False, open_share)
    is_reached = state.goals.are_reached(status.log_evidence_error, checks.ess)
    found |= flag_if(Flag.CALL_LIMIT, ~is_reached & (status.flags | found == 0))
    found |= flag_if(Flag.SHORT_SEARCH, probe.is_short & (status.flags == 0))
    found |= verdict.precision_flag(pick(state.particles, -1), status.log_evidence_error)
    unfinished = flag_if(Flag.UNFINISHED, status.flags & ~int(Flag.NOISY) == 0)
    return jnp.where(state.rounds.kept > 0, found, unfinished)
