"""The steps that lead to the rounds. Each hands a stage its part of the state, and stores it."""

import numpy as np
from jax.sharding import Mesh

from semis_jax.maths.estimators.weights import log_mean
from semis_jax.maths.point import Point
from semis_jax.maths.runtime.arrays import Array
from semis_jax.maths.runtime.trees import filled, join, pick
from semis_jax.maths.symmetry import fold, is_trivial, log_order
from semis_jax.maths.variates import split
from semis_jax.methods.default import verdict
from semis_jax.methods.default.islands import exchanged, merged
from semis_jax.methods.default.levels import MAX_LEVELS, RESERVED_ROWS, is_power_of_two
from semis_jax.methods.default.moves import walking
from semis_jax.methods.default.moves.contract import Setting
from semis_jax.methods.default.probes import Prober
from semis_jax.methods.default.remedies import (
    exploring,
    prior,
    refitting,
    rounds,
    symmetries,
    tempering,
)
from semis_jax.methods.default.remedies.conditions import is_fit_due
from semis_jax.methods.default.remedies.course import (
    are_gains_noise,
    believed_gain,
    budget,
    calls_left,
    findings,
    has_grown,
    record,
    rough_log_evidence,
    with_growth,
)
from semis_jax.methods.default.remedies.search import batches, examining, hybrids
from semis_jax.methods.default.remedies.state import (
    FEW_DIMENSIONS,
    State,
    started_over,
    unfitted_again,
)
from semis_jax.methods.default.remedies.weighing import ROUNDS_AHEAD, features
from semis_jax.methods.flags import Flag, flag_if
from semis_jax.modelling.model import Model

# The ladder plans to end within this share of the budget.
LADDER_SHARE = 0.6
# The search for symmetries, and each later test of them, may take this share of the calls left.
SYMMETRY_SHARE = 0.25
# Up to this dimension, fits that fail are taken to be crowded by copies. Beyond it they have other
# causes, and the units that can change places are mostly a hierarchy's groups with equal data.
KEEN_DIMENSIONS = 16
# Exploring goes on while a fit brings this share of Z within reach.
WORTH_EXPLORING = 0.003
# After so many fits that share must also fall by this factor, or it is only the fits' own noise.
SETTLED_FITS, STALLED = 3, 0.75


def sample_prior(key: Array, model: Model, mesh: Mesh | None, state: State) -> State:
    state = started_over(state) if state.history.must_start_over else state
    shape, status = state.particles.log_likelihood.shape, state.status
    particles, info = prior.sample(key, model, mesh, shape, state.goals.max_calls, status.tally)
    state = state._replace(
        status=status._replace(
            tally=info.tally, flags=info.flags, num_levels=0 * status.num_levels
        ),
        particles=particles,
        tempering=tempering.begin(particles, info.log_mass),
        tuning=walking.first_tuning(info.has_gradient, model.dimension),
    )
    return record(state, state.tempering.log_evidence, state.tempering.error, 0.0, 1.0, True)


def temper(key: Array, model: Model, mesh: Mesh | None, state: State) -> State:
    walker, status = walking.Walker(model, mesh, len(state.particles.position)), state.status

    def walk(key: Array, setting: Setting, seeds: Point) -> walking.Path:
        # With as many frames as the rounds have, the two share one program.
        frames = setting.frames._replace(
            stack=filled(setting.frames.stack, rounds.frame_count(state.proposal))
        )
        setting = setting._replace(frames=frames)
        return walking.walk(key, walker, setting, walker.length, seeds, state.tuning, status.tally)

    left = calls_left(state, LADDER_SHARE) / state.particles.log_likelihood.size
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
    return record(state, ladder.log_evidence, ladder.error, log_normaliser, moved, True)


def find_symmetries(key: Array, model: Model, mesh: Mesh | None, state: State) -> State:
    """After the ladder; and again after fits that failed."""
    old, status, history = state.proposal.symmetry, state.status, state.history
    symmetry, tally = old, status.tally
    if not history.is_refuted:
        limit = tally.calls + SYMMETRY_SHARE * calls_left(state)
        is_keen = history.fits > 0 and model.dimension <= KEEN_DIMENSIONS
        given = *merged(state.particles)[:2], tally, limit, is_keen
        symmetry, tally = symmetries.find(key, model, mesh, *given)
    state = state._replace(
        status=status._replace(tally=tally), history=history._replace(is_refolded=history.fits > 0)
    )
    if history.fits > 0:
        if log_order(symmetry) <= log_order(old):
            return state
        state = unfitted_again(state)
    positions, gradients = fold(symmetry, *state.particles[::2])
    return state._replace(
        particles=Point(positions, state.particles.log_likelihood, gradients),
        proposal=state.proposal._replace(
            frame=pick(state.tempering.frames, 0),
            log_top=state.tempering.temperature.log_top,
            symmetry=symmetry,
        ),
    )


