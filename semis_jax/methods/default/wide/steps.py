"""The steps of a wide run."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jax.sharding import Mesh

from semis_jax.maths.diagnostics.mixing import movement
from semis_jax.maths.estimators.tempering import Temperature
from semis_jax.maths.estimators.weights import log_mean
from semis_jax.maths.kernels.split import Target
from semis_jax.maths.low_rank import fitting
from semis_jax.maths.low_rank.form import BLOCK
from semis_jax.maths.point import Point
from semis_jax.maths.runtime.arrays import Array, epsilon, firm, namespace
from semis_jax.maths.runtime.control import when
from semis_jax.maths.runtime.trees import choose, join, pick
from semis_jax.maths.variates import split
from semis_jax.methods.contract import Step, with_phase
from semis_jax.methods.default import bridge, prior, probes, verdict
from semis_jax.methods.default import state as dense
from semis_jax.methods.default.course import with_row
from semis_jax.methods.default.islands import merged
from semis_jax.methods.default.moves.hamiltonian import BROKEN_SHARE, LEAST_STEP
from semis_jax.methods.default.schedule import is_power_of_two
from semis_jax.methods.default.steps import LISTED_ROUNDS, precision_flag
from semis_jax.methods.default.wide import annealing, moves, rounds, search, trial
from semis_jax.methods.default.wide.schedule import Findings, Stage, next_stage
from semis_jax.methods.default.wide.state import Wide
from semis_jax.methods.flags import Flag
from semis_jax.modelling.evaluation import Tally, add_lanes
from semis_jax.modelling.model import Model

# Up to here a dense run takes under an hour, and so is worth a try where a wide one fails.
MOST_DENSE_DIMENSIONS = 1024
# A level may take this share of the calls that are left.
LEVEL_SHARE = 0.05
# And a trial this share.
TRIAL_SHARE = 0.4
# The power waits for chains that lag behind it, for up to this many levels in all.
MOST_WAITS = 48
# More axes are sought for this gain in the variance of ln w: at the posterior, and on the way,
# where the reference only guides the moves.
WORTHWHILE = 0.5, 4.0
# At the posterior, the axes that are dropped may add this share of the misfit to it, or this much.
MISFIT_SHARE, FINE = 0.1, 0.02
# Another fit is made if the last left less than this share of the misfit, and more than this.
IMPROVEMENT, SMALL_MISFIT = 0.7, 0.1
# Below this acceptance of the jumps the rungs are doubled, while so many rounds can be paid for.
LOW_ACCEPTANCE, ROUNDS_AHEAD = 0.1, 10
# On a normal posterior the weights are equal. The error is then the mass that is of no account.
LEAST_ERROR = math.exp(-annealing.NO_ACCOUNT)
# If more than this share of the chains straggle, the best mode is hard to find, and so may a
# better one be.
MOST_STRAGGLERS = 0.9


def _sample_prior(key: Array, model: Model, mesh: Mesh | None, state: Wide) -> Wide:
    xp, keys, count = namespace(key), split(key, 2), len(state.chains.position)
    shape, budget = (moves.LENGTH, count), state.goals.max_calls - count
    draws, info = prior.sample(keys[0], model, mesh, shape, budget, state.status.tally)
    draws = merged(draws)
    begun, chosen = annealing.begin(keys[1], draws, info.log_mass, count)
    chains, tally = pick(draws, chosen), info.tally
    if model.differentiable:
        wanted = xp.broadcast_to(info.has_gradient, count)
        chains, tally = probes.gradients_at(model, mesh, chains.position, wanted, tally)
    state = state._replace(
        status=state.status._replace(tally=tally, flags=info.flags),
        history=state.history._replace(lacks_gradient=~info.has_gradient),
        chains=chains,
        annealing=begun,
        target=state.target._replace(power=begun.power, log_top=draws.log_likelihood.max()),
    )
    rough = info.log_mass + log_mean(draws.log_likelihood)
    return with_row(state, Temperature(0.0, 0.0), rough, np.nan, 0.0, 1.0, True)


def _anneal(key: Array, model: Model, mesh: Mesh | None, state: Wide) -> Wide:
    xp, keys, target, walks = namespace(key), split(key, 2), state.target, _walks(state)
    length, is_final = moves.LENGTH * walks, target.power == 1
    most_leaps = xp.clip(LEVEL_SHARE * _calls_left(state) // length, 1, moves.MOST_LEAPS)
    gait = state.gait._replace(most_leaps=most_leaps.astype(np.int32))
    states, gait, tally = annealing.gather(
        keys[0], model, mesh, target, walks, state.chains, gait, state.status.tally
    )
    values = states.log_likelihood
    level = annealing.integrated(state.annealing, target.power, values, length)
    lags = verdict.has_changed(values[length - 1] - values[length // 2 - 1])
    is_steady = is_final & ~lags & ~verdict.has_changed(level.heights - state.annealing.heights)

    def find_stragglers(found: tuple[Array, Tally]) -> tuple[Array, Tally]:
        drawn = moves.draw(mesh, model, keys[1], target, xp.ones(len(found[0])))
        is_lost = annealing.stragglers(level.heights, target.log_top + log_mean(drawn.log_ratios))
        return is_lost, add_lanes(found[1], drawn.tallies)

    is_lost, tally = when(is_steady, find_stragglers, (xp.zeros(values.shape[1], bool), tally))
    places = annealing.replacements(is_lost)
    level = level._replace(log_evidences=level.log_evidences[places], heights=level.heights[places])
    states = when(is_lost.any(), lambda states: pick(states, np.s_[:, places]), states)
    chains = pick(states, length - 1)
    is_broken = xp.mean(~xp.isfinite(chains.gradient.sum(axis=1))) > BROKEN_SHARE
    is_rugged = (is_lost.mean() > MOST_STRAGGLERS) | (gait.angle < LEAST_STEP) | is_broken
    moved = movement(state.chains.position, chains.position)
    state = state._replace(
        status=state.status._replace(tally=tally),
        history=state.history._replace(is_rugged=state.history.is_rugged | is_rugged),
        chains=chains,
        annealing=level,
        gait=gait,
    )
    state = _refitted(state, states, length, lags, is_steady & ~is_lost.any())
    top, error = (
        Temperature(state.target.log_top, level.power),
        xp.where(is_final, level.error, np.nan),
    )
    log_normaliser = level.log_evidences.mean() - level.power * top.log_top
    return with_row(state, top, level.log_evidence, error, log_normaliser, moved, True)


def _refitted(state: Wide, states: Point, length: Array, lags: Array, is_steady: Array) -> Wide:
    """With the next level's target, whose reference is fitted to the first `length` states."""
    xp, history, old = namespace(state.key), state.history, state.target
    is_final = old.power == 1
    waits = lags & ~is_final & (history.waits < MOST_WAITS)
    power = xp.where(waits, old.power, annealing.next_power(state.annealing))
    misfit = annealing.deviation(rounds.log_ratios_at(old, state.chains)) ** 2
    negligible = xp.clip(xp.where(is_final, MISFIT_SHARE * misfit, np.inf), FINE, annealing.ROUGH)
    reference = annealing.refitted(old.reference, power, states, length, history.size, negligible)
    target = Target(reference, power, state.chains.log_likelihood.max())

    size = fitting.next_size(reference, history.size, xp.where(power == 1, *WORTHWHILE))
    size = xp.minimum(size, history.size + ~lags)  # lagging chains make every axis look wrong
    is_improving = (history.fits == 0) | (misfit < IMPROVEMENT * history.misfit)
    is_improving = (is_improving | (size > history.size)) & (misfit > SMALL_MISFIT)
    history = history._replace(
        size=size,
        waits=history.waits + waits,
        fits=history.fits + is_final,
        since_fit=0,
        since_change=0,
        kept=0,
        retries=history.retries + (history.since_fit > 0),
        misfit=misfit,
        is_settled=is_steady & ~is_improving,
        is_tried=False,
    )
    # No earlier estimate stands to be outgrown.
    baseline = verdict.Baseline(_features(target, state.chains), np.inf, 0.0, 0.0)
    watch = state.watch._replace(baseline=baseline)
    return state._replace(history=history, target=target, watch=watch)


