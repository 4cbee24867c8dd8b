"""What comes next: the budget, the goals, and the table of levels."""

import jax.numpy as jnp
from jax import Array

from semis_jax.maths.trees import put
from semis_jax.methods.adaptive.state import (
    DRAWS,
    FINE_ACCEPTANCE,
    MAX_LEVELS,
    Phase,
    State,
    Tuning,
)
from semis_jax.methods.contract import DONE, Levels, with_phase
from semis_jax.methods.flags import Flag

# After these, more calls would not help.
_HOPELESS = int(Flag.NO_SUPPORT | Flag.FEW_SEEDS | Flag.LEVEL_LIMIT)
_ONE_ROUND_ONLY = int(Flag.NOISY | Flag.PRECISION)


def level_phase(tuning: Tuning) -> Array:
    return jnp.where(tuning.use_gradient, int(Phase.HAMILTONIAN_LEVEL), int(Phase.SLICE_LEVEL))


def round_phase(tuning: Tuning) -> Array:
    return jnp.where(tuning.use_gradient, int(Phase.HAMILTONIAN_ROUND), int(Phase.SLICE_ROUND))


def calls_left(state: State, share: float = 1.0) -> Array:
    """Of this share of the budget, the calls left for each sample of one level or round."""
    left = state.goals.max_calls - state.status.tally.calls - (1 - share) * state.goals.max_calls
    return left / state.samples.log_likelihood.size


def goals_met(state: State) -> Array:
    checks = state.checks
    precise = state.status.log_evidence_error <= state.goals.target_error
    sound = ~(checks.remembers | checks.drifts | checks.stray | checks.heavy_tail)
    # Drift shows only over time, unless the proposal is so close that the chains hardly matter.
    enough = state.course.kept >= jnp.where(state.course.acceptance > FINE_ACCEPTANCE, 1, 2)
    return enough & precise & (checks.ess >= state.goals.min_ess) & sound


def proceed(state: State, phase: Array | int) -> State:
    """Go on to `phase`, unless the goals are met or the budget can't pay for it."""
    phase, flags = jnp.asarray(phase, jnp.int32), state.status.flags
    # The cost of a slice is random, so it gets a margin.
    move = jnp.where(state.tuning.use_gradient, 2.0, 2 * state.tuning.slice_cost)
    cost = jnp.where(phase <= int(Phase.SLICE_LEVEL), move, move + DRAWS)
    affordable = (calls_left(state) >= cost) | (state.status.tally.calls == 0)
    futile = (flags & _HOPELESS != 0) | ((flags & _ONE_ROUND_ONLY != 0) & (state.course.kept > 0))
    # A larger budget may yet find the seeds that this one didn't.
    futile &= phase != int(Phase.START)
    going = affordable & ~futile & ~goals_met(state)
    status = with_phase(state.status, jnp.where(going, phase, DONE))
    return state._replace(status=status, pending=phase)


def record(state: State, log_normaliser: Array, movement: Array, new_row: Array | bool) -> State:
    """Write the current figures to a new row or the last one, with the calls not yet in any."""
    status, wall = state.status, state.ladder.wall
    count = jnp.minimum(status.num_levels + new_row, MAX_LEVELS)
    earlier = jnp.where(jnp.arange(MAX_LEVELS) < count - 1, state.levels.calls, 0)
    row = Levels(
        jnp.where(wall.power > 0, wall.log_top, -jnp.inf),
        wall.power,
        log_normaliser,
        status.tally.calls - earlier.sum(dtype=jnp.int32),
        movement,
        status.log_evidence,
        status.log_evidence_error,
    )
    levels = put(state.levels, count - 1, row)
    return state._replace(levels=levels, status=status._replace(num_levels=count))