def fit(key: Array, model: Model, mesh: Mesh | None, state: State) -> State:
    history, status, length = state.history, state.status, len(state.particles.position)
    log_evidence = rough_log_evidence(state)
    states = join([state.earlier, state.particles])
    fresh = np.clip(length * history.rounds, length, len(states.position))
    material = refitting.Material(states, fresh, state.explorers, length)
    # Ever fewer fits try every family: the first, third and seventh, while the proposal is poor.
    is_poor = state.watch.checks.acceptance < verdict.GOOD_ACCEPTANCE
    is_thorough = is_poor & is_power_of_two(history.fits + 2)
    fitted = refitting.fit(
        state.proposal,
        material,
        history.fits == 0,
        is_thorough,
        log_evidence,
        state.tuning.use_gradient,
    )
    baseline = verdict.Baseline(
        features(fitted, pick(state.particles, -1)),
        status.log_evidence - fitted.log_top,
        status.log_evidence_error,
        state.watch.checks.acceptance,
    )
    gained = 0 * log_evidence
    if history.fits > 0:
        latest = pick(state.explorers, np.s_[length:])
        gained = exploring.gained_share(key, state.proposal, fitted, latest, log_evidence)
    is_wide = len(fitted.frame.centre) > FEW_DIMENSIONS
    has_stalled = (history.fits >= SETTLED_FITS) & (gained > STALLED * history.gained)
    # Only the fits of a poor proposal have more noise than this.
    has_stalled &= (is_poor & ~state.search.hybrids.are_waiting) | (gained < hybrids.LEAST_GAIN)
    is_explored = (history.fits > 0) & (gained < WORTH_EXPLORING) | has_stalled
    history = with_growth(history, log_evidence)._replace(fits=history.fits + 1, gained=gained)
    is_small = believed_gain(state._replace(history=history)) < verdict.LARGE_GAIN
    is_explored &= is_small
    history = history._replace(is_explored=is_explored | (is_wide & is_small))
    state = state._replace(search=batches.after_fit(state.search, gained * ~are_gains_noise(state)))
    refitted = state._replace(
        history=history._replace(since_fit=0, kept=0, unfitted_batches=0, is_fit_due=False),
        tuning=walking.for_new_frames(state.tuning, len(fitted.frame.centre)),
        proposal=fitted,
        watch=state.watch._replace(baseline=baseline),
    )
    # A fit that was only to take in the explorers, and gained nothing, isn't worth a new burn-in.
    return state._replace(history=history) if is_explored and not history.is_fit_due else refitted


def search(key: Array, model: Model, mesh: Mesh | None, state: State) -> State:
    history, status = state.history, state.status
    searched, examined = batches.step(
        key,
        Prober(
            model,
            mesh,
            state.proposal.frame,
            state.tuning.use_gradient,
            rounds.DRAWS * state.particles.position.shape[1],
        ),
        state.search,
        state.proposal,
        pick(state.particles, -1),
        state.bridge.heaviest.position,
        rough_log_evidence(state),
        calls_left(state),
        status.tally,
    )
    has_news = examined.shares[1] > examining.NEWS
    return state._replace(
        status=status._replace(tally=examined.tally),
        history=history._replace(
            is_fit_due=history.is_fit_due | has_news,
            unfitted_batches=history.unfitted_batches + has_news,
            since_fit=np.where(has_news, 0, history.since_fit),
            kept=np.where(has_news | searched.hybrids.are_waiting, 0, history.kept),
        ),
        proposal=state.proposal._replace(peaks=examined.peaks),
        search=searched,
    )


def explore(key: Array, model: Model, mesh: Mesh | None, state: State) -> State:
    history, status, keys = state.history, state.status, split(key, 2)
    explorers, tally = exploring.step(
        keys[0],
        walking.Walker(model, mesh, len(state.particles.position)),
        state.proposal,
        state.particles,
        state.search.hybrids,
        has_grown(state),
        budget(state).left / ROUNDS_AHEAD[0],
        state.tuning,
        status.tally,
    )
    symmetry, limit = state.proposal.symmetry, tally.calls + SYMMETRY_SHARE * calls_left(state)
    holds = np.True_
    if not is_trivial(symmetry):  # mass that was found since it was proved may not share it
        points = merged(state.particles)[:2]
        holds, tally = symmetries.holds(keys[1], model, mesh, symmetry, *points, tally, limit)
    return state._replace(
        status=status._replace(tally=tally),
        history=history._replace(
            is_refuted=history.is_refuted | ~holds,
            must_start_over=~holds,
            rescues=history.rescues + state.watch.checks.stray,
            is_fit_due=is_fit_due(history, findings(state)),
        ),
        explorers=join([pick(state.explorers, np.s_[1::2]), explorers]),
    )


def meet(key: Array, model: Model, mesh: Mesh | None, state: State) -> State:
    particles, earlier = exchanged((state.particles, state.earlier))
    history = state.history._replace(meetings=state.history.meetings + 1, is_fit_due=True)
    # Mass that one island lacked is a sign of more that both lack, as a peak found by chance is.
    alerted = state.search._replace(calls_at_news=state.search.calls)
    return state._replace(history=history, particles=particles, earlier=earlier, search=alerted)
