"""Which stage of a wide run comes next."""

import enum
from typing import NamedTuple

from semis_jax.maths.runtime.arrays import Array, namespace
from semis_jax.methods.contract import DONE
from semis_jax.methods.default import schedule as dense
from semis_jax.methods.default.verdict import FINE_ACCEPTANCE, Checks
from semis_jax.methods.flags import Flag


class Stage(enum.IntEnum):
    """They follow those of a dense run."""

    PRIOR = len(dense.Stage)
    ANNEAL = enum.auto()  # one level and a fit, also at the posterior
    TRY = enum.auto()  # look for mass that the reference doesn't serve
    BURN_IN = enum.auto()
    BRIDGE = enum.auto()
    HAND_OVER = enum.auto()  # start again as a dense run


class History(NamedTuple):
    size: Array  # which of the sizes the next fit has
    waits: Array  # levels that repeated the last power
    fits: Array  # at the posterior
    rounds: Array
    since_fit: Array  # rounds since the reference last changed
    since_change: Array  # and since it or the rungs did
    kept: Array  # rounds in the estimate; 0 during burn-in
    retries: Array  # returns from the rounds to the fits
    misfit: Array  # the variance of ln w at the chains, before the last fit
    is_settled: Array  # at the posterior, where another fit would gain little
    is_tried: Array  # since the last fit
    lacks_gradient: Array
    is_rugged: Array  # the chains are in modes that one reference can't serve


class Findings(NamedTuple):
    flags: Array
    checks: Checks
    reached_goals: Array
    can_anneal: Array  # the calls that are left pay for a level
    can_try: Array
    rounds_left: Array
    rungs: Array
    spent_share: Array
    is_narrow: Array  # enough for a dense run to be worth its time


# Fits at the posterior end here, and once this share of the budget is spent.
MOST_FITS, FITTING_SHARE = 16, 0.5
# A dense run needs the budget, so there is none after this share is spent.
HANDING_SHARE = 0.5
# A posterior that needs more rungs is far from normal, and a dense run's proposals may suit it.
MANY_RUNGS = 32
# Rounds that fail their checks are given up for new fits this many times.
MOST_RETRIES = 2
# They are judged after this many since a change: so long a memory is no chance.
PATIENCE = 4


def next_stage(history: History, findings: Findings) -> Array:
    """The stage of the first rule that applies, or `DONE`."""
    checks, burning_in = findings.checks, history.kept == 0
    may_fit = findings.can_anneal & (findings.spent_share < FITTING_SHARE)
    is_close = checks.acceptance > FINE_ACCEPTANCE
    is_seen = history.since_change >= namespace(is_close).where(is_close, 1, dense.ROUNDS_TO_TELL)
    is_failing = ~checks.passed & (history.since_change >= PATIENCE)
    may_retry = may_fit & (history.retries < MOST_RETRIES)
    is_beyond = history.is_rugged | (is_failing & ~may_retry)
    is_slow = history.is_tried & (findings.rungs > MANY_RUNGS)
    may_hand_over = findings.is_narrow & (findings.spent_share < HANDING_SHARE)
    is_finished = findings.reached_goals & checks.passed & ~history.is_rugged
    is_finished &= history.kept >= namespace(is_close).where(is_close, 1, dense.ROUNDS_TO_TELL)
    is_hopeless = is_beyond | (findings.flags & int(Flag.PRECISION) != 0)
    is_steady = is_seen & ~checks.remembers & ~checks.drifts
    rules = (
        (findings.flags & dense.LACKS_SEEDS != 0, DONE),
        (history.lacks_gradient | ((is_beyond | is_slow) & may_hand_over), Stage.HAND_OVER),
        (is_finished | (is_hopeless & ~burning_in), DONE),
        ((history.fits == 0) & findings.can_anneal, Stage.ANNEAL),
        ((history.fits == 0) | (findings.rounds_left < 1), DONE),
        (~history.is_settled & may_fit & (history.fits < MOST_FITS), Stage.ANNEAL),
        (is_failing & may_retry & ~history.is_rugged, Stage.ANNEAL),
        (~history.is_tried & findings.can_try, Stage.TRY),
        (history.since_change == 0, Stage.BURN_IN),
        (burning_in & ~is_steady & ~is_failing & (findings.rounds_left >= PATIENCE), Stage.BURN_IN),
    )
    conditions, stages = zip(*rules, strict=True)
    return namespace(*conditions).select(conditions, list(map(int, stages)), int(Stage.BRIDGE))
