"""Each step hands a stage its part of the state, stores what comes back, and asks what is next."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jax.sharding import Mesh

from semis_jax.maths.diagnostics.precision import precision_ran_out, resolution_ran_out
from semis_jax.maths.estimators.bridge_sums import self_consistent
from semis_jax.maths.estimators.weights import log_mean
from semis_jax.maths.point import Point
from semis_jax.maths.runtime.arrays import Array, firm, namespace
from semis_jax.maths.runtime.control import when
from semis_jax.maths.runtime.trees import choose, filled, pick, put
from semis_jax.maths.variates import split
from semis_jax.methods.contract import Levels, Step, with_phase
from semis_jax.methods.default import bridge, prior, proposal, rounds, search, tempering, verdict
from semis_jax.methods.default.moves import walking
from semis_jax.methods.default.moves.contract import Setting
from semis_jax.methods.default.schedule import Budget, Findings, Stage, is_power_of_two, next_stage
from semis_jax.methods.default.state import MAX_LEVELS, State
from semis_jax.methods.flags import Flag, flag_if
from semis_jax.modelling.model import Model

# The ladder plans to end within this share of the budget.
LADDER_SHARE = 0.6
# Rows of the table of levels that are left for the rounds. The first few rounds each have one, and
# later rows cover ever more, so that a long run fits.
RESERVED_ROWS, LISTED_ROUNDS = 40, 8
# A round's moves are cut so that the budget has this many rounds left: in burn-in, and after it.
ROUNDS_AHEAD = 6, 2
# Where jumps do the mixing, local moves only have to explore what the proposal misses. They then
# get this many calls with a gradient, and this many more than the dimension without.
BRIEF_TRAJECTORY, BRIEF_SLICES = 7.0, 4.0
# The share of the chains that a rescue moves: enough for the next fit to see them.
RESCUED_SHARE = 1 / 8


def _sample_prior(key: Array, model: Model, mesh: Mesh | None, state: State) -> State:
    shape, status = state.particles.log_likelihood.shape, state.status
    particles, info = prior.sample(key, model, mesh, shape, state.goals.max_calls, status.tally)
    state = state._replace(
        status=status._replace(
            tally=info.tally, flags=info.flags, num_levels=0 * status.num_levels
        ),
        particles=particles,
        tempering=tempering.begin(particles, info.log_mass),
        tuning=walking.first_tuning(info.has_gradient, model.dimension),
        search=search.begin(particles.position[0]),
    )
    return _record(state, state.tempering.log_evidence, state.tempering.error, 0.0, 1.0, True)


def _temper(key: Array, model: Model, mesh: Mesh | None, state: State) -> State:
    walker, status = walking.Walker(model, mesh, len(state.particles.position)), state.status

    def walk(key: Array, setting: Setting, seeds: Point) -> walking.Path:
        # With as many frames as the rounds have, the two share one program.
        frames = setting.frames._replace(
            stack=filled(setting.frames.stack, rounds.frame_count(state.proposal))
        )
        setting = setting._replace(frames=frames)
        return walking.walk(key, walker, setting, walker.length, seeds, state.tuning, status.tally)

    left = _calls_left(state, LADDER_SHARE) / state.particles.log_likelihood.size
    ladder, path, moved = tempering.step(
        key, state.tempering, state.particles, left, state.tuning.use_gradient, walk
    )
    is_too_long = (status.num_levels >= MAX_LEVELS - RESERVED_ROWS) & (ladder.temperature.power < 1)
    flags = status.flags | flag_if(Flag.LEVEL_LIMIT, is_too_long)
    state = state._replace(
        status=status._replace(tally=path.tally, flags=flags),
        particles=path.states,
        tempering=ladder,
        tuning=path.tuning,
    )
    log_normaliser = log_mean(ladder.log_normalisers)
    return _record(state, ladder.log_evidence, ladder.error, log_normaliser, moved, True)


def _fit(key: Array, model: None, mesh: Mesh | None, state: State) -> State:
    history, status, use_gradient = state.history, state.status, state.tuning.use_gradient
    is_first, log_top = history.fits == 0, state.tempering.temperature.log_top
    pool = proposal.pool_of(
        state.particles, state.earlier, is_first, status.log_evidence, use_gradient
    )
    frame = choose(is_first, pick(state.tempering.frames, 0), state.proposal.frame)
    fitted = proposal.fit(
        proposal.Proposal(state.proposal.mixture, frame, log_top), pool, use_gradient
    )
    baseline = verdict.Baseline(
        _features(fitted, pick(state.particles, -1)),
        status.log_evidence - log_top,
        status.log_evidence_error,
        state.watch.checks.acceptance,
    )
    return state._replace(
        history=history._replace(fits=history.fits + 1, since_fit=0, kept=0, transplanted=False),
        tuning=walking.for_new_frames(state.tuning, len(frame.centre)),
        proposal=fitted,
        watch=state.watch._replace(baseline=baseline),
    )


def _search(key: Array, model: Model, mesh: Mesh | None, state: State) -> State:
    if not model.differentiable:
        return state  # never reached, but traced under `jit`
    searched, coverage = search.step(
        key,
        model,
        mesh,
        state.search,
        state.proposal,
        pick(state.particles, -1),
        state.tempering.log_evidence,
        _calls_left(state),
        state.status.tally,
    )
    has_grown = coverage.mixture.size > state.proposal.mixture.size
    return state._replace(
        status=state.status._replace(tally=coverage.tally),
        history=state.history._replace(transplanted=state.history.transplanted | has_grown),
        particles=put(state.particles, -1, coverage.chains),
        proposal=state.proposal._replace(mixture=coverage.mixture),
        search=searched,
    )


def _rescue(key: Array, model: None, mesh: Mesh | None, state: State) -> State:
    history, (position, log_likelihood, _) = state.history, state.bridge.heaviest
    chains = pick(state.particles, -1)
    chains = rounds.transplant(chains, position, log_likelihood, RESCUED_SHARE, history.rescues)
    return state._replace(
        history=history._replace(rescues=history.rescues + 1, since_fit=0, transplanted=True),
        particles=put(state.particles, -1, chains),
    )


def _round(key: Array, model: Model, mesh: Mesh | None, state: State) -> State:
    """A round of burn-in, or one that is kept. Each of burn-in replaces the last in the bridge."""
    is_kept, history = state.status.phase == Stage.BRIDGE, state.history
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
    history = history._replace(
        rounds=history.rounds + 1,
        since_fit=history.since_fit + 1,
        kept=is_kept * (history.kept + 1),
    )
    log_ratios, described = made.draws.log_ratios, _features(state.proposal, made.draws)
    guess = when(~is_kept, lambda _: self_consistent(log_ratios), state.bridge.log_guess)
    kept = when(history.kept <= 1, lambda old: bridge.restarted(old, guess), state.bridge)
    kept = bridge.add(bridge_key, kept, made.draws, described)
    chains, (log_change, error) = pick(made.states, -1), bridge.estimate(kept)
    latest = _features(state.proposal, chains)
    watch = verdict.examine(
        state.watch, kept, log_ratios, described, latest, made.acceptance, history.since_fit
    )
    flags = state.status.flags & ~int(Flag.PRECISION) | _precision_flag(chains, error)
    state = state._replace(
        status=state.status._replace(tally=made.tally, flags=flags),
        history=history,
        particles=made.states,
        earlier=state.particles,
        tuning=made.tuning,
        bridge=kept,
        watch=watch,
    )
    has_row = (history.rounds <= LISTED_ROUNDS) | is_power_of_two(history.rounds - 1)
    log_evidence = state.proposal.log_top + log_change
    return _record(state, log_evidence, error, log_change, made.movement, has_row)


def _round_allowance(state: State, is_kept: Array) -> Array:
    xp, dimension = namespace(is_kept), state.particles.position.shape[-1]
    allowance = budget(state).left / xp.where(is_kept, *ROUNDS_AHEAD[::-1]) - rounds.DRAWS
    brief = xp.where(state.tuning.use_gradient, BRIEF_TRAJECTORY, BRIEF_SLICES + dimension)
    is_good = state.watch.checks.acceptance > verdict.GOOD_ACCEPTANCE
    return xp.where(is_good, xp.minimum(allowance, brief), allowance)


def _features(fitted: proposal.Proposal, points: Point | rounds.Draws) -> Array:
    return bridge.features(fitted.frame, points[0], points[1] - fitted.log_top)


def _precision_flag(chains: Point, error: Array) -> Array:
    equal = namespace(error).zeros_like(chains.log_likelihood)
    is_coarse = precision_ran_out(chains.log_likelihood, equal, error)
    is_coarse |= resolution_ran_out(chains.position, chains.log_likelihood, equal)
    return flag_if(Flag.PRECISION, is_coarse)


def _record(
    state: State,
    log_evidence: Array,
    error: Array,
    log_normaliser: Array,
    movement: Array,
    new_row: Array,
) -> State:
    """Write the figures to the status, and to a new row or the last, with the calls not in any."""
    xp, status, temperature = namespace(state.key), state.status, state.tempering.temperature
    count = xp.minimum(status.num_levels + new_row, MAX_LEVELS)
    listed = xp.where(np.arange(MAX_LEVELS) < count - 1, state.levels.calls, 0).sum()
    threshold = xp.where(temperature.power > 0, temperature.log_top, -math.inf)
    calls = status.tally.calls - listed
    row = Levels(threshold, temperature.power, log_normaliser, calls, movement, log_evidence, error)
    status = status._replace(num_levels=count, log_evidence=log_evidence, log_evidence_error=error)
    return state._replace(status=status, levels=put(state.levels, count - 1, firm(row)))


def _calls_left(state: State, share: float = 1.0) -> Array:
    """Of this share of the budget."""
    most = state.goals.max_calls
    return most - state.status.tally.calls - (1 - share) * most


def budget(state: State) -> Budget:
    return Budget(
        left=_calls_left(state) / state.particles.log_likelihood.size,
        spent_share=state.status.tally.calls / state.goals.max_calls,
        move_cost=walking.least_cost(state.tuning),
    )


def findings(state: State) -> Findings:
    status, checks, goals = state.status, state.watch.checks, state.goals
    return Findings(
        flags=status.flags,
        power=state.tempering.temperature.power,
        has_gradient=state.tuning.use_gradient,
        searches=state.search.batches,
        search_share=state.search.calls / status.tally.calls,
        has_unplaced_peaks=state.search.unplaced > 0,
        checks=checks,
        earlier_acceptance=state.watch.baseline.acceptance,
        reached_goals=(status.log_evidence_error <= goals.target_error)
        & (checks.ess >= goals.min_ess),
    )


def proceed(state: State) -> State:
    """With the phase that the schedule chooses."""
    state = firm(state)
    phase = next_stage(state.history, findings(state), budget(state))
    return state._replace(status=with_phase(state.status, phase))


@dataclass(frozen=True)
class _Advance:
    stage: Callable[..., State]

    def __call__(self, model: Model | None, state: State, mesh: Mesh | None) -> State:
        next_key, key = split(state.key, 2)
        history = state.history._replace(last=state.status.phase)
        return proceed(self.stage(key, model, mesh, state._replace(key=next_key, history=history)))


_BY_STAGE = {
    Stage.PRIOR: Step(_Advance(_sample_prior)),
    Stage.TEMPER: Step(_Advance(_temper)),
    Stage.BURN_IN: Step(_Advance(_round)),
    Stage.BRIDGE: Step(_Advance(_round)),
    Stage.RESCUE: Step(_Advance(_rescue), uses_model=False),
    Stage.FIT: Step(_Advance(_fit), uses_model=False),
    Stage.SEARCH: Step(_Advance(_search)),
}
STEPS = tuple(_BY_STAGE[stage] for stage in Stage)
