"""What the core does next."""

import enum

import jax.numpy as jnp
from jax import Array

from semis_jax.methods.contract import DONE
from semis_jax.methods.default import verdict
from semis_jax.methods.default.core import annealing, rounds, warping
from semis_jax.methods.default.core.doubting import (
    MOST_FITS,
    Doubts,
    Policy,
    doubts,
    is_failing,
    is_patient,
    may_leave,
    may_retry,
    skips_core,
)
from semis_jax.methods.default.core.ladder import SMALL_MISFIT
from semis_jax.methods.default.core.state import DENSE_DIMENSIONS, Core, calls_left, has_budget
from semis_jax.methods.default.moves.walking import least_cost
from semis_jax.methods.default.rules import Rule


class Stage(enum.IntEnum):
    """A run's phase. A batch runs its lowest first, so its runs gather for the later ones."""

    PRIOR = 0
    LEVEL = enum.auto()
    BLIND_LEVEL = enum.auto()  # a blind stage takes no gradient
    PROBE = enum.auto()
    BLIND_PROBE = enum.auto()
    BRIEF_TRIAL = enum.auto()
    TRIAL = enum.auto()
    ROUND = enum.auto()
    BLIND_ROUND = enum.auto()
    ANNEALED_ROUND = enum.auto()
    MORE_AXES = enum.auto()  # this and those after it are on the host
    WARP = enum.auto()
    VOLUMES = enum.auto()
    REMEDIES = enum.auto()


# Beyond this variance of ln w a warp is worth a try: chains short of a neck show no more.
SLIGHT_MISFIT = 0.3
# Beyond this one a patient run anneals from the start.
MIDDLING_MISFIT = 2.0
# A warp needs several effects to tell a scale by, and its fit holds one full matrix.
WARPED_DIMENSIONS = 12, 4200
# Chains that still lag after this many fits are crawling along a neck, which a warp follows.
FITS_TO_CRAWL = 4
# A draw far heavier than the rest is climbed from, in up to so many probes in all.
MOST_PROBES = 3


def usual_stages(policy: Policy, dimension: int, has_gradient: bool) -> tuple[Stage, ...]:
    """Those of a posterior with one smooth mode. In many dimensions its peak is often a suspect."""
    if not has_gradient or skips_core(policy, dimension, True):
        return ()
    rest = (Stage.TRIAL,) if dimension > DENSE_DIMENSIONS else ()
    return Stage.PRIOR, Stage.LEVEL, Stage.PROBE, Stage.ROUND, *rest


def next_stage(policy: Policy, state: Core) -> Array:
    """That of the first rule that applies, or `DONE`."""
    conditions, stages, _ = zip(*rules(policy, state), strict=True)
    return jnp.select(conditions, [jnp.int32(stage) for stage in stages])


