"""One round at the posterior: draws from the proposal, a jump among them, and a local move.

The draws and the chains' states enter the bridge.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from semis_jax.maths.diagnostics.mixing import movement
from semis_jax.maths.diagnostics.precision import COARSEST, FINEST
from semis_jax.maths.estimators import bridge_sums
from semis_jax.maths.estimators.weights import log_mean
from semis_jax.maths.kernels.quick import hashed_key, hashed_uniforms
from semis_jax.maths.point import Point
from semis_jax.maths.runtime.arrays import epsilon, or_else
from semis_jax.maths.runtime.trees import choose, join, pick, put
from semis_jax.methods.calls import evaluate_batch
from semis_jax.methods.default import bridge, verdict
from semis_jax.methods.default.bridge import MOST_LOG_RATIO, Draws
from semis_jax.methods.default.core import checks, moves
from semis_jax.methods.default.core.moves import Mover
from semis_jax.methods.default.core.state import Core, Rounds, has_budget
from semis_jax.methods.default.levels import has_row, with_row
from semis_jax.methods.flags import Flag, flag_if
from semis_jax.modelling.evaluation import add_lanes

# Draws for each chain. They are independent, and each costs less than a local move does.
DRAWS = 16
# Below this acceptance, so few chains don't show what the proposal misses.
FAIR_ACCEPTANCE = 0.3
# Above this Pareto k, the draws' weights have a tail that the chains may not reach the end of.
HEAVY_DRAWS = 0.6
# A chain that stays this long beyond the proposal's reach needs another, or finer moves.
ROUNDS_TO_THAW = 12
# Chains that are still settling give up their rounds at a drift, this many times.
MOST_RESTARTS = 3


def step(key: Array, mover: Mover, state: Core) -> Core:
    target, start = state.target, pick(state.particles, -1)
    positions = target.draw(key, DRAWS * len(start.position))
    everywhere = jnp.ones(len(positions), bool)
    values, tally = evaluate_batch(
        mover.model, positions, everywhere, state.status.tally, mover.mesh
    )
    points = join([start, Point(positions, values, 0 * positions)])
    chains, draws = jump(hashed_key(key, 1), points, target.log_ratios(*points[:2]), DRAWS)
    # The adaptation is frozen, and alike for all chains, so that the move keeps the posterior.
    common = state.adaptation._replace(shares=1.0)
    allowance = (state.goals.max_calls - tally.calls) / len(start.position)
    chains, adapted, lanes = moves.move(
        hashed_key(key, 2), mover, target, allowance, True, chains, common, moves.no_calls(chains)
    )
    tuning = common.tuning._replace(open_share=adapted.tuning.open_share)
    state = state._replace(
        status=state.status._replace(tally=add_lanes(tally, lanes)),
        particles=put(state.particles, len(state.particles.position) - 1, chains),
        adaptation=state.adaptation._replace(tuning=tuning),
    )
    return weighed(hashed_key(key, 3), state, pick(draws, None))


def jump(key: Array, points: Point, log_ratios: Array, draws: int) -> tuple[Point, Draws]:
    """Each chain takes its own state or one of its draws, which follow those, by their weights."""
    log_ratios = jnp.minimum(or_else(log_ratios, -jnp.inf), MOST_LOG_RATIO).reshape(draws + 1, -1)
    rows = jax.tree.map(lambda leaf: leaf.reshape(*log_ratios.shape, *leaf.shape[1:]), points)
    gumbels = -jnp.log(-jnp.log(hashed_uniforms(key, log_ratios.shape)))
    landed = jnp.argmax(log_ratios + gumbels, axis=0)
    return pick(rows, (landed, jnp.arange(len(landed)))), Draws(rows[0], rows[1], log_ratios)


def weighed(key: Array, state: Core, draws: Draws) -> Core:
    """With the round in the bridge, its checks, and its row of the levels."""
    old, form, log_top = state.rounds, state.target.preconditioner, state.target.temperature.log_top
    chains, log_ratios = pick(state.particles, -1), draws.log_ratios
    # Any guess of ln Z will do, and with little overlap the draws' own is far too low.
    guess = jnp.maximum(log_mean(log_ratios[:, 1:].ravel()), log_ratios[:, 0].min())
    kept = choose(old.kept > 0, state.bridge, bridge.restarted(state.bridge, guess))
    described = bridge.features(form, draws.positions, draws.log_likelihoods - log_top)
    exponentials = -jnp.log(hashed_uniforms(key, (log_ratios.size,)))
    kept = bridge.add(exponentials, kept, draws, described)
    # No level has brought the chains to a warp, and none mixes as an annealed round does.
    is_settling = (old.path.rungs > 0) | (len(log_ratios) > 1 or bool(state.target.warp))
    is_first = (old.since_fit == 0) | (is_settling & (old.kept == 0))
    origin = jnp.where(is_first, described[0, 0], old.origin)
    latest = bridge.features(form, chains.position, chains.log_likelihood - log_top)
    seen, tail_shape = checks.examine(kept, log_ratios, origin, latest)
    rounds = _counted(
        old._replace(origin=origin), seen, tail_shape, is_settling & has_budget(state)
    )
    acceptance = within_walls(seen.acceptance, draws)
    is_poor = _is_poor(rounds, acceptance, seen.frozen) & has_budget(state)
    # A path of any rungs is what marks the proposal as poor.
    anew = rounds._replace(path=old.path._replace(rungs=jnp.int32(1)), since_change=0, kept=0)
    rounds = choose(is_poor & (old.path.rungs == 0), anew, rounds)
    log_change, error = bridge_sums.estimate(kept.sums)
    is_coarse = epsilon() * abs(log_top) > jnp.clip(or_else(error, 0.0), FINEST, COARSEST)
    flags = state.status.flags & ~int(Flag.PRECISION) | flag_if(Flag.PRECISION, is_coarse)
    # On a normal posterior the weights are nearly equal, and what is left is their rounding.
    least = math.exp(verdict.NEGLIGIBLE) + epsilon() * (abs(log_top) + len(form.centre))
    unreached = jnp.minimum(state.probe.unreached, verdict.most_unreached(state.goals.target_error))
    unreached = jnp.hypot(unreached, state.ladder.unreached)
    error = jnp.sqrt(error**2 + (bridge.UNFILLED * seen.frozen) ** 2 + unreached**2 + least**2)
    state = state._replace(
        status=state.status._replace(flags=flags), rounds=rounds, bridge=kept, checks=seen
    )
    log_normaliser, moved = (
        kept.log_guess + log_change,
        movement(draws.positions[0, 0], chains.position),
    )
    figures = log_top + log_normaliser, error, log_normaliser, moved, has_row(rounds.count)
    return with_row(state, state.target.temperature, *figures)


def within_walls(acceptance: Array, draws: Draws) -> Array:
    """That of the draws where L isn't zero. No path would help the others."""
    return acceptance / jnp.mean(draws.log_ratios[:, 1:] > -jnp.inf)