def _try(key: Array, model: Model, mesh: Mesh | None, state: Wide) -> Wide:
    """Search for peaks, and put them and the stray chains on trial. Those chains are replaced."""
    xp, keys, history, target = namespace(key), split(key, 3), state.history, state.target
    count, gait = len(state.chains.position), _common(state.gait)
    peaks, is_peak, tally = search.peaks(
        keys[0], model, mesh, target, state.chains, state.status.tally
    )
    drawn = moves.draw(mesh, model, keys[1], target, xp.ones(count))
    candidates = join([state.chains, peaks])
    log_ratios = rounds.log_ratios_at(target, candidates)
    limits = (
        trial.usual_limit(log_ratios[:count]),
        log_mean(drawn.log_ratios) - annealing.NO_ACCOUNT,
    )
    is_suspect = (log_ratios > limits[0]) & xp.concatenate([xp.ones(count, bool), is_peak])
    last_call = tally.calls + TRIAL_SHARE * count * _calls_left(state)
    given = candidates, is_suspect, limits, last_call, add_lanes(tally, drawn.tallies)
    is_cleared, tally = trial.is_cleared(keys[2], model, mesh, target, gait, history.size, *given)
    chains = pick(state.chains, annealing.replacements(is_suspect[:count] & is_cleared))
    baseline = state.watch.baseline._replace(features=_features(target, chains))
    state = state._replace(
        status=state.status._replace(tally=tally),
        history=history._replace(is_tried=True, is_rugged=history.is_rugged | ~is_cleared),
        chains=chains,
        watch=state.watch._replace(baseline=baseline),
    )
    return _with_ladder(state, rounds.planned(drawn.log_ratios, log_ratios[:count]))


