"""The steps that make a round at the posterior, plain or annealed, and add it to the bridge."""

import numpy as np
from jax.sharding import Mesh

from semis_jax.maths.estimators.bridge_sums import self_consistent
from semis_jax.maths.point import Point
from semis_jax.maths.runtime.arrays import Array
from semis_jax.maths.runtime.trees import join, pick
from semis_jax.maths.symmetry import swappable
from semis_jax.maths.variates import exponentials, split
from semis_jax.methods.default import bridge, verdict
from semis_jax.methods.default.levels import has_row
from semis_jax.methods.default.moves import walking
from semis_jax.methods.default.remedies import annealing, proposal, rounds
from semis_jax.methods.default.remedies.course import believed_gain, budget, calls_left, record
from semis_jax.methods.default.remedies.state import State
from semis_jax.methods.flags import Flag
from semis_jax.modelling.model import Model

# A round's moves are cut so that the budget has this many rounds left: in burn-in, and after it.
ROUNDS_AHEAD = 6, 2
# Where jumps do the mixing, local moves only have to explore what the proposal misses. They then
# get this many calls with a gradient, and this many more than the dimension without.
BRIEF_TRAJECTORY, BRIEF_SLICES = 7.0, 4.0


def burn_in(key: Array, model: Model, mesh: Mesh | None, state: State) -> State:
    """Each such round replaces the last in the bridge."""
    if state.paths:  # they are given up for good
        state = state._replace(paths=None, history=state.history._replace(is_annealed_in_vain=True))
    return _round(key, model, mesh, state, np.False_)


def keep_round(key: Array, model: Model, mesh: Mesh | None, state: State) -> State:
    return _round(key, model, mesh, state, np.True_)


def anneal(key: Array, model: Model, mesh: Mesh | None, state: State) -> State:
    """A part of a round of the last resort. The first round isn't kept."""
    keys, chains, history = split(key, 2), pick(state.particles, -1), state.history
    walker = walking.Walker(model, mesh, len(state.particles.position))
    climber = annealing.Climber(
        walker, state.proposal, state.tuning, state.status.tally, state.goals.max_calls
    )
    if (paths := state.paths) is None:
        powers = np.unique(state.levels.power[: state.status.num_levels])
        paths = annealing.begin(keys[1], climber, powers, state.particles)
        state = _without_proposals(state)
    elif paths.taken == 0 and history.kept == 0:
        paths = annealing.lengthened(paths, calls_left(state))
    elif paths.taken == 2 * paths.rungs:
        paths, made = annealing.ended(keys[0], climber, paths, chains)
        return _weighed(keys[1], state._replace(paths=paths), made, history.since_fit > 0)
    paths, climber = annealing.advanced(keys[0], climber, paths, chains)
    status = state.status._replace(tally=climber.tally)
    return state._replace(status=status, tuning=climber.tuning, paths=paths)


def _without_proposals(state: State) -> State:
    """Their ln Z and their gains are void. But paths may miss a peak, so Z must hold each."""
    heaviest = state.proposal.log_top + state.proposal.peaks.log_masses.max()
    least = np.maximum(state.history.least_log_evidence, heaviest)
    return state._replace(
        history=state.history._replace(since_fit=0, kept=0, gained=0.0, least_log_evidence=least),
        watch=state.watch._replace(baseline=state.watch.baseline._replace(error=np.inf)),
    )


def _round(key: Array, model: Model, mesh: Mesh | None, state: State, is_kept: Array) -> State:
    round_key, bridge_key = split(key, 2)
    made = rounds.step(
        round_key,
        walking.Walker(model, mesh, len(state.particles.position)),
        state.proposal,
        pick(state.particles, -1),
        _round_allowance(state, is_kept),
        ~is_kept,
        state.tuning,
        state.status.tally,
    )
    return _weighed(bridge_key, state, made, is_kept)


def _weighed(key: Array, state: State, made: rounds.Round, is_kept: Array) -> State:
    """With the round in the bridge, its checks, and its row of the levels."""
    history = state.history
    history = history._replace(
        rounds=history.rounds + 1,
        since_fit=history.since_fit + 1,
        kept=is_kept * (history.kept + 1),
    )
    chains, described = pick(made.states, -1), features(state.proposal, made.draws)
    kept = state.bridge
    if history.kept <= 1:  # burn-in only sets the guess
        is_guessed = history.kept > 0 and state.paths is None
        guess = kept.log_guess if is_guessed else self_consistent(made.draws.log_ratios)
        kept = bridge.restarted(kept, guess)
    kept = bridge.add(exponentials(key, made.draws.log_ratios.size), kept, made.draws, described)
    log_change, error = bridge.estimate(kept)
    seen = made.draws.log_ratios, described, features(state.proposal, chains), made.acceptance
    watch = verdict.examine(state.watch, kept, *seen, history.since_fit)
    flags = state.status.flags & ~int(Flag.PRECISION) | verdict.precision_flag(chains, error)
    state = state._replace(
        status=state.status._replace(tally=made.tally, flags=flags),
        history=history,
        particles=made.states,
        earlier=pick(join([state.earlier, state.particles]), np.s_[len(made.states[0]) :]),
        tuning=made.tuning,
        bridge=kept,
        watch=watch,
    )
    unreached = verdict.unreached(believed_gain(state), state.goals.target_error)
    unreached = np.clip(history.neck, unreached, verdict.most_unreached(state.goals.target_error))
    unfilled = bridge.UNFILLED * watch.checks.frozen
    error = np.hypot(error, is_kept * np.hypot(unfilled, unreached))
    log_evidence = state.proposal.log_top + log_change
    return record(state, log_evidence, error, log_change, made.movement, has_row(history.rounds))


def _round_allowance(state: State, is_kept: Array) -> Array:
    dimension = state.particles.position.shape[-1]
    allowance = budget(state).left / np.where(is_kept, *ROUNDS_AHEAD[::-1]) - rounds.DRAWS
    allowance -= swappable(state.proposal.symmetry).any()
    brief = np.where(state.tuning.use_gradient, BRIEF_TRAJECTORY, BRIEF_SLICES + dimension)
    is_good = state.watch.checks.acceptance > verdict.GOOD_ACCEPTANCE
    return np.where(is_good, np.minimum(allowance, brief), allowance)


def features(fitted: proposal.Proposal, points: Point | bridge.Draws) -> Array:
    return bridge.features(fitted.frame, points[0], points[1] - fitted.log_top)
