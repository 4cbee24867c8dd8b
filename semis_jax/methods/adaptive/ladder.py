"""One level of the tempered ladder: the next wall, the seeds, the chains and the bookkeeping."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from semis_jax.maths.geometry import Geometry, refit_geometry
from semis_jax.maths.tempering import Point, TemperedWall, log_increments, next_wall, score
from semis_jax.maths.trees import pick
from semis_jax.maths.weights import normalise, systematic_resample
from semis_jax.methods.adaptive.course import calls_left, level_phase, proceed, record
from semis_jax.methods.adaptive.moves import Kernel, Setting, Walk, movement
from semis_jax.methods.adaptive.state import MAX_LEVELS, Phase, State, Tuning, take_keys
from semis_jax.methods.flags import Flag, flag_if
from semis_jax.modelling.evaluation import Tally

# The share of a level's samples that stay effective under the next wall.
KEPT_SHARE = 0.3
# The ladder plans to end within this share of the budget.
BUDGET_SHARE = 0.6
# The ladder only has to find the posterior, so its trajectories are kept short.
MOST_LADDER_LEAPS = 20
# Rows of the table that are left for the rounds at the posterior.
RESERVED_ROWS = 40


def climb_level(kernel: Kernel, model: Any, state: State, mesh: Mesh | None) -> State:
    length, chains = state.samples.log_likelihood.shape
    state, keys = take_keys(state, 2 * (length + 1))
    keys = keys.reshape(2, -1)
    islands, old = _islands(state.samples), state.ladder
    allowance = calls_left(state, BUDGET_SHARE) / _levels_left(state)
    # Short of calls, it takes fewer and longer steps.
    kept_share = KEPT_SHARE * jnp.clip(allowance, 0.05, 1.0)
    wall = next_wall(old.wall, islands.log_likelihood, kept_share)
    increments = log_increments(old.wall, wall, islands.log_likelihood)
    log_weights = jax.vmap(normalise)(increments)
    stale = old.wall.power == 0
    longest = jnp.where(state.tuning.use_gradient, MOST_LADDER_LEAPS, jnp.inf)

    def grow(carry: tuple[Tuning, Tally], index: Array) -> tuple[tuple[Tuning, Tally], Any]:
        # A geometry fitted to the very chains that it moves would bias them, by tens of nats.
        other = pick(islands, 1 - index)
        geometry = refit_geometry(
            pick(state.geometries, index),
            other.position,
            score(wall.power, other),
            jnp.exp(log_weights[1 - index]),
            state.tuning.use_gradient & ~stale,
        )
        chosen = systematic_resample(keys[index, 0], log_weights[index], chains // 2)
        seeds = jax.tree.map(lambda leaf: leaf[index, chosen], islands)

        def advance(walk: Walk, step: Array) -> tuple[Walk, Point]:
            setting = Setting(
                wall.power, geometry, jnp.minimum(allowance, longest), stale & (step == 0)
            )
            walk = kernel(keys[index, step + 1], model, mesh, setting, walk)
            return walk, walk.chains

        walk, states = jax.lax.scan(
            advance, Walk(seeds, seeds.gradient, *carry), jnp.arange(length)
        )
        moved = movement(geometry, seeds.position, walk.chains.position)
        return (walk.tuning, walk.tally), (states, geometry, moved)

    carry = (state.tuning, state.status.tally)
    (tuning, tally), (states, geometries, moved) = jax.lax.scan(grow, carry, jnp.arange(2))
    samples = jax.tree.map(
        lambda leaf: leaf.swapaxes(0, 1).reshape(length, chains, *leaf.shape[3:]), states
    )
    by_chain = jnp.exp(log_weights).reshape(2, length, -1).sum(axis=1)
    variance = old.variance + jnp.sum((by_chain - 2 / chains) ** 2) / 4
    log_normalisers = old.log_normalisers + _log_mean(increments)
    too_many = (state.status.num_levels >= MAX_LEVELS - RESERVED_ROWS) & (wall.power < 1)
    flags = state.status.flags | flag_if(Flag.LEVEL_LIMIT, too_many)
    state = state._replace(
        status=state.status._replace(tally=tally, flags=flags),
        samples=samples,
        geometries=Geometry(*geometries),
        tuning=tuning,
        ladder=old._replace(wall=wall, log_normalisers=log_normalisers, variance=variance),
        scouts=_renew_scouts(state, samples.position[-1]),
    )
    state = record(with_ladder_estimate(state), _log_mean(log_normalisers), moved.mean(), True)
    return proceed(state, jnp.where(wall.power < 1, level_phase(tuning), int(Phase.FIT)))


def log_posterior_weights(wall: TemperedWall, log_likelihoods: Array) -> Array:
    """ln of L / top over the wall."""
    return log_increments(wall, wall._replace(power=jnp.ones(())), log_likelihoods)


def with_ladder_estimate(state: State) -> State:
    """The sequential estimate of ln Z, from the normaliser and the samples of the latest level."""
    ladder = state.ladder
    log_weights = log_posterior_weights(ladder.wall, _islands(state.samples).log_likelihood)
    islands = ladder.wall.log_top + (ladder.log_normalisers + _log_mean(log_weights))
    log_evidence = _log_mean(islands)
    variance = ladder.variance + jnp.sum(jnp.exp(2 * normalise(log_weights)))
    status = state.status._replace(log_evidence=log_evidence, log_evidence_error=jnp.sqrt(variance))
    ladder = ladder._replace(log_evidence=log_evidence, lower_log_evidence=islands.min())
    return state._replace(status=status, ladder=ladder)


def _islands(samples: Point) -> Point:
    """From [kept state, chain] to [island, sample]."""

    def regroup(leaf: Array) -> Array:
        halves = leaf.reshape(len(leaf), 2, -1, *leaf.shape[2:]).swapaxes(0, 1)
        return halves.reshape(2, -1, *leaf.shape[2:])

    return jax.tree.map(regroup, samples)


def _log_mean(logs: Array) -> Array:
    return jax.nn.logsumexp(logs, axis=-1) - jnp.log(logs.shape[-1])


def _levels_left(state: State) -> Array:
    """At the pace of the last level, or at that of a normal posterior if it is slower."""
    dimension, count = state.samples.position.shape[-1], state.status.num_levels
    power, before = state.ladder.wall.power, state.levels.power[count - 2]
    usual = 2.2 / dimension**0.5
    pace = jnp.clip(jnp.log(power / before), usual / 3, usual)
    return jnp.where(count > 1, 1 - jnp.log(power) / pace, 8 / usual + 1)


def _renew_scouts(state: State, positions: Array) -> Array:
    """Keep some at their prior draws and some at the chains, and spread the rest over levels."""
    count, level = len(state.scouts), state.status.num_levels
    index = jnp.arange(count)
    due = ((index * 0.618034) % 1 + level * 0.414214) % 1 * level < 1
    renewed = (index >= 3 * count // 8) & (due | (index >= 7 * count // 8))
    return jnp.where(renewed[:, None], positions[:: len(positions) // count], state.scouts)
