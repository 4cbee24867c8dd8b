"""The checks on a round, and the warnings that those which still fail at the end become."""

import math
from typing import NamedTuple

from semis_jax.maths.diagnostics.pareto import HEAVY, pareto_k
from semis_jax.maths.diagnostics.precision import precision_ran_out, resolution_ran_out
from semis_jax.maths.estimators import bridge_sums
from semis_jax.maths.point import Point
from semis_jax.maths.runtime.arrays import Array, largest, namespace, or_else
from semis_jax.methods.default import bridge as bridge_stage
from semis_jax.methods.default.bridge import Bridge
from semis_jax.methods.flags import Flag, flag_if

# After these flags more calls would not help.
LACKS_SEEDS = int(Flag.NO_SUPPORT | Flag.FEW_SEEDS)
# After these, one kept round is all that is made.
ONE_ROUND_ONLY = int(Flag.NOISY | Flag.PRECISION)
# ln of the share of Z below which a mode is of no account.
NEGLIGIBLE = -10.0
# A peak is too little covered where ln(posterior / proposal) is this far above what is usual.
UNCOVERED = 1.5
# How often jumps are accepted to a proposal that is not worth fitting again, and to one so close
# that the chains hardly matter.
GOOD_ACCEPTANCE, FINE_ACCEPTANCE = 0.45, 0.8
# The chains have forgotten the fit once no correlation with that time is above this and noise.
MEMORY = 0.2
# A change of this many standard errors is a drift, unless it is as small as a rounding, or is in
# ln Z and under about the error that a run aims at.
DRIFT, LEAST_CHANGE, LEAST_GROWTH = 4.0, 1e-4, 0.03
# After this many rounds since a fit, the bridge's own rounds are enough to show any drift.
RECENT_ROUNDS = 10
# One draw that would add this share to plain importance sampling, and this many stated errors,
# must have chains near it: at least this part of that share, within a nat of its ratio.
STRAY_SHARE, STRAY_ERRORS, COMPANY = 0.02, 2, 0.25
# A draw is an outlier if fewer than so many others come within so many nats of its ratio.
RIVALS, OUTLYING = 3, 2.0
# With an error above this, the proposal and the posterior hardly overlap.
NO_OVERLAP = 0.5
# The ladder's stated error leaves out what each level inherits from the last. So it may be above
# the bridge by this many nats, this many errors, and this much for each level.
LADDER_NATS, LADDER_ERRORS, LADDER_NATS_A_LEVEL = 1.0, 5, 0.05
# The islands' estimates disagree if they differ by this many of its standard errors.
DISAGREEMENT = 3.5
# A fit that brings this share of Z within reach has left more beyond it, so a run can't end there.
LARGE_GAIN = 0.1
# After a smaller gain the error allows for this part of it, up to this part of the asked error.
BEYOND_REACH, MOST_OF_GOAL = 0.15, 0.75
# Slices may stay open in this share of the chains, which then only rest for a move.
OPEN_SHARE = 0.05


class Baseline(NamedTuple):
    """How things stood at the last fit."""

    features: Array  # of each chain
    log_evidence: Array  # less the ladder's top, as the bridge's is
    error: Array
    acceptance: Array


class Checks(NamedTuple):
    """What the last round showed."""

    acceptance: Array
    ess: Array
    frozen: Array  # the share of the chains that stay where the proposal hardly reaches
    remembers: Array  # the chains are still correlated with where they were at the fit
    drifts: Array
    stray: Array  # a draw found mass where the chains aren't
    heavy_tail: Array
    disagree: Array  # the islands' own estimates
    outlier: Array  # a draw is far heavier than the rest: no fault, but a lead for the search

    @property
    def passed(self) -> Array:
        return ~(self.remembers | self.drifts | self.stray | self.heavy_tail | self.disagree)


class Watch(NamedTuple):
    """The state of the verdict."""

    baseline: Baseline
    first_signs: Array  # each chain's ln L and balance weight when the bridge's rounds began
    checks: Checks


def unchecked(features: Array) -> Watch:
    xp = namespace(features)
    zero, no = xp.zeros(()), xp.asarray(False)
    checks = Checks(zero, zero, zero, no, no, no, no, no, no)
    return Watch(Baseline(features, zero, zero, zero), xp.zeros((len(features), 2)), checks)


def examine(
    watch: Watch,
    bridge: Bridge,
    log_ratios: Array,
    described: Array,
    latest: Array,
    acceptance: Array,
    since_fit: Array,
) -> Watch:
    """Check the round that the bridge has just added.

    `log_ratios` and `described` are the round's ratios and features, `latest` is the features of
    the chains at its end, and `since_fit` counts it.
    """
    xp, log_ratios = namespace(log_ratios), log_ratios - bridge.log_guess
    balance = xp.exp(bridge_sums.log_balance_weights(log_ratios)[:, 0])
    signs = xp.stack([described[:, 0, :, -1], balance], axis=-1)
    first_signs = xp.where(bridge.draws > log_ratios[:, 1:].size, watch.first_signs, signs[0])
    changed = has_changed(signs[-1] - first_signs)
    # Just after a fit the balance weights do change, as the chains leave the points that it saw.
    drifts = changed[0] | (changed[1] & (since_fit > 1))
    drifts |= (since_fit <= RECENT_ROUNDS) & _outgrown(watch.baseline, bridge, latest, acceptance)
    shapes = [pareto_k(xp.log(sums)) for sums in (bridge.sums.draws, bridge.sums.states)]
    # The first round is too early to act on, and burn-in then drops its draws.
    is_replaced = (since_fit == 2) & (bridge.draws == log_ratios[:, 1:].size)
    checks = Checks(
        acceptance=acceptance,
        ess=bridge_stage.ess(bridge),
        frozen=bridge_stage.frozen_share(bridge),
        remembers=remembers(watch.baseline.features, latest),
        drifts=drifts,
        stray=is_stray(bridge, log_ratios[:, 0]) | (watch.checks.stray & is_replaced),
        outlier=_has_outlier(bridge, log_ratios[:, 1:]),
        heavy_tail=(xp.maximum(*shapes) > HEAVY) | lacks_overlap(bridge_stage.estimate(bridge)[1]),
        disagree=disagree(*bridge_stage.island_estimates(bridge)),
    )
    return Watch(watch.baseline, first_signs, checks)


