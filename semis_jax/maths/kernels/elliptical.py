"""Elliptical slice sampling of a standard normal prior times a wall (the paper's Algorithm 2)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from semis_jax.maths.estimators.walls import Wall
from semis_jax.maths.kernels.quick import hashed_uniform, rotate
from semis_jax.maths.runtime.lanes import map_chains
from semis_jax.modelling.evaluation import NO_FAULT, Tally, add_lanes, empty_tally, evaluate
from semis_jax.modelling.model import Model

KERNELS = ("coordinate", "single")

# A bracket loses about half a nat at each turn, so this reaches widths far below any rounding.
MOST_SHRINKS = 200


class Chains(NamedTuple):
    """Every state after the seeds, with the leading axes (chain, step)."""

    positions: Array
    log_likelihoods: Array
    unclosed: Array  # how many slices reached the limit on shrinking
    starved: Array  # whether the calls ran out, which leaves the chains unusable
    tally: Tally


class _Search(NamedTuple):
    """The shrink loop's carry. Each part is selected over at every turn, so it holds few."""

    low: Array
    high: Array
    position: Array  # the newest candidate
    log_likelihood: Array
    turns: Array
    tally: Tally  # without calls or padding, which follow from the rest


def slice_chains(
    key: Array,
    model: Model,
    wall: Wall,
    positions: Array,
    log_likelihoods: Array,
    tally: Tally,
    *,
    length: int,
    steps: ArrayLike | None = None,
    kernel: str = "coordinate",
    max_calls: ArrayLike = 2**31 - 1,
    mesh: Mesh | None = None,
) -> Chains:
    """Grow a chain from each seed, in lockstep: a chain that accepts waits for the slowest.

    After `steps` of the `length` steps, which may be traced, the chains rest where they are.
    """
    count, dimension = positions.shape
    allowance = (max_calls - tally.calls) // count
    # All the randomness is one flat block: each call of Threefry costs half a second to compile.
    noise = jax.random.normal(key, (count * length * (dimension + 2),)).reshape(count, length, -1)

    def step(point: tuple[Array, Array, Tally], inputs: tuple[Array, Array]) -> tuple[Any, Any]:
        (position, value, before), (noise, wanted) = point, inputs
        most = jnp.where(wanted, jnp.minimum(MOST_SHRINKS, allowance - before.calls), 0)
        end, found = _slice_step(model, wall, kernel, most, noise, position, value, before)
        after = end.tally._replace(calls=before.calls + end.turns, padding=before.padding)
        position = jnp.where(found, end.position, position)
        value = jnp.where(found, end.log_likelihood, value)
        return (position, value, after), (position, value, found | ~wanted, end.turns)

    def chain(position: Array, value: Array, noise: Array) -> tuple[Tally, Any]:
        wanted = jnp.arange(length) < (length if steps is None else steps)
        first = (position, value, empty_tally(dimension))
        last, states = jax.lax.scan(step, first, (noise, wanted))
        return last[2], states

    lanes, (states, values, found, turns) = map_chains(
        chain, mesh, positions, log_likelihoods, noise
    )
    waits = jnp.sum(turns.max(axis=0, keepdims=True) - turns, axis=1, dtype=jnp.int32)
    return Chains(
        states,
        values,
        unclosed=jnp.sum(~found, dtype=jnp.int32),
        starved=jnp.any(~found.all(axis=1) & (lanes.calls >= allowance)),
        tally=add_lanes(tally, lanes._replace(padding=waits)),
    )


def _slice_step(
    model: Model,
    wall: Wall,
    kernel: str,
    most_turns: Array,
    noise: Array,
    position: Array,
    log_likelihood: Array,
    tally: Tally,
) -> tuple[_Search, Array]:
    """Shrink a bracket of angles toward the current point, at angle 0, until one is accepted.

    `noise` is standard normal: a direction, and two numbers that name a stream of uniforms.
    """
    words = jax.lax.bitcast_convert_type(noise[-2:].astype(jnp.float32), jnp.uint32)
    height, cut = hashed_uniform(words, jnp.arange(2, dtype=jnp.uint32))
    if kernel == "coordinate":
        # Each coordinate has half a circle of its own, from +radius to -radius.
        direction = jnp.abs(noise[:-2])
        high = jnp.arctan2(direction, position)
        low = high - jnp.pi
    else:
        direction = noise[:-2]
        high = 2 * jnp.pi * cut[None]
        low = high - 2 * jnp.pi
    counters = 2 + jnp.arange(high.size, dtype=jnp.uint32)
    # The prior is in the ellipse, so the slice is cut from the wall alone, with no Jacobian.
    # It is compared as a difference, which a large offset in ln L leaves exact.
    anchor = jnp.minimum(log_likelihood, wall.threshold)
    floor = jnp.log(height) / wall.power

    def found(search: _Search) -> Array:
        return search.log_likelihood - anchor >= floor

    def searching(search: _Search) -> Array:
        return ~found(search) & (search.turns < most_turns) & (search.tally.fault == NO_FAULT)

    def shrink(search: _Search) -> _Search:
        share = hashed_uniform(words, counters + search.turns.astype(jnp.uint32) * counters.size)
        angle = search.low + share * (search.high - search.low)
        if kernel == "coordinate":
            candidate = rotate(position, direction, angle)
        else:
            # The first angle is the cut itself, so that the whole ellipse is open after it.
            angle = jnp.where(search.turns == 0, search.high, angle)
            candidate = position * jnp.cos(angle) + direction * jnp.sin(angle)
        whole = search.tally._replace(calls=tally.calls, padding=tally.padding)
        value, whole = evaluate(model, candidate, whole, searching(search))
        low = jnp.where(angle < 0, angle, search.low)
        high = jnp.where(angle < 0, search.high, angle)
        return _Search(low, high, candidate, value, search.turns + 1, _light(whole))

    nothing, zero = jnp.full_like(log_likelihood, -jnp.inf), jnp.zeros((), jnp.int32)
    first = _Search(low, high, position, nothing, zero, _light(tally))
    end = jax.lax.while_loop(searching, shrink, first)
    return end, found(end)


def _light(tally: Any) -> Tally:
    return tally._replace(calls=None, padding=None)
