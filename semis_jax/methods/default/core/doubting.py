"""The doubts for which the core leaves a run to the remedies, and when it is patient instead."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from semis_jax.methods.default import verdict
from semis_jax.methods.default.core.rounds import FAIR_ACCEPTANCE
from semis_jax.methods.default.core.state import DENSE_DIMENSIONS, Core, has_budget
from semis_jax.methods.flags import Flag


class Doubts(NamedTuple):
    """Why the core alone isn't enough."""

    no_gradient: Array  # slices take many times the calls of a frugal run
    no_ladder: Array  # the chains never settle
    poor_proposal: Array  # a Student-t misses modes, curves or tails
    other_mass: Array  # the probe found some
    failed_checks: Array


class Policy(NamedTuple):
    """What a run may resort to. Its programs are compiled for one."""

    has_remedies: bool  # it hasn't under `jit` or `vmap`
    frugal: bool | None


# Up to this dimension the remedies take under an hour, and so are worth a try.
REMEDIED_DIMENSIONS = 1024
# Fits at the posterior end here, whatever they still gain.
MOST_FITS = 16
# Beyond this variance of ln w, under one draw in fifty is effective.
LARGE_MISFIT = 4.0
# Beyond this one no path within a budget bridges the gap.
HOPELESS_MISFIT = 60.0
# With scales, beyond this dimension the remedies are no match for a warp or for paths.
PATIENT_DIMENSIONS = 24
# A run that still lacks effective samples after this many kept rounds is waiting on a thin tail,
MANY_ROUNDS = 48
# if each has taken over this many draws.
DRAWS_AN_EFFECTIVE = 16
# After this many rounds the checks should pass.
PATIENCE = 4
# One round in a thousand fails them by chance, so it takes this many in a row.
LEAST_FAILURES = 2
# With no remedy, they then send the run back to the fits, this many times.
MOST_RETRIES = 2
# A path of more rungs is for a posterior so far from normal that the remedies are quicker. They
# slow down faster with the dimension than a path does.
RUNGS_A_DIMENSION = 1 / 8
# Where there are scales it may have this many more, since no mixture follows many funnels.
RUNGS_FOR_SCALES = 40


def skips_core(policy: Policy, dimension: int, has_gradient: Array | bool) -> Any:
    """With no gradient, a covariance in many dimensions takes more points than the core has."""
    is_small = dimension <= DENSE_DIMENSIONS
    is_blind = is_small and (policy.frugal is False or not policy.has_remedies)
    is_frugal = is_small and policy.has_remedies and policy.frugal is True
    return is_frugal | ((not is_blind) & (has_gradient == 0))


def is_patient(policy: Policy, state: Core) -> Array:
    """Whether to anneal, and to hold long trials. In few dimensions a remedy is surer."""
    most = jnp.where(
        state.ladder.has_scales & (state.ladder.misfit < HOPELESS_MISFIT),
        PATIENT_DIMENSIONS,
        DENSE_DIMENSIONS,
    )
    return (len(state.target.preconditioner.centre) > most) | ~may_leave(policy, state)


def doubts(policy: Policy, state: Core) -> Doubts:
    ladder, made, probe = state.ladder, state.rounds, state.probe
    dimension, is_hasty = state.particles.position.shape[-1], ~is_patient(policy, state)
    use_gradient = state.adaptation.tuning.use_gradient
    most_unreached = verdict.most_unreached(state.goals.target_error)
    is_poor = (ladder.steady_fits > 1) & ~(ladder.misfit < LARGE_MISFIT) & ladder.is_settled
    is_poor |= (made.path.rungs > 0) | (probe.unreached > most_unreached)
    is_poor |= (made.since_change > 1) & (state.checks.acceptance < FAIR_ACCEPTANCE)
    due_ess = jnp.minimum(state.goals.min_ess, state.bridge.draws / DRAWS_AN_EFFECTIVE)
    is_poor |= (made.kept > MANY_ROUNDS) & (state.checks.ess < due_ess)
    is_too_far = (
        made.path.rungs > RUNGS_A_DIMENSION * dimension + RUNGS_FOR_SCALES * ladder.has_scales
    )
    is_untried = (probe.suspects > 0) & ~use_gradient
    return Doubts(
        no_gradient=skips_core(policy, dimension, use_gradient),
        no_ladder=(state.status.flags & int(Flag.LEVEL_LIMIT) != 0)
        | (is_hasty & (ladder.fits >= MOST_FITS)),
        poor_proposal=(is_hasty & is_poor)
        | (may_leave(policy, state) & is_too_far)
        | (ladder.unreached > most_unreached),
        other_mass=probe.is_rugged | is_untried | (is_hasty & (probe.low_peaks > 1)),
        failed_checks=is_failing(state) & (is_hasty | ~may_retry(state)),
    )


def is_failing(state: Core) -> Array:
    return (state.rounds.since_change >= PATIENCE) & (state.rounds.failures >= LEAST_FAILURES)


def may_leave(policy: Policy, state: Core) -> Array:
    is_small = state.particles.position.shape[-1] <= REMEDIED_DIMENSIONS
    return has_budget(state) & (policy.has_remedies and is_small)


def may_retry(state: Core) -> Array:
    return has_budget(state) & (state.rounds.retries < MOST_RETRIES) & (not state.target.warp)