def remembers(then: Array, now: Array) -> Array:
    xp = namespace(now)
    then, now = then - then.mean(axis=0), now - now.mean(axis=0)
    scale = xp.sqrt(xp.sum(then**2, axis=0)) * xp.sqrt(xp.sum(now**2, axis=0))
    correlations = or_else(xp.sum(then * now, axis=0) / scale, 0.0)
    largest_by_chance = math.sqrt(2 * math.log(then.shape[1] + 1) / len(then))
    return correlations.max() > MEMORY + largest_by_chance


def has_changed(changes: Array) -> Array:
    """Whether the chains' mean change is more than noise."""
    noise = changes.var(axis=0) / len(changes)
    return changes.mean(axis=0) ** 2 > DRIFT**2 * noise + LEAST_CHANGE**2


def disagree(log_evidences: Array, errors: Array) -> Array:
    gap = log_evidences[0] - log_evidences[1]
    return gap**2 > DISAGREEMENT**2 * (errors**2).sum() + LEAST_CHANGE**2


def lacks_overlap(error: Array) -> Array:
    return ~(error < NO_OVERLAP)


def with_error(checks: Checks, error: Array) -> Checks:
    """The stated error, with all its allowances. If it shows no overlap, ln Z is the ladder's."""
    return checks._replace(heavy_tail=checks.heavy_tail | lacks_overlap(error))


def _outgrown(baseline: Baseline, bridge: Bridge, latest: Array, acceptance: Array) -> Array:
    """Whether the last fit was made while the chains were still on their way to the posterior.

    Tempering can step over a phase change, such as a funnel's, and leave the rounds to cross it.
    They do so slowly, but ln L shifts and the estimate grows from one fit to the next.
    """
    log_evidence, error = bridge_stage.estimate(bridge)
    noise = namespace(error).hypot(error, baseline.error)
    grown = log_evidence - baseline.log_evidence > DRIFT * noise + LEAST_GROWTH
    shifted = has_changed(latest[:, -1] - baseline.features[:, -1])
    return shifted | (grown & (acceptance < FINE_ACCEPTANCE))


def is_stray(bridge: Bridge, of_chains: Array) -> Array:
    xp, (log_change, error) = namespace(of_chains), bridge_sums.estimate(bridge.sums)
    share = xp.exp(xp.minimum(bridge.heaviest_log_ratio - log_change - xp.log(bridge.draws), 0.0))
    company = xp.mean(of_chains > bridge.heaviest_log_ratio - 1)
    return (share > xp.maximum(STRAY_SHARE, STRAY_ERRORS * error)) & (company < COMPANY * share)


def _has_outlier(bridge: Bridge, of_draws: Array) -> Array:
    """Among the last round's draws, and heavier than any before."""
    ratios = of_draws.ravel()
    heaviest = ratios[largest(ratios, RIVALS + 1)]
    is_record = heaviest.max() >= bridge.heaviest_log_ratio
    return is_record & (heaviest.max() - heaviest.min() > OUTLYING)


def lost_mass(lowest_island: Array, log_evidence: Array, variance: Array, levels: Array) -> Array:
    """Whether the ladder's islands both saw far more mass than the bridge has.

    An island's Z is unbiased, so it is often far too low but seldom far too high.
    """
    allowed = LADDER_NATS + LADDER_ERRORS * variance**0.5 + LADDER_NATS_A_LEVEL * levels
    return lowest_island - log_evidence > allowed


def most_unreached(target_error: Array) -> Array:
    """The most that an error allows for mass out of reach, so that the goal can still be met."""
    return MOST_OF_GOAL * target_error


def unreached(gained: Array, target_error: Array) -> Array:
    """An error for the end of a tail that each fit follows only a little further."""
    return namespace(gained).minimum(BEYOND_REACH * gained, most_unreached(target_error))


def flags(
    checks: Checks, lost: Array, unsearched: Array, crowded: Array, open_share: Array
) -> Array:
    return (
        flag_if(Flag.STUCK, checks.remembers)
        | flag_if(Flag.HEAVY_TAIL, checks.heavy_tail)
        | flag_if(Flag.DISAGREEMENT, checks.drifts | checks.disagree | lost)
        | flag_if(Flag.MISSED_PEAK, checks.stray | crowded | unsearched)
        | flag_if(Flag.OPEN_SLICE, open_share > OPEN_SHARE)
        | flag_if(Flag.SHRINK_LIMIT, (open_share > 0) & (open_share <= OPEN_SHARE))
    )


def precision_flag(chains: Point, error: Array) -> Array:
    equal = namespace(error).zeros_like(chains.log_likelihood)
    is_coarse = precision_ran_out(chains.log_likelihood, equal, error)
    is_coarse |= resolution_ran_out(chains.position, chains.log_likelihood, equal)
    return flag_if(Flag.PRECISION, is_coarse)
