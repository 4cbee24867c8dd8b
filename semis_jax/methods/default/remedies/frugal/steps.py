"""The steps of a frugal run."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from jax.sharding import Mesh

from semis_jax.maths.estimators.tempering import Temperature
from semis_jax.maths.estimators.weights import effective_size
from semis_jax.maths.point import Point
from semis_jax.maths.proposals.mixture import normals_per_draw
from semis_jax.maths.proposals.peaks import Peaks
from semis_jax.maths.runtime.arrays import Array
from semis_jax.maths.runtime.trees import join, pick
from semis_jax.maths.symmetry import is_trivial, log_order
from semis_jax.maths.variates import normals, split
from semis_jax.methods.calls import evaluate_batch
from semis_jax.methods.contract import Step
from semis_jax.methods.default.islands import ISLANDS, halves
from semis_jax.methods.default.probes import Prober
from semis_jax.methods.default.remedies import coverage
from semis_jax.methods.default.remedies import schedule as population_schedule
from semis_jax.methods.default.remedies import state as population
from semis_jax.methods.default.remedies.exploring import gained_share
from semis_jax.methods.default.remedies.frugal import (
    batches,
    course,
    draws,
    exploring,
    fitting,
    folding,
    schedule,
    search,
)
from semis_jax.methods.default.remedies.frugal.schedule import Stage
from semis_jax.methods.default.remedies.frugal.state import Frugal, from_prior, is_sound
from semis_jax.methods.default.remedies.proposal import Proposal, each_island
from semis_jax.methods.default.remedies.search.examining import NEWS
from semis_jax.modelling.model import Model

# A fit at the posterior is due when the effective size has grown by this factor, up to this size.
REFIT_GROWTH, LAST_FITTED_ESS = 1.7, 20_000
# Peaks are news with this share of Z even if a few heavy points were on them already.
HALF_KNOWN_NEWS = 0.02
# Explorers that have gained this many times in a row are following a neck.
NECK_EXPLORATIONS = 3
# The next may miss it by chance, so this part of the last gain still stands.
LINGERING = 0.3
# After news, a run with chains would climb again from so many of the batch's ends.
KEPT_ENDS = 4

_SAMPLE_PRIOR = population_schedule.STEPS[population_schedule.Stage.PRIOR].advance


def _draw(key: Array, model: Model, mesh: Mesh | None, state: Frugal) -> Frugal:
    keys, needed = split(key, 5), course.needed(state, state.history.effort)
    temperature = draws.next_temperature(state.islands, state.temperature.power, needed)
    state = state._replace(temperature=temperature)
    may_fold = is_trivial(state.proposal.symmetry) and schedule.may_fold(state.history)
    state = _refitted(keys[0], folding.folded(keys[4], model, mesh, state) if may_fold else state)
    symmetry = state.proposal.symmetry
    if may_fold and not is_trivial(symmetry):
        state = state._replace(islands=tuple(map(folding.prior_only, state.islands)))
    mixtures = [batches.to_draw_from(state.proposal.of_island(n)) for n in range(ISLANDS)]
    caller = batches.Caller(model, mesh, mixtures, temperature, symmetry)
    shape = ISLANDS, course.batch_size(state), normals_per_draw(model.dimension)
    batch, tally = batches.weighed(caller, normals(keys[1], shape), state.status.tally)
    # A draw in the domain stands for one in any copy of it.
    spread = [draws.scaled(mixture, -log_order(symmetry)) for mixture in mixtures]
    state = state._replace(
        status=state.status._replace(tally=tally),
        history=schedule.after_batch(state.history, batch.efficiency, bool(temperature.power == 1)),
        islands=tuple(map(draws.add, state.islands, spread, *batch[1:3])),
    )
    if state.status.phase == Stage.EXPLORE:
        state = _explored(keys[2], caller, batch, state)
    return course.recorded(keys[3], state)


def _explored(key: Array, caller: batches.Caller, batch: batches.Batch, state: Frugal) -> Frugal:
    history = state.history
    history = history._replace(explorations=history.explorations + (history.batches > 0))
    count = math.ceil(course.usual_batch(state) / exploring.STEPS)
    if course.calls_left(state) < 2 * ISLANDS * count * exploring.STEPS:
        return state._replace(history=history)
    new, tally = exploring.step(key, caller, batch, count, state.status.tally)
    both = pick(state.explorers, np.s_[:, 1::2]), new
    return state._replace(
        status=state.status._replace(tally=tally),
        history=history._replace(is_fit_due=True),
        explorers=jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *both),
    )


def _refitted(key: Array, state: Frugal) -> Frugal:
    """Each level gets a fit, and the posterior one whenever there is much more to fit to."""
    history, old, keys = state.history, state.proposal, split(key, 3)
    ess, is_poor = (
        float(effective_size(course.log_weights(state))),
        history.efficiency < schedule.FAIR,
    )
    is_stale = history.fitted_ess * REFIT_GROWTH < min(ess, LAST_FITTED_ESS)
    if not (history.is_fit_due or is_stale or history.efficiency < schedule.TRUSTED):
        return state
    # Every family is tried ever more seldom, since that takes seconds.
    is_thorough = is_poor and history.poor_fits > 0 and history.poor_fits.bit_count() == 1
    effort = fitting.Effort(history.efficiency < schedule.GOOD, is_thorough)
    fitted = fitting.fit(keys[0], old, state.islands, state.explorers, state.temperature, effort)
    history = history._replace(poor_fits=history.poor_fits + is_poor, is_fit_due=False)
    if history.batches == 0:
        fitted = fitted._replace(log_top=state.temperature.log_top)
        none = pick(state.explorers, np.s_[:, :0])
        return state._replace(history=history, proposal=fitted, explorers=none)
    log_evidence, count = state.status.log_evidence, state.explorers.positions.shape[1]

    def needed_peaks(own: Proposal, chains: Point) -> Peaks:
        return coverage.needed_peaks(own, coverage.yardstick(own, chains, log_evidence))

    chains = halves(course.chains(keys[1], state))
    fitted = fitted._replace(peaks=each_island(needed_peaks, fitted, chains))
    if state.history.is_fit_due and count:
        latest = pick(state.explorers, np.s_[:, count // 2 :])
        points = Point(*(np.concatenate(leaf)[None] for leaf in (*latest, latest.positions)))
        gained = gained_share(keys[2], old, fitted, points, log_evidence)
        earlier = LINGERING * history.gained * (history.explorations > NECK_EXPLORATIONS)
        history = history._replace(gained=max(float(gained), earlier))
    return state._replace(history=history._replace(fitted_ess=ess), proposal=fitted)


def _search(key: Array, model: Model, mesh: Mesh | None, state: Frugal) -> Frugal:
    keys = split(key, 3)
    state = folding.proved_again(keys[2], model, mesh, state)
    history, status = state.history, state.status
    if history.is_refuted:
        return state
    known = search.Known(
        draws.everything(state.islands),
        course.chains(keys[1], state),
        state.starts,
        state.ends[: KEPT_ENDS * (history.searches == 0)],
        status.log_evidence,
    )
    prober = Prober(model, mesh, state.proposal.frame, np.False_, batches.lanes_for(model))
    given = prober, state.proposal, known, course.calls_left(state), status.tally
    found = search.step(keys[0], history.searches % ISLANDS, history.quiet == 0, *given)
    # One phase that tempering can't reach is no sign of other modes, as a peak met by chance is.
    is_expected = found.has_crossed and history.searches == 0
    (added, new, _), count = found.examined.shares, history.searches + 1
    has_news = bool(new > NEWS or added > HALF_KNOWN_NEWS)
    history = history._replace(
        is_fit_due=bool(added > NEWS),
        searches=count,
        peaks=max(history.peaks, found.peaks),
        news=history.news + (has_news and not is_expected),
        quiet=0 if has_news else history.quiet + (not found.is_short),
        ruggedness=history.ruggedness + (found.ruggedness - history.ruggedness) / count,
    )
    return state._replace(
        status=status._replace(tally=found.examined.tally),
        history=history,
        proposal=state.proposal._replace(peaks=found.examined.peaks),
        starts=join([state.starts, found.starts]),
        ends=join([state.ends, found.ends[: KEPT_ENDS * has_news]]),
    )


def _hand_over(model: Model, state: Frugal, mesh: Mesh | None) -> population.State | Frugal:
    """The first level again, with this run's calls and its finds."""
    sizes = population.Sizes(*state.sizes.tolist())
    blank = population.afresh(state.key, state.goals, sizes, state.status.tally, state.ends)
    drawn = _SAMPLE_PRIOR(model, blank, mesh)
    return course.proceed(from_prior(drawn)) if state.history.is_warm and is_sound(drawn) else drawn


