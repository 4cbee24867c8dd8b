"""One move of all chains by elliptical slices, and the tuning of how many it takes."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from semis_jax.maths.diagnostics.mixing import movement
from semis_jax.maths.frame import Frame
from semis_jax.maths.kernels.frames import map_in_frames
from semis_jax.maths.kernels.free_slice import draw_ellipses, slice_moves
from semis_jax.maths.point import Point
from semis_jax.maths.runtime.arrays import Array
from semis_jax.methods.default.moves.contract import Setting, Walk
from semis_jax.modelling.evaluation import Tally
from semis_jax.modelling.model import Model

# What a move starts with, and the calls that a slice takes in a frame that fits.
FIRST_SLICES, FIRST_COST = 2.0, 3.0
# A move should go this share of the way to an independent sample: several make up a level.
TARGET_MOVEMENT = 0.35
# The weights depend on ln L alone, so its squared jump, in variances, counts at this rate.
LIKELIHOOD_MOVEMENT = 0.7
# The number of slices changes by at most the root of this in a move, up to so many a dimension.
MOST_CHANGE, MOST_A_DIMENSION = 2.0, 2
# The random numbers of this many slices are drawn at once, which bounds their memory.
MOST_IN_A_LOOP = 16
# A loop has this many turns for each of them and these besides. The reserve is left out of its
# plans, for the one slice that has far to shrink.
TURNS_A_SLICE, SPARE_TURNS, RESERVED_TURNS = 12, 96, 64
# A slice's cost is random, so the allowance and the turns are shared out with these margins.
CALL_MARGIN, TURN_MARGIN = 1.3, 2.0


def move(key: Array, model: Model, mesh: Mesh | None, setting: Setting, walk: Walk) -> Walk:
    tuning, count = walk.tuning, len(walk.chains.position)
    block = min(model.dimension + 1, MOST_IN_A_LOOP)
    turns = TURNS_A_SLICE * block + SPARE_TURNS
    affordable = jnp.maximum(setting.allowance / (CALL_MARGIN * tuning.slice_cost), 1)
    wanted = jnp.minimum(jnp.round(tuning.slices), affordable).astype(jnp.int32)
    room = (turns - RESERVED_TURNS) / (TURN_MARGIN * tuning.slice_cost)
    at_once = jnp.clip(room, 1, block).astype(jnp.int32)

    def run_block(index: Array, carry: tuple[Point, Tally, Array]) -> tuple[Point, Tally, Array]:
        chains, before, still_open = carry
        now = jnp.minimum(at_once, wanted - index * at_once)
        random = draw_ellipses(jax.random.fold_in(key, index), count, block, turns, model.dimension)
        one = partial(slice_moves, model, setting.power, now)
        chains, closed, after = map_in_frames(one, mesh, setting.frames, chains, random, before)
        calls = after.calls - before.calls
        waits = 0 if model.on_host else calls.max() - calls
        return chains, after._replace(padding=before.padding + waits), still_open | (closed < now)

    start = (walk.chains, walk.tallies, jnp.zeros(count, bool))
    chains, tallies, still_open = jax.lax.fori_loop(0, -(-wanted // at_once), run_block, start)
    shortfall = TARGET_MOVEMENT / _movement(setting, walk.chains, chains)
    ideal = wanted * jnp.clip(shortfall, 1 / MOST_CHANGE, MOST_CHANGE)
    slices = jnp.clip(jnp.sqrt(ideal * tuning.slices), 1, MOST_A_DIMENSION * model.dimension)
    calls = jnp.mean(tallies.calls - walk.tallies.calls, dtype=float)
    tuning = tuning._replace(
        slices=jnp.where(setting.adapt, slices, tuning.slices),
        slice_cost=jnp.maximum(calls / wanted, 1),
        open_share=jnp.mean(still_open, dtype=float),
    )
    return Walk(chains, walk.first_gradient, tallies, tuning)


def _movement(setting: Setting, before: Point, after: Point) -> Array:
    """That of the white coordinates or of ln L, whichever is less."""

    def whiten(frame: Frame, start: Array, end: Array) -> tuple[Array, Array]:
        return frame.white(start), frame.white(end)

    moved = movement(*map_in_frames(whiten, None, setting.frames, before.position, after.position))
    jumps = jnp.mean((after.log_likelihood - before.log_likelihood) ** 2)
    return jnp.fmin(moved, LIKELIHOOD_MOVEMENT * jumps / after.log_likelihood.var())
