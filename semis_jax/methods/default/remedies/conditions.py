"""The few numbers that the schedule is told of a run, and the questions that it asks of them."""

from typing import NamedTuple

import numpy as np

from semis_jax.maths.runtime.arrays import Array
from semis_jax.methods.default.levels import is_power_of_two
from semis_jax.methods.default.remedies.rounds import DRAWS
from semis_jax.methods.default.verdict import (
    FINE_ACCEPTANCE,
    GOOD_ACCEPTANCE,
    LARGE_GAIN,
    ONE_ROUND_ONLY,
    Checks,
    lacks_overlap,
)
from semis_jax.methods.flags import Flag


class History(NamedTuple):
    """What a run has done so far."""

    last: Array  # stage
    fits: Array
    rescues: Array  # fits that a stray draw called for
    meetings: Array
    rounds: Array
    since_fit: Array  # rounds since the proposals last changed
    kept: Array  # rounds in the estimate; 0 during burn-in
    unfitted_batches: Array  # of the search, that have found new peaks since the last fit
    gained: Array  # the share of Z that the last fit brought within reach
    first_log_evidence: Array  # by the first proposals, or by those at which it stopped growing
    neck: Array  # the share of Z that the core saw beyond its warp, which chains may miss too
    least_log_evidence: Array  # by a second mode there, or a peak that paths may miss; or -inf
    recent_log_evidence: Array  # a few fits ago; or -inf
    is_fit_due: Array  # as after the search has found new peaks
    is_explored: Array  # the last explorers found nothing that matters
    is_refolded: Array  # symmetries have been sought again, since the proposals failed
    is_annealed_in_vain: Array  # paths that overlap would have cost more than was left
    is_refuted: Array  # a symmetry that was folded by has proved false, so none is sought again
    must_start_over: Array  # for that reason


class Effort(NamedTuple):
    """The search's."""

    calls: Array
    calls_at_news: Array  # when it last found mass that the chains had missed, or 0
    usual_calls: Array  # what it gets where it finds none
    has_hybrids: Array  # for explorers to start from


class Findings(NamedTuple):
    """What it has found."""

    flags: Array
    power: Array
    search: Effort
    checks: Checks
    earlier_acceptance: Array  # before the last fit
    gain: Array  # the last fit's, or 0 where that may be only noise
    error: Array
    shortfall: Array  # of the bridge's ln Z, below the ladder's
    reached_goals: Array  # the asked error and effective sample size


class Budget(NamedTuple):
    """Calls are counted for each particle of a level or round."""

    left: Array
    spent_share: Array
    move_cost: Array  # the least that a local move takes
    paths_cost: Array  # the least that must be left for annealed rounds to begin or go on


# A round with a short local move costs about this.
ROUND_COST = DRAWS + 3
# After news the search gets this many times its usual calls, and this many times those that the
# news took. If the budget ends it before they have grown by the last factor, the verdict says so.
ALERTED, PATIENCE, LEAST_PATIENCE = 3, 4, 1.5
# It ends once this share of the budget is spent, so that there are rounds to keep.
SEARCHING_SHARE = 0.6
# Fits end here, and once this share of the budget is spent, so that there are rounds to keep.
MOST_FITS, FITTING_SHARE = 20, 0.8
# Up to this many, a fit is made just because the last explorers found more mass.
EXPLORED_FITS = 10
# A fit is worth another if it raised the acceptance by this factor.
IMPROVEMENT = 1.2
# Below this acceptance there are at least so many fits, since the later ones have more samples.
BAD_ACCEPTANCE, FITS_IF_BAD = 0.2, 3
# Below this one after two fits, symmetries are sought again.
FAILED_ACCEPTANCE = 0.05
# Below this one the posterior's shape is at fault, and no budget of plain rounds would serve.
USELESS_ACCEPTANCE = 0.003
# A rescue or a meeting gives up the rounds so far, and needs this many more.
RESCUE_ROUNDS = 6
# If proposal and posterior still hardly overlap after so many fits, no more are made. A run that
# can't pay for annealing then ends after so many kept rounds, unless they might bring this error.
FITS_TO_DESPAIR, ROUNDS_TO_DESPAIR, USEFUL_ERROR = 8, 4, 0.1
# Fits that leave the bridge this many nats below the ladder don't get so many turns.
FAR_SHORT = 30.0
# It takes this many rounds to see a drift, and to gather the states for a fit.
ROUNDS_TO_TELL = 2
# Chains are slow to fill what a proposal misses, so burn-in has a round for each such share frozen.
FROZEN_A_ROUND = 0.002
# Burn-in ends after this many rounds since a fit. If it wasn't enough, the verdict will say so.
LONGEST_BURN_IN = 12


def is_finished(history: History, findings: Findings) -> Array:
    """The goals are reached and the checks pass, on enough rounds to show a drift."""
    checks = findings.checks
    is_close = (history.kept > 0) & (checks.acceptance > FINE_ACCEPTANCE)
    return findings.reached_goals & checks.passed & (is_close | (history.kept >= ROUNDS_TO_TELL))


def can_pay(findings: Findings, budget: Budget) -> Array:
    """For a level or, at the posterior, for a round."""
    return budget.left >= budget.move_cost + DRAWS * (findings.power == 1)


