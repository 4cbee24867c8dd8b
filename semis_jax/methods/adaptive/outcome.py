"""The default method's figures and verdict, from its last state."""

import jax.numpy as jnp
from jax import Array

from semis_jax.maths import bridge
from semis_jax.maths.reservoir import log_inflation
from semis_jax.maths.trees import choose
from semis_jax.maths.weights import effective_size, normalise
from semis_jax.methods.adaptive.course import goals_met
from semis_jax.methods.adaptive.ladder import log_posterior_weights
from semis_jax.methods.adaptive.state import CPU_CHAINS, State
from semis_jax.methods.contract import Outcome
from semis_jax.methods.flags import Flag, flag_if

# Where the budget has cut the chains to fewer than this a component, the ladder loses modes.
CHAINS_A_MODE = 12


def finish(state: State) -> Outcome:
    bridged = state.course.rounds > 0
    positions, values, log_weights = choose(bridged, _harvested(state), _last_level(state))
    status, sums = state.status, state.harvest.sums
    # With no overlap the bridge says nothing, and the ladder's figure is the better guess.
    lost = bridged & ~(status.log_evidence_error < 0.5)
    status = status._replace(
        flags=status.flags | _verdict(state),
        log_evidence=jnp.where(lost, state.ladder.log_evidence, status.log_evidence),
        log_evidence_error=jnp.where(
            lost, jnp.maximum(jnp.sqrt(state.ladder.variance), 0.5), status.log_evidence_error
        ),
    )
    # The search for peaks may have made calls since the last row was written.
    unlisted = status.tally.calls - state.levels.calls.sum(dtype=jnp.int32)
    calls = state.levels.calls.at[status.num_levels - 1].add(unlisted)
    return Outcome(
        status=status,
        log_evidence_sis=state.ladder.log_evidence,
        ess=jnp.where(
            bridged, state.checks.ess, effective_size(log_weights) / len(state.samples[0])
        ),
        weight_ess=jnp.where(bridged, bridge.independent_size(sums), effective_size(log_weights)),
        positions=positions,
        log_likelihoods=values,
        log_weights=normalise(log_weights),
        levels=state.levels._replace(calls=calls),
    )


def _harvested(state: State) -> tuple[Array, Array, Array]:
    reservoir = state.harvest.reservoir
    points, log_change = reservoir.points, bridge.estimate(state.harvest.sums)[0]
    # The chains' density is prior × L / Z, where their weights took it to be over the guess.
    correction = jnp.where(points.from_chain & jnp.isfinite(log_change), log_change, 0.0)
    log_weights = reservoir.log_weights + log_inflation(reservoir) + correction
    return points.position, points.log_likelihood, log_weights


def _last_level(state: State) -> tuple[Array, Array, Array]:
    values = state.samples.log_likelihood.ravel()
    spare = (0, len(state.harvest.reservoir.log_weights) - len(values))
    positions = jnp.pad(state.samples.position.reshape(len(values), -1), (spare, (0, 0)))
    values = jnp.pad(values, spare, constant_values=-jnp.inf)
    return positions, values, log_posterior_weights(state.ladder.wall, values)


def _verdict(state: State) -> Array:
    checks, status, harvested = state.checks, state.status, state.course.kept > 0
    # An island's Z is unbiased, so it is often far too low but seldom far too high. If both are,
    # they saw mass that the chains have since lost.
    spread = jnp.sqrt(state.ladder.variance + status.log_evidence_error**2)
    # Its stated error leaves out what each level inherits from the last.
    allowed = 1.0 + 5 * spread + 0.05 * status.num_levels
    lost_mass = state.ladder.lower_log_evidence - status.log_evidence > allowed
    short = (status.log_evidence_error > state.goals.target_error) | (
        checks.ess < state.goals.min_ess
    )
    chains = len(state.origin)
    crowded = (chains < CPU_CHAINS) & (state.mixture.size * CHAINS_A_MODE > chains)
    open_share = jnp.where(state.tuning.use_gradient, 0.0, state.tuning.open_share)
    found = (
        flag_if(Flag.CALL_LIMIT, short & ~goals_met(state) & (status.flags == 0))
        | flag_if(Flag.STUCK, checks.remembers)
        | flag_if(Flag.HEAVY_TAIL, checks.heavy_tail)
        | flag_if(Flag.DISAGREEMENT, checks.drifts | lost_mass)
        | flag_if(Flag.MISSED_PEAK, checks.stray | crowded | (state.course.unplaced > 0.02))
        | flag_if(Flag.OPEN_SLICE, open_share > 0.05)
        | flag_if(Flag.SHRINK_LIMIT, (open_share > 0) & (open_share <= 0.05))
    )
    return jnp.where(
        harvested, found, flag_if(Flag.UNFINISHED, status.flags & ~int(Flag.NOISY) == 0)
    )
