"""One Hamiltonian move of all chains, and the tuning of its step and its duration."""

from functools import partial

import jax.numpy as jnp
from jax.sharding import Mesh

from semis_jax.maths.kernels.frames import map_in_frames
from semis_jax.maths.kernels.hamiltonian import Trajectory, hamiltonian_move
from semis_jax.maths.point import Point
from semis_jax.maths.runtime.arrays import Array
from semis_jax.maths.variates import normal_block, to_uniform
from semis_jax.methods.default.moves.contract import Setting, Tuning, Walk
from semis_jax.modelling.model import Model

# Near the best for Hamiltonian moves in many dimensions (0.65), and on the safe side of it.
TARGET_ACCEPTANCE = 0.72
# ln step changes by this times the surplus of acceptance. Far above the target, acceptance
# hardly responds to the step, so past this surplus the gain is larger.
STEP_GAIN, LARGE_SURPLUS, FURTHER_GAIN = 1.2, 0.12, 3.0
# Below this step, in white units, the gradient is no guide, and slices take over. So they do if
# this share of the chains has a gradient that isn't finite.
LEAST_STEP, BROKEN_SHARE = 5e-4, 0.1
# A step longer than this many durations would overshoot in one leap.
LONGEST_STEP = 1.3
# A trajectory costs at most this many calls, however small the step.
MOST_LEAPS = 32
# About π / 2: a quarter turn of a white normal target, which gives an independent sample.
QUARTER_TURN = 1.5
# The squared jump grows as this power of the duration at a quarter turn of a normal target.
TARGET_ELASTICITY, DURATION_GAIN = 1.4, 0.5
# Trajectories are cut short of a quarter turn only if this share ends where L is zero: without
# such a wall, the frame errs on the narrow side.
WALLED = 0.05
# Steps are spread over this range of the tuned one, so that no period of the target is hit.
JITTER = 0.6, 1.2


def first_step_size(dimension: int) -> float:
    """The scaling that keeps the acceptance constant on a white normal target."""
    return dimension**-0.25


def move(key: Array, model: Model, mesh: Mesh | None, setting: Setting, walk: Walk) -> Walk:
    tuning, count = walk.tuning, len(walk.chains.position)
    normals = normal_block(key, (count, model.dimension + 3))
    momenta, (accept, jitter, rounding) = normals[:, :-3], to_uniform(normals[:, -3:]).T
    most = jnp.clip(jnp.floor(setting.allowance - setting.stale), 1, MOST_LEAPS)
    leaps = jnp.clip(tuning.duration / tuning.step_size + rounding[0], 1, most).astype(jnp.int32)
    one = partial(hamiltonian_move, model, setting.power, leaps, setting.stale)
    steps = tuning.step_size * (JITTER[0] + (JITTER[1] - JITTER[0]) * jitter)
    chains, flights = map_in_frames(
        one, mesh, setting.frames, walk.chains, momenta, steps, accept, walk.tallies
    )
    tuned = _tune(tuning, chains, flights, most)
    tuning = Tuning(*map(partial(jnp.where, setting.adapt), tuned, tuning))
    return Walk(chains, flights.first_gradient, flights.tally, tuning)


def _tune(tuning: Tuning, chains: Point, flights: Trajectory, most_leaps: Array) -> Tuning:
    is_broken = ~jnp.isfinite(chains.gradient.sum(axis=1))
    # As one array, the five means are one kernel to compile.
    each = flights.acceptance, flights.blocked, flights.growth, flights.squared_jump, is_broken
    acceptance, blocked, growth, jump, broken = jnp.stack(each, axis=1).mean(axis=0)
    free = jnp.maximum(1 - blocked, 1 / len(is_broken))
    surplus = acceptance / free - TARGET_ACCEPTANCE
    elasticity = growth / (jump + jnp.finfo(jump.dtype).tiny) - blocked / free
    change = DURATION_GAIN * jnp.clip(elasticity - TARGET_ELASTICITY, -1, 1)
    duration = tuning.duration * jnp.exp(change)
    duration = jnp.where(blocked < WALLED, jnp.maximum(duration, QUARTER_TURN), duration)
    change = STEP_GAIN * surplus + FURTHER_GAIN * jnp.maximum(surplus - LARGE_SURPLUS, 0)
    step_size = jnp.minimum(tuning.step_size * jnp.exp(change), LONGEST_STEP * duration)
    return tuning._replace(
        use_gradient=tuning.use_gradient & (step_size > LEAST_STEP) & (broken <= BROKEN_SHARE),
        step_size=step_size,
        duration=jnp.minimum(duration, jnp.maximum(QUARTER_TURN, most_leaps * step_size)),
    )