def rules(policy: Policy, state: Core) -> tuple[Rule, ...]:
    status, ladder, made, checks = state.status, state.ladder, state.rounds, state.checks
    found, left = doubts(policy, state), calls_left(state)
    is_blind = ~state.adaptation.tuning.use_gradient
    move_cost = least_cost(state.adaptation.tuning)
    can_temper = left >= len(state.particles.position) * move_cost
    is_annealed = (made.path.rungs > 0) | ~(ladder.misfit < MIDDLING_MISFIT)
    is_annealed = is_annealed & is_patient(policy, state) | (not policy.has_remedies)
    is_annealed &= ~is_blind
    cost = jnp.where(is_annealed, annealing.cost(state, made.path.rungs), rounds.DRAWS)
    can_weigh = left >= cost + move_cost
    is_spoilt = status.flags & verdict.ONE_ROUND_ONLY != 0
    is_doubted = jnp.stack(found).any()
    may_fit = (ladder.fits < MOST_FITS) & has_budget(state) & can_temper
    has_outlier = checks.outlier & (checks.acceptance > verdict.GOOD_ACCEPTANCE)
    # Only a round renews the checks, and takes what a probe has found into the error.
    is_current = made.count > state.probe.rounds
    has_outlier &= is_current & (state.probe.count < MOST_PROBES)
    is_finished = state.goals.are_reached(status.log_evidence_error, checks.ess) & checks.passed
    has_rounds = made.kept > 2**made.restarts  # so that a slower drift shows too
    # Paths are costly, and no use if there is other mass. So that is sought before they grow.
    may_probe = (made.kept > 0) | ((made.path.rungs > 0) & (made.since_fit > 1))
    level, probe = Stage.LEVEL + is_blind, Stage.PROBE + is_blind
    round_ = jnp.where(is_annealed, Stage.ANNEALED_ROUND, Stage.ROUND + is_blind)
    trial = Stage.VOLUMES if state.target.warp else Stage.BRIEF_TRIAL + is_patient(policy, state)
    leave = jnp.where(policy.has_remedies & has_budget(state), Stage.REMEDIES, DONE)
    is_warm_in_vain = state.start.is_warm & (is_doubted | (ladder.fits >= MOST_FITS))
    has_suspects = (state.probe.suspects > 0) & ~found.other_mass
    wants_axes = ladder.wants_axes & may_fit & policy.has_remedies
    wants_warp = _wants_warp(policy, state, found) & ~is_blind & ~is_spoilt
    return (
        (status.flags & verdict.LACKS_SEEDS != 0, DONE, "too few draws had a likelihood above 0"),
        (found.no_gradient, leave, "there is no gradient to use, or the run is to be frugal"),
        (is_warm_in_vain, Stage.REMEDIES, "a warm start is in doubt"),
        (is_spoilt & (made.since_change > 1), DONE, "the likelihood is noisy or coarsely rounded"),
        (wants_warp, Stage.WARP, "the proposal is poor, as on a hierarchy"),
        (is_doubted & may_leave(policy, state), Stage.REMEDIES, "a doubt calls for a new ladder"),
        (found.no_ladder | (is_doubted & (made.kept > 0)), DONE, "a doubt has no remedy here"),
        (wants_axes, Stage.MORE_AXES, "the preconditioner's axes are crowded"),
        (ladder.fits == 0, jnp.where(can_temper, level, DONE), "the power is below 1"),
        (~ladder.is_settled & may_fit & ~is_spoilt, level, "the chains lag, or the fit improves"),
        (is_failing(state) & may_retry(state) & can_temper, level, "the checks keep failing"),
        (may_probe & state.probe.is_due, probe, "a round is made, and the probe is due"),
        ((made.kept > 0) & has_outlier, probe, "one draw far outweighs the rest"),
        (has_suspects, trial, "the probe has suspects"),
        (is_finished & is_current & has_rounds, DONE, "the goals are met and the checks pass"),
        (~can_weigh, DONE, "the budget is spent"),
        (True, round_, "the goals or the checks need another round"),
    )


def _wants_warp(policy: Policy, state: Core, found: Doubts) -> Array:
    """It gets one try, at the first sign of a poor proposal or of a neck."""
    ladder, dimension = state.ladder, state.particles.position.shape[-1]
    if not (policy.has_remedies and WARPED_DIMENSIONS[0] <= dimension <= WARPED_DIMENSIONS[1]):
        return jnp.asarray(False)
    is_fitted = ((ladder.steady_fits > 1) | (ladder.fits >= FITS_TO_CRAWL)) & ~ladder.wants_axes
    has_sign = (is_fitted & (ladder.misfit > SLIGHT_MISFIT)) | found.poor_proposal
    has_sign |= (state.rounds.path.rungs > 0) | is_failing(state)
    has_sign |= (state.probe.suspects > 0) & (ladder.misfit > SMALL_MISFIT)
    can_pay = has_budget(state) & (warping.affordable_turns(state) >= warping.LEAST_TURNS)
    return has_sign & can_pay & ~ladder.is_warp_tried & ~found.other_mass
