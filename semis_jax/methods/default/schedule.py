"""Which stage comes next. `next_stage` decides it, from a few numbers.

An invalid likelihood ends a run whatever it says, as it does with every method.
"""

import enum
from typing import NamedTuple

from semis_jax.maths.runtime.arrays import Array, namespace
from semis_jax.methods.contract import DONE
from semis_jax.methods.default.rounds import DRAWS
from semis_jax.methods.default.verdict import FINE_ACCEPTANCE, GOOD_ACCEPTANCE, Checks
from semis_jax.methods.flags import Flag


class Stage(enum.IntEnum):
    """A run's phase. A batch runs its lowest first, so its runs gather for the costly fit."""

    PRIOR = 0  # draw from the prior
    TEMPER = 1  # one level of the ladder
    BURN_IN = 2  # a round at the posterior that isn't kept
    BRIDGE = 3  # a round that enters the estimate
    RESCUE = 4  # put chains where a draw found mass that they had missed
    FIT = 5  # fit the proposal
    SEARCH = 6  # a batch of climbs to peaks


class History(NamedTuple):
    """What a run has done so far."""

    last: Array  # stage
    fits: Array
    rescues: Array
    rounds: Array
    since_fit: Array  # rounds since the last fit or rescue
    kept: Array  # rounds in the estimate; 0 during burn-in
    transplanted: Array  # since the last fit, chains were put on a peak or a stray draw


class Findings(NamedTuple):
    """What it has found."""

    flags: Array
    power: Array
    has_gradient: Array
    searches: Array
    search_share: Array  # of the calls so far
    has_unplaced_peaks: Array
    checks: Checks
    earlier_acceptance: Array  # before the last fit
    reached_goals: Array  # the asked error and effective sample size


class Budget(NamedTuple):
    """Calls are counted for each particle of a level or round."""

    left: Array
    spent_share: Array
    move_cost: Array  # the least that a local move takes


# After these flags more calls would not help; after the next, one kept round is all that is made.
LACKS_SEEDS = int(Flag.NO_SUPPORT | Flag.FEW_SEEDS)
HOPELESS, ONE_ROUND_ONLY = int(Flag.LEVEL_LIMIT), int(Flag.NOISY | Flag.PRECISION)
# A round with a short local move costs about this.
ROUND_COST = DRAWS + 3
# The first fits are each followed by a search. By the third, the chains have settled.
SEARCHED_FITS = 2
# Batches of climbs go on until they have made this share of the calls, up to this many.
SEARCH_SHARE, MOST_SEARCHES = 0.1, 32
# Fits end here, and once this share of the budget is spent, so that there are rounds to keep.
MOST_FITS, FITTING_SHARE = 14, 0.8
# A fit is worth another if it raised the acceptance by this factor.
IMPROVEMENT = 1.2
# Each rescue gives up the rounds so far, and needs this many more for burn-in, a fit and a bridge.
MOST_RESCUES, RESCUE_ROUNDS = 3, 6
# It takes this many rounds to see a drift, and to gather the states for a fit.
ROUNDS_TO_TELL = 2
# Burn-in ends after this many rounds since a fit. If it wasn't enough, the verdict will say so.
LONGEST_BURN_IN = 12


def next_stage(history: History, findings: Findings, budget: Budget) -> Array:
    """The stage of the first rule that applies, or `DONE`."""
    lacks_seeds, checks = findings.flags & LACKS_SEEDS != 0, findings.checks
    burning_in = history.last == Stage.BURN_IN
    rules = (
        (~_can_pay(findings, budget), DONE),
        (lacks_seeds, Stage.PRIOR),
        (_is_futile(history, findings), DONE),
        (is_finished(history, findings), DONE),
        (findings.power < 1, Stage.TEMPER),
        (history.fits == 0, Stage.FIT),
        (_should_search(history, findings), Stage.SEARCH),
        (history.since_fit == 0, Stage.BURN_IN),
        (findings.flags & int(Flag.NOISY) != 0, Stage.BRIDGE),
        (checks.stray & _may_rescue(history, budget), Stage.RESCUE),
        (burning_in & _should_refit(history, findings) & _may_fit(history, budget), Stage.FIT),
        (burning_in & ~_has_burnt_in(history, checks, budget), Stage.BURN_IN),
        (~burning_in & checks.drifts & _may_start_over(history, budget), Stage.BURN_IN),
    )
    conditions, stages = zip(*rules, strict=True)
    return namespace(*conditions).select(conditions, list(map(int, stages)), int(Stage.BRIDGE))


