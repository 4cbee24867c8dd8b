"""Move all chains once by a local kernel, and tune it by what happened.

`allowance` is the most calls that a chain should spend on the move.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from semis_jax.maths.frames import Frames, map_in_frames
from semis_jax.maths.free_slice import draw_ellipses, slice_moves
from semis_jax.maths.geometry import Geometry
from semis_jax.maths.hamiltonian import Trajectory, hamiltonian_move
from semis_jax.maths.tempering import Point
from semis_jax.maths.variates import normal_block, to_uniform
from semis_jax.methods.adaptive.state import Tuning
from semis_jax.modelling.evaluation import Tally, add_lanes

TARGET_ACCEPTANCE = 0.72
MOST_LEAPS = 32
# Below this step, in whitened units, the gradient is no guide, and slices take over.
LEAST_STEP = 5e-4
# The squared jump grows as this power of the duration at a quarter turn of a normal target.
TARGET_ELASTICITY = 1.4
TARGET_MOVEMENT = 0.35


class Setting(NamedTuple):
    power: Array
    geometry: Geometry | Frames
    allowance: Array
    stale: Array  # the chains' gradients are out of date


class Walk(NamedTuple):
    chains: Point
    first_gradient: Array  # where the last move began, in case it is undone
    tuning: Tuning
    tally: Tally


Kernel = Callable[[Array, Any, Mesh | None, Setting, Walk], Walk]


def movement(geometry: Geometry | Frames, before: Array, after: Array) -> Array:
    """The mean squared jump over that between independent samples."""

    def squares(own: Geometry, start: Array, end: Array) -> tuple[Array, Array]:
        return ((end - own.centre) @ own.whiten) ** 2, ((end - start) @ own.whiten) ** 2

    spread, jumps = map_in_frames(squares, None, geometry, before, after)
    return jnp.mean(jumps.mean(axis=0) / (2 * spread.mean(axis=0) + 1e-30))


def hamiltonian(key: Array, model: Any, mesh: Mesh | None, setting: Setting, walk: Walk) -> Walk:
    tuning, count = walk.tuning, len(walk.chains.position)
    normals = normal_block(key, (count, model.dimension + 3))
    accept, jitter, rounding = to_uniform(normals[:, -3:]).T
    # Some steps are far shorter or longer, for chains in a neck or in a wide mode.
    shorter, longer = jnp.maximum(1 - jitter / 0.12, 0), jnp.maximum(jitter - 0.92, 0) / 0.08
    factors = (0.6 + 0.6 * jitter) * jnp.exp(2.5 * (longer - shorter))
    most = jnp.clip(jnp.floor(setting.allowance - setting.stale), 1, MOST_LEAPS)
    leaps = jnp.clip(tuning.duration / tuning.step_size + rounding[0], 1, most).astype(jnp.int32)
    one = partial(hamiltonian_move, model, setting.power, leaps, setting.stale)
    chains, flights = map_in_frames(
        one,
        mesh,
        setting.geometry,
        walk.chains,
        normals[:, :-3],
        tuning.step_size * factors,
        accept,
    )
    tuning = _tune(tuning, chains, flights, most)
    return Walk(chains, flights.first_gradient, tuning, add_lanes(walk.tally, flights.tally))


def _tune(tuning: Tuning, chains: Point, flights: Trajectory, most_leaps: Array) -> Tuning:
    blocked = jnp.minimum(jnp.mean(flights.blocked, dtype=float), 0.99)
    surplus = flights.acceptance.mean() / (1 - blocked) - TARGET_ACCEPTANCE
    elasticity = flights.growth.sum() / (flights.squared_jump.sum() + 1e-30) - blocked / (
        1 - blocked
    )
    duration = tuning.duration * jnp.exp(0.5 * jnp.clip(elasticity - TARGET_ELASTICITY, -1, 1))
    # Only a wall is a reason for less than a quarter turn: the geometry errs on the narrow side.
    duration = jnp.where(blocked < 0.05, jnp.maximum(duration, 1.5), duration)
    step_size = jnp.minimum(
        tuning.step_size * jnp.exp(1.2 * surplus + 3 * jnp.maximum(surplus - 0.12, 0)),
        1.3 * duration,
    )
    broken = jnp.mean(~jnp.isfinite(chains.gradient.sum(axis=1))) > 0.1
    return tuning._replace(
        use_gradient=tuning.use_gradient & (step_size > LEAST_STEP) & ~broken,
        step_size=step_size,
        duration=jnp.minimum(duration, jnp.maximum(1.5, most_leaps * step_size)),
    )


def slices(key: Array, model: Any, mesh: Mesh | None, setting: Setting, walk: Walk) -> Walk:
    tuning, count = walk.tuning, len(walk.chains.position)
    block = min(model.dimension + 1, 16)
    turns = 12 * block + 96
    affordable = jnp.maximum(setting.allowance / (1.3 * tuning.slice_cost), 1)
    wanted = jnp.minimum(jnp.round(tuning.slices), affordable).astype(jnp.int32)
    # Costly slices come fewer at a time, so that hardly any chain runs out of turns.
    at_once = jnp.clip((turns - 64) / (2 * tuning.slice_cost), 1, block).astype(jnp.int32)

    def run_block(index: Array, carry: tuple[Point, Tally, Array]) -> tuple[Point, Tally, Array]:
        now = jnp.minimum(at_once, wanted - index * at_once)
        random = draw_ellipses(jax.random.fold_in(key, index), count, block, turns, model.dimension)
        one = partial(slice_moves, model, setting.power, now)
        chains, closed, lanes = map_in_frames(one, mesh, setting.geometry, carry[0], random)
        if not model.on_host:
            lanes = lanes._replace(padding=lanes.calls.max() - lanes.calls)
        return chains, add_lanes(carry[1], lanes), carry[2] | (closed < now)

    start = (walk.chains, walk.tally, jnp.zeros(count, bool))
    chains, tally, still_open = jax.lax.fori_loop(0, -(-wanted // at_once), run_block, start)
    moved = movement(setting.geometry, walk.chains.position, chains.position)
    # The ladder's weights depend on ln L alone, which may mix more slowly than the coordinates.
    values = chains.log_likelihood
    climbed = jnp.mean((values - walk.chains.log_likelihood) ** 2) / values.var()
    moved = jnp.fmin(moved, 0.7 * climbed)
    ideal = wanted * jnp.clip(TARGET_MOVEMENT / moved, 0.5, 2.0)
    tuning = tuning._replace(
        slices=jnp.clip(jnp.sqrt(ideal * tuning.slices), 1, 2 * model.dimension),
        slice_cost=jnp.maximum(
            (tally.calls - walk.tally.calls).astype(float) / (count * wanted), 1
        ),
        open_share=jnp.mean(still_open, dtype=float),
    )
    return Walk(chains, walk.first_gradient, tuning, tally)