def is_futile(history: History, findings: Findings, budget: Budget) -> Array:
    has_one_round = (findings.flags & ONE_ROUND_ONLY != 0) & (history.kept > 0)
    # The error falls as the root of the rounds at best.
    is_too_far = ~(findings.error**2 * history.kept < USEFUL_ERROR**2 * budget.left / ROUND_COST)
    is_too_far &= lacks_overlap(findings.error) & (history.kept >= ROUNDS_TO_DESPAIR)
    return has_one_round | is_too_far | (findings.flags & int(Flag.LEVEL_LIMIT) != 0)


def has_hope(history: History, findings: Findings) -> Array:
    return ~lacks_overlap(findings.error) | (history.fits < FITS_TO_DESPAIR)


def must_anneal(history: History, findings: Findings) -> Array:
    """No overlap is in sight, or the fits have ended with too little."""
    is_far = lacks_overlap(findings.error) & (findings.shortfall > FAR_SHORT)
    has_ended = (history.since_fit > ROUNDS_TO_TELL) & ~should_explore(history, findings)
    has_failed = is_far | (has_ended & (findings.checks.acceptance < USELESS_ACCEPTANCE))
    is_hopeless = (has_failed & (history.fits >= FITS_IF_BAD)) | ~has_hope(history, findings)
    may_begin = (history.since_fit > 0) & (findings.flags == 0) & ~history.is_annealed_in_vain
    return is_hopeless & may_begin


def must_refold(history: History, findings: Findings) -> Array:
    has_failed = USELESS_ACCEPTANCE < findings.checks.acceptance < FAILED_ACCEPTANCE
    return has_failed & (history.fits > 1) & (history.since_fit > 0) & ~history.is_refolded


def may_search(history: History, search: Effort, budget: Budget) -> Array:
    """Finds that no fit is left for are flagged anyway."""
    has_use = ~search.has_hybrids | (history.fits < MOST_FITS)
    return has_use & (budget.spent_share < SEARCHING_SHARE)


def is_short(search: Effort) -> Array:
    usual = search.usual_calls * np.where(search.calls_at_news > 0, ALERTED, 1)
    return (search.calls < usual) | (search.calls / PATIENCE < search.calls_at_news)


def is_cut_short(search: Effort, budget: Budget) -> Array:
    return is_short(search) & (budget.spent_share >= SEARCHING_SHARE)


def has_fresh_news(search: Effort) -> Array:
    return search.has_hybrids | (search.calls / LEAST_PATIENCE < search.calls_at_news)


def is_fit_due(history: History, findings: Findings) -> Array:
    """There are new peaks or a stray draw, the chains drift, or a poor proposal is improving."""
    checks = findings.checks
    is_improving = checks.acceptance >= IMPROVEMENT * findings.earlier_acceptance
    is_improving |= (checks.acceptance < BAD_ACCEPTANCE) & (history.fits < FITS_IF_BAD)
    is_poor = checks.acceptance < GOOD_ACCEPTANCE
    return history.is_fit_due | checks.stray | checks.drifts | (is_poor & is_improving)


def should_explore(history: History, findings: Findings) -> Array:
    """Before any fit; and for its own sake, unless the first proposal is close."""
    is_close = (history.fits == 1) & (findings.checks.acceptance > FINE_ACCEPTANCE)
    is_open = ~history.is_explored & ~is_close & (history.fits < EXPLORED_FITS)
    is_open |= findings.search.has_hybrids | (findings.gain >= LARGE_GAIN)
    return (is_fit_due(history, findings) | is_open) & (history.since_fit >= ROUNDS_TO_TELL)


def may_fit(history: History, budget: Budget) -> Array:
    can_afford = (budget.left >= ROUNDS_TO_TELL * ROUND_COST) & (budget.spent_share < FITTING_SHARE)
    return can_afford & (history.fits < MOST_FITS)


def may_redo(history: History, budget: Budget) -> Array:
    can_afford = may_fit(history, budget) & (budget.left >= RESCUE_ROUNDS * ROUND_COST)
    return can_afford & (history.since_fit >= ROUNDS_TO_TELL)


def has_burnt_in(history: History, checks: Checks, budget: Budget) -> Array:
    """The chains have forgotten the fit and are steady, or there is no more time for them to."""
    is_close = (checks.acceptance > FINE_ACCEPTANCE) & ~checks.stray
    is_close &= history.is_explored | (history.fits == 1)  # or explorers get their turn first
    is_seen = is_close | (history.since_fit >= ROUNDS_TO_TELL)
    is_steady = is_seen & ~checks.remembers & ~checks.drifts & ~history.is_fit_due
    is_steady &= history.since_fit > checks.frozen / FROZEN_A_ROUND
    # Twice the rounds of burn-in, with the next, should be left for the estimate.
    lacks_time = budget.left < 2 * (history.since_fit + 1) * ROUND_COST
    awaits_fit = history.is_fit_due & may_fit(history, budget)
    return is_steady | (history.since_fit >= LONGEST_BURN_IN) | (lacks_time & ~awaits_fit)


def may_start_over(history: History, budget: Budget) -> Array:
    """Kept rounds are given up only as their number doubles, and if twice as many can be made."""
    return is_power_of_two(history.kept) & (budget.left > 2 * history.kept * ROUND_COST)