def warm_start(model: Model, mesh: Mesh | None, state: Frugal, positions: Array) -> Frugal:
    """At the posterior, with a proposal that is fitted to these points."""
    everywhere = np.ones(len(positions), bool)
    given = model, mesh, positions, everywhere, state.status.tally
    values, tally = batches.in_lanes(evaluate_batch, *given)
    is_possible = values > -math.inf
    state = state._replace(status=state.status._replace(tally=tally))
    if is_possible.sum() < fitting.FEWEST_POINTS:
        return course.proceed(state._replace(history=schedule.History(is_warm=True, failures=1.0)))
    proposal = fitting.to_points(state.proposal, positions[is_possible], values[is_possible])
    history = schedule.History(efficiency=1.0, fitted_ess=float(is_possible.sum()), is_warm=True)
    temperature = Temperature(np.float64(proposal.log_top), np.float64(1.0))
    return course.proceed(
        state._replace(history=history, temperature=temperature, proposal=proposal)
    )


@dataclass(frozen=True)
class _Advance:
    stage: Callable[..., Frugal]

    def __call__(self, model: Model, state: Frugal, mesh: Mesh | None) -> Frugal:
        next_key, key = split(state.key, 2)
        state = course.settled(state._replace(key=next_key))
        return course.proceed(self.stage(key, model, mesh, state))


_BY_STAGE = {
    Stage.DRAW: Step(_Advance(_draw)),
    Stage.EXPLORE: Step(_Advance(_draw)),
    Stage.SEARCH: Step(_Advance(_search)),
    Stage.HAND_OVER: Step(_hand_over),
}
STEPS = tuple(_BY_STAGE[stage]._replace(takes=Frugal, on_host=True) for stage in Stage)
