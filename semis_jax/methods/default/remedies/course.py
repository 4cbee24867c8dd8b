"""Where a run stands: what the schedule is told, and what the table of levels shows."""

import numpy as np

from semis_jax.maths.runtime.arrays import Array
from semis_jax.maths.symmetry import swappable
from semis_jax.methods.default.levels import with_row
from semis_jax.methods.default.moves import walking
from semis_jax.methods.default.remedies import annealing
from semis_jax.methods.default.remedies.conditions import Budget, Effort, Findings, History
from semis_jax.methods.default.remedies.search import batches
from semis_jax.methods.default.remedies.state import State
from semis_jax.methods.default.verdict import LARGE_GAIN, lacks_overlap

# The fits have found mass if ln Z has grown by this since the first, which is twice its noise then.
REAL_GROWTH = 0.25
# They have stopped finding any if so many of them together add less than one large gain.
RECENT_FITS = 4


def calls_left(state: State, share: float = 1.0) -> Array:
    """Of this share of the budget."""
    most = state.goals.max_calls
    return most - state.status.tally.calls - (1 - share) * most


def budget(state: State) -> Budget:
    size = state.particles.log_likelihood.size
    return Budget(
        left=calls_left(state) / size,
        spent_share=state.status.tally.calls / state.goals.max_calls,
        move_cost=walking.least_cost(state.tuning) + swappable(state.proposal.symmetry).any(),
        paths_cost=_paths_calls(state) / size,
    )


def _paths_calls(state: State) -> Array:
    if state.paths is None:
        return annealing.LADDERS * float(state.search.ladder_calls)
    return 0 if state.paths.taken else annealing.least_calls(state.paths, state.history.kept > 0)


def _effort(state: State) -> Effort:
    search = state.search
    usual = batches.usual_calls(search, state.proposal, state.tuning.use_gradient)
    return Effort(search.calls, search.calls_at_news, usual, search.hybrids.are_waiting)


def findings(state: State) -> Findings:
    status, checks, goals = state.status, state.watch.checks, state.goals
    return Findings(
        flags=status.flags,
        power=state.tempering.temperature.power,
        search=_effort(state),
        checks=checks,
        earlier_acceptance=state.watch.baseline.acceptance,
        gain=believed_gain(state),
        error=status.log_evidence_error,
        shortfall=state.tempering.log_evidence - status.log_evidence,
        reached_goals=goals.are_reached(status.log_evidence_error, checks.ess),
    )


def rough_log_evidence(state: State) -> Array:
    """With no overlap the bridge says nothing, and the ladder's figure is the better guess."""
    status = state.status
    is_void = (state.history.rounds > 0) & lacks_overlap(status.log_evidence_error)
    return np.where(is_void, state.tempering.log_evidence, status.log_evidence)


def has_grown(state: State) -> Array:
    growth = rough_log_evidence(state) - state.history.first_log_evidence
    return (state.history.fits > 1) & (growth > REAL_GROWTH)


def with_growth(history: History, log_evidence: Array) -> History:
    """Before a fit, with the last proposals' ln Z."""
    if history.fits <= 1:
        return history._replace(first_log_evidence=log_evidence)
    if history.fits % RECENT_FITS:
        return history
    has_stopped = log_evidence - history.recent_log_evidence < LARGE_GAIN
    first = log_evidence if has_stopped else history.first_log_evidence
    return history._replace(first_log_evidence=first, recent_log_evidence=log_evidence)


def believed_gain(state: State) -> Array:
    """In many dimensions two fits differ by noise alone, which looks like a gain but adds no Z."""
    return np.where(has_grown(state), state.history.gained, 0.0)


def are_gains_noise(state: State) -> Array:
    """The last fit claimed so much that ln Z would have grown since, and it hasn't by half."""
    then, claimed = state.watch.baseline, state.history.gained
    growth = rough_log_evidence(state) - (state.proposal.log_top + then.log_evidence)
    # With no overlap then, the bridge's figure was far too low, and any would seem to have grown.
    is_borne_out = (growth > claimed / 2) & (has_grown(state) | ~lacks_overlap(then.error))
    return (claimed > LARGE_GAIN) & ~is_borne_out


def record(
    state: State,
    log_evidence: Array,
    error: Array,
    log_normaliser: Array,
    movement: Array,
    new_row: Array,
) -> State:
    """Write the figures to the status, and to a new row or the last, with the calls not in any."""
    figures = log_evidence, error, log_normaliser, movement
    return with_row(state, state.tempering.temperature, *figures, new_row)