def _round(key: Array, model: Model, mesh: Mesh | None, state: Wide) -> Wide:
    """A round of burn-in, or one that is kept. Each of burn-in replaces the last in the bridge."""
    xp, keys, history, target = namespace(key), split(key, 2), state.history, state.target
    is_kept, gait = state.status.phase == Stage.BRIDGE, _common(state.gait)
    made = rounds.step(
        keys[0], model, mesh, target, state.ladder, gait, state.chains, state.status.tally
    )
    history = history._replace(
        rounds=history.rounds + 1,
        since_fit=history.since_fit + 1,
        since_change=history.since_change + 1,
        kept=is_kept * (history.kept + 1),
    )
    described = _features(target, made.draws)
    kept = bridge.with_round(keys[1], state.bridge, made.draws, described, history.kept)
    seen = made.draws.log_ratios, described, _features(target, made.chains), made.acceptance
    watch = verdict.examine(state.watch, kept, *seen, history.since_fit)
    log_change, error = bridge.estimate(kept)
    flags = state.status.flags & ~int(Flag.PRECISION) | precision_flag(made.chains, error)
    moved = movement(state.chains.position, made.chains.position)
    state = state._replace(
        status=state.status._replace(tally=made.tally, flags=flags),
        history=history,
        chains=made.chains,
        bridge=kept,
        watch=watch,
    )
    is_short = ~is_kept & (made.acceptance < LOW_ACCEPTANCE)
    longer = state.ladder._replace(rungs=2 * state.ladder.rungs + 1)
    state = when(is_short, lambda state: _with_ladder(state, longer), state)
    error = xp.hypot(error, is_kept * bridge.UNFILLED * watch.checks.frozen)
    error = xp.hypot(error, LEAST_ERROR + epsilon() * (abs(target.log_top) + model.dimension))
    has_row = (history.rounds <= LISTED_ROUNDS) | is_power_of_two(history.rounds - 1)
    figures = target.log_top + log_change, error, log_change, moved
    return with_row(state, Temperature(target.log_top, 1.0), *figures, has_row)