def is_finished(history: History, findings: Findings) -> Array:
    """The goals are reached and the checks pass, on enough rounds to show a drift."""
    checks = findings.checks
    is_close = (history.kept > 0) & (checks.acceptance > FINE_ACCEPTANCE)
    return findings.reached_goals & checks.passed & (is_close | (history.kept >= ROUNDS_TO_TELL))


def _can_pay(findings: Findings, budget: Budget) -> Array:
    """For a level or, at the posterior, for a round."""
    return budget.left >= budget.move_cost + DRAWS * (findings.power == 1)


def _is_futile(history: History, findings: Findings) -> Array:
    has_one_round = (findings.flags & ONE_ROUND_ONLY != 0) & (history.kept > 0)
    return has_one_round | (findings.flags & HOPELESS != 0)


def _should_search(history: History, findings: Findings) -> Array:
    """After an early fit or one that may have made room; and again while searching is cheap."""
    is_due = (history.fits <= SEARCHED_FITS) | findings.has_unplaced_peaks
    # Another batch is made if it would bring the share nearer to its limit.
    a_batch = findings.search_share / namespace(findings.searches).maximum(findings.searches, 1)
    is_cheap = findings.search_share + a_batch / 2 < SEARCH_SHARE
    goes_on = is_cheap & (findings.searches < MOST_SEARCHES) & ~findings.has_unplaced_peaks
    after_fit, after_search = history.last == Stage.FIT, history.last == Stage.SEARCH
    return findings.has_gradient & ((after_fit & is_due) | (after_search & goes_on))


def _should_refit(history: History, findings: Findings) -> Array:
    """The chains have been put elsewhere or still drift, or a poor proposal is improving."""
    acceptance = findings.checks.acceptance
    is_improving = acceptance > IMPROVEMENT * findings.earlier_acceptance
    reasons = history.transplanted | findings.checks.drifts
    reasons |= (acceptance < GOOD_ACCEPTANCE) & is_improving
    return reasons & (history.since_fit >= ROUNDS_TO_TELL)


def _may_fit(history: History, budget: Budget) -> Array:
    can_pay = (budget.left >= ROUNDS_TO_TELL * ROUND_COST) & (budget.spent_share < FITTING_SHARE)
    return can_pay & (history.fits < MOST_FITS)


def _may_rescue(history: History, budget: Budget) -> Array:
    can_pay = _may_fit(history, budget) & (budget.left >= RESCUE_ROUNDS * ROUND_COST)
    return can_pay & (history.rescues < MOST_RESCUES) & ~history.transplanted


def _has_burnt_in(history: History, checks: Checks, budget: Budget) -> Array:
    """The chains have forgotten the fit and are steady, or there is no more time for them to."""
    is_seen = (checks.acceptance > FINE_ACCEPTANCE) | (history.since_fit >= ROUNDS_TO_TELL)
    is_steady = is_seen & ~checks.remembers & ~checks.drifts & ~history.transplanted
    # Twice the rounds of burn-in, with the next, should be left for the estimate.
    is_short = budget.left < 2 * (history.since_fit + 1) * ROUND_COST
    awaits_fit = history.transplanted & _may_fit(history, budget)
    return is_steady | (history.since_fit >= LONGEST_BURN_IN) | (is_short & ~awaits_fit)


def _may_start_over(history: History, budget: Budget) -> Array:
    """Kept rounds are given up only as their number doubles, and if twice as many can be made."""
    return is_power_of_two(history.kept) & (budget.left > 2 * history.kept * ROUND_COST)


def is_power_of_two(number: Array) -> Array:
    return number & (number - 1) == 0
