"""Add a round's samples to the estimate, and check that it can be trusted."""

import jax
import jax.numpy as jnp
from jax import Array

from semis_jax.maths import bridge
from semis_jax.maths.pareto import HEAVY, pareto_k
from semis_jax.maths.reservoir import log_inflation, offer
from semis_jax.maths.trees import choose, pick
from semis_jax.maths.weights import effective_size
from semis_jax.methods.adaptive.posterior import features
from semis_jax.methods.adaptive.state import DRAWS, FINE_ACCEPTANCE, Checks, Harvest, Sample, State
from semis_jax.methods.flags import Flag, flag_if
from semis_jax.methods.start import precision_ran_out, resolution_ran_out

# The chains have forgotten the fit once no correlation with that time is above this and noise.
MEMORY = 0.2
# A change in the chains' mean of this many standard errors is a drift.
DRIFT = 4.0
# After this many rounds since a fit, the harvest is long enough to show any drift itself.
RECENT_ROUNDS = 10
# One draw that would add this share to plain importance sampling must have chains near it.
STRAY_SHARE = 0.02


def gather(key: Array, state: State, positions: Array, values: Array, log_ratios: Array) -> State:
    """The arrays are laid out as [repeat, the chain's state and then its draws, chain]."""
    old, kept = state.harvest, state.course.kept
    # Burn-in finds the guess at Z, and each of its rounds replaces the last.
    log_guess = jnp.where(kept == 0, bridge.self_consistent(log_ratios), old.log_guess)
    log_ratios = log_ratios - log_guess
    log_weights = bridge.log_balance_weights(log_ratios)
    described = features(state, positions, values)
    signs = jnp.stack([described[:, 0, :, -1], jnp.exp(log_weights[:, 0])], axis=-1)
    old = choose(kept <= 1, _emptied(old, signs[0]), old)

    from_chain = jnp.broadcast_to(jnp.arange(DRAWS + 1)[:, None] == 0, values.shape)
    samples = Sample(positions.reshape(values.size, -1), values.ravel(), from_chain.ravel())
    drawn = jnp.where(from_chain, -jnp.inf, log_ratios).ravel()
    heavier = drawn.max() > old.heaviest_log_ratio
    harvest = Harvest(
        log_guess,
        bridge.add_samples(old.sums, log_ratios, described),
        offer(key, old.reservoir, samples, log_weights.ravel()),
        old.first,
        choose(heavier, pick(samples, jnp.argmax(drawn)), old.heaviest),
        jnp.maximum(drawn.max(), old.heaviest_log_ratio),
    )
    log_change, error = bridge.estimate(harvest.sums)
    draws = jnp.maximum(kept, 1).astype(float) * log_ratios[:, 1:].size
    share = jnp.exp(jnp.minimum(harvest.heaviest_log_ratio - log_change - jnp.log(draws), 0.0))
    company = jnp.mean(log_ratios[:, 0] > harvest.heaviest_log_ratio - 1)
    latest = pick(state.samples, -1)
    shapes = jax.vmap(pareto_k)(jnp.log(jnp.stack([harvest.sums.draws, harvest.sums.states])))
    now = features(state, latest.position, latest.log_likelihood)
    log_evidence = state.ladder.wall.log_top + (log_guess + log_change)
    changed = _changed(signs[-1] - harvest.first)
    # Just after a fit the balance weights do change, as the chains leave the points that it saw.
    drifts = changed[0] | (changed[1] & (state.course.since_fit > 1))
    checks = Checks(
        ess=_ess(harvest),
        remembers=_remembers(state.origin, now),
        drifts=drifts | _outgrown(state, now, log_evidence, error),
        stray=(share > jnp.maximum(STRAY_SHARE, 2 * error)) & (company < share / 4),
        heavy_tail=(shapes.max() > HEAVY) | ~(error < 0.5),
    )
    equal = jnp.zeros_like(latest.log_likelihood)
    coarse = precision_ran_out(latest.log_likelihood, equal, error)
    coarse |= resolution_ran_out(latest.position, latest.log_likelihood, equal)
    status = state.status._replace(
        log_evidence=log_evidence,
        log_evidence_error=error,
        flags=state.status.flags & ~int(Flag.PRECISION) | flag_if(Flag.PRECISION, coarse),
    )
    return state._replace(status=status, harvest=harvest, checks=checks)


def _emptied(harvest: Harvest, first: Array) -> Harvest:
    nothing = jnp.full_like(harvest.reservoir.log_weights, -jnp.inf)
    return harvest._replace(
        sums=jax.tree.map(jnp.zeros_like, harvest.sums),
        reservoir=harvest.reservoir._replace(
            log_weights=nothing, log_priorities=nothing, log_cutoff=nothing[0]
        ),
        first=first,
        heaviest_log_ratio=nothing[0],
    )


def _ess(harvest: Harvest) -> Array:
    """That of the stored points: thinning to the reservoir adds variance of its own."""
    stored = effective_size(harvest.reservoir.log_weights + log_inflation(harvest.reservoir))
    thinning = jnp.maximum(1 / stored - 1 / bridge.independent_size(harvest.sums), 0.0)
    return 1 / (1 / bridge.correlated_size(harvest.sums) + thinning)


def _remembers(then: Array, now: Array) -> Array:
    then, now = then - then.mean(axis=0), now - now.mean(axis=0)
    scale = jnp.sqrt(jnp.sum(then**2, axis=0)) * jnp.sqrt(jnp.sum(now**2, axis=0))
    correlations = jnp.nan_to_num(jnp.sum(then * now, axis=0) / scale)
    noise = (2 * jnp.log(then.shape[1] + 1.0) / len(then)) ** 0.5
    return correlations.max() > MEMORY + noise


def _changed(changes: Array) -> Array:
    """Whether the chains' mean change is more than noise."""
    return changes.mean(axis=0) ** 2 > DRIFT**2 * changes.var(axis=0) / len(changes) + 1e-8


def _outgrown(state: State, now: Array, log_evidence: Array, error: Array) -> Array:
    """Whether the last fit was made while the chains were still on their way to the posterior.

    Tempering can step over a phase change, such as a funnel's, and leave the rounds to cross it.
    They do so slowly, but ln L shifts and the estimate grows from one fit to the next.
    """
    course = state.course
    noise = jnp.hypot(error, course.earlier_error)
    grown = log_evidence - course.earlier_log_evidence > DRIFT * noise + 0.03
    shifted = _changed(now[:, -1] - state.origin[:, -1])
    recent = course.since_fit <= RECENT_ROUNDS
    return recent & (shifted | (grown & (course.acceptance < FINE_ACCEPTANCE)))