def _counted(old: Rounds, seen: verdict.Checks, tail_shape: Array, may_restart: Array) -> Rounds:
    """Unless the proposal is close, the first round is burn-in. So may be those before a drift."""
    is_given_up = may_restart & seen.drifts & (old.kept > 0) & (old.restarts < MOST_RESTARTS)
    is_kept = (old.since_change > 0) | (seen.acceptance > verdict.FINE_ACCEPTANCE)
    is_kept &= ~(may_restart & seen.drifts & (old.kept == 0)) & ~is_given_up
    return old._replace(
        count=old.count + 1,
        since_fit=old.since_fit + 1,
        since_change=old.since_change + 1,
        kept=(old.kept + 1) * is_kept,
        failures=(old.failures + 1) * (~seen.passed & ~is_given_up),
        restarts=old.restarts + is_given_up,
        tail_shape=old.tail_shape + (tail_shape - old.tail_shape) / (old.since_change + 1),
    )


def _is_poor(made: Rounds, acceptance: Array, frozen: Array) -> Array:
    is_poor = (made.since_change > 1) & (acceptance < FAIR_ACCEPTANCE)
    is_poor |= (made.kept > 2) & (made.tail_shape > HEAVY_DRAWS)
    return is_poor | ((made.kept > ROUNDS_TO_THAW) & (frozen > 0))