def _hand_over(model: None, state: Wide, mesh: Mesh | None) -> dense.State:
    """A dense run's first state, which has spent this one's calls."""
    stored, dimension = state.bridge.reservoir.points.position.shape
    length, chains, _ = state.handover.shape
    sizes = dense.Sizes(length, chains, dimension, stored)
    blank = dense.initial_state(state.key, state.goals, sizes)
    return blank._replace(status=blank.status._replace(tally=state.status.tally))


def _with_ladder(state: Wide, ladder: moves.Ladder) -> Wide:
    """Or with as many of its rungs as the budget allows, if that is a change worth a burn-in."""
    xp, history, (fixed, each) = (
        namespace(ladder.bend),
        state.history,
        rounds.costs(ladder, state.gait),
    )
    affordable = xp.clip(
        (_calls_left(state) / ROUNDS_AHEAD - fixed) // each - 1, 0, rounds.MOST_RUNGS
    )
    ladder = ladder._replace(rungs=xp.minimum(ladder.rungs, affordable).astype(np.int32))
    is_new = (history.since_change == 0) | (ladder.rungs > state.ladder.rungs)
    ladder, since_change = choose(is_new, (ladder, 0), (state.ladder, history.since_change))
    return state._replace(ladder=ladder, history=history._replace(since_change=since_change))


def _common(gait: moves.Gait) -> moves.Gait:
    return gait._replace(own_shares=namespace(gait.own_shares).ones_like(gait.own_shares))


def _features(target: Target, points: Point | rounds.Draws) -> Array:
    """Led by the first axes, since a slow direction hardly shows in any one coordinate."""
    xp, reference = namespace(points[0]), target.reference
    axes = reference.axes[:BLOCK] / reference.widths[:BLOCK, None] / reference.scales
    along = points[0] @ axes.T - axes @ reference.centre
    rest = bridge.features(reference, points[0], points[1] - target.log_top)
    return xp.concatenate([xp.arcsinh(along), rest], axis=-1)


def _walks(state: Wide) -> Array:
    count, dimension = state.chains.position.shape
    return annealing.walks_for(state.history.size, state.target.power == 1, dimension, count)


def _calls_left(state: Wide) -> Array:
    """For each chain."""
    return (state.goals.max_calls - state.status.tally.calls) / len(state.chains.position)


def findings(state: Wide) -> Findings:
    status, checks, goals, left = state.status, state.watch.checks, state.goals, _calls_left(state)
    return Findings(
        flags=status.flags,
        checks=checks,
        reached_goals=(status.log_evidence_error <= goals.target_error)
        & (checks.ess >= goals.min_ess),
        can_anneal=left > moves.LENGTH * _walks(state) + 1,
        can_try=left * (1 - TRIAL_SHARE) > search.COST + 1,
        rounds_left=left / rounds.cost(state.ladder, state.gait),
        rungs=state.ladder.rungs,
        spent_share=status.tally.calls / goals.max_calls,
        is_narrow=np.bool_(state.chains.position.shape[1] <= MOST_DENSE_DIMENSIONS),
    )


def proceed(state: Wide) -> Wide:
    """With the phase that the schedule chooses."""
    state = firm(state)
    phase = next_stage(state.history, findings(state))
    return state._replace(status=with_phase(state.status, phase))


@dataclass(frozen=True)
class _Advance:
    stage: Callable[..., Wide]

    def __call__(self, model: Model, state: Wide, mesh: Mesh | None) -> Wide:
        next_key, key = split(state.key, 2)
        return proceed(self.stage(key, model, mesh, state._replace(key=next_key)))


_BY_STAGE = {
    Stage.PRIOR: Step(_Advance(_sample_prior)),
    Stage.ANNEAL: Step(_Advance(_anneal)),
    Stage.TRY: Step(_Advance(_try)),
    Stage.BURN_IN: Step(_Advance(_round)),
    Stage.BRIDGE: Step(_Advance(_round)),
    Stage.HAND_OVER: Step(_hand_over, uses_model=False, grows=MOST_DENSE_DIMENSIONS),
}
STEPS = tuple(_BY_STAGE[stage]._replace(takes=Wide) for stage in Stage)
