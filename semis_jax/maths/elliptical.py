"""Elliptical slice sampling of a standard normal prior times a wall (the paper's Algorithm 2)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from semis_jax.maths.lanes import map_chains
from semis_jax.maths.quick import hashed_uniform, rotate
from semis_jax.maths.walls import Wall
from semis_jax.modelling.evaluation import Tally, add_lanes, empty_tally, evaluate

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


class _Noise(NamedTuple):
    """All the randomness of one step."""

    direction: Array
    depth: Array  # of the slice below the wall's value
    words: Array  # name the stream of the angles


class _Search(NamedTuple):
    low: Array
    high: Array
    position: Array
    log_likelihood: Array
    found: Array
    turns: Array
    tally: Tally


def slice_chains(
    key: Array,
    model: Any,
    wall: Wall,
    positions: Array,
    log_likelihoods: Array,
    tally: Tally,
    *,
    length: int,
    kernel: str = "coordinate",
    max_calls: ArrayLike = 2**31 - 1,
    mesh: Mesh | None = None,
) -> Chains:
    """Grow a chain from each seed, in lockstep: a chain that accepts waits for the slowest."""
    count = positions.shape[0]
    allowance = (max_calls - tally.calls) // count
    keys = jax.random.split(key, 3)
    noise = _Noise(
        jax.random.normal(keys[0], (count, length, model.dimension)),
        jax.random.exponential(keys[1], (count, length)),
        jax.random.bits(keys[2], (count, length, 2), jnp.uint32),
    )

    def step(point: tuple[Array, Array, Tally], noise: _Noise) -> tuple[Any, Any]:
        end = _slice_step(model, wall, kernel, allowance, noise, *point)
        position = jnp.where(end.found, end.position, point[0])
        value = jnp.where(end.found, end.log_likelihood, point[1])
        return (position, value, end.tally), (position, value, end.found, end.turns)

    def chain(position: Array, value: Array, noise: _Noise) -> tuple[Tally, Any]:
        last, states = jax.lax.scan(step, (position, value, empty_tally(model.dimension)), noise)
        return last[2], states

    lanes, (states, values, found, turns) = map_chains(
        chain, mesh, positions, log_likelihoods, noise
    )
    waits = jnp.sum(turns.max(axis=0, keepdims=True) - turns, axis=1, dtype=jnp.int32)
    return Chains(
        states,
        values,
        unclosed=jnp.sum(~found, dtype=jnp.int32),
        starved=jnp.any(~found & (turns < MOST_SHRINKS)),
        tally=add_lanes(tally, lanes._replace(padding=waits)),
    )


def _slice_step(
    model: Any,
    wall: Wall,
    kernel: str,
    allowance: Array,
    noise: _Noise,
    position: Array,
    log_likelihood: Array,
    tally: Tally,
) -> _Search:
    """Shrink a bracket of angles toward the current point, at angle 0, until one is accepted."""
    if kernel == "coordinate":
        # Each coordinate has half a circle of its own, from +radius to -radius.
        direction = jnp.abs(noise.direction)
        high = jnp.arctan2(direction, position)
        low = high - jnp.pi
    else:
        direction = noise.direction
        high = 2 * jnp.pi * hashed_uniform(noise.words[::-1], jnp.zeros(1, jnp.uint32))
        low = high - 2 * jnp.pi
    sides = jnp.arange(high.size, dtype=jnp.uint32)
    # The prior is in the ellipse, so the slice is cut from the wall alone, with no Jacobian.
    # It is compared as a difference, which a large offset in ln L leaves exact.
    anchor = jnp.minimum(log_likelihood, wall.threshold)
    depth = noise.depth / wall.power

    def searching(search: _Search) -> Array:
        return ~search.found & (search.turns < MOST_SHRINKS) & (search.tally.calls < allowance)

    def shrink(search: _Search) -> _Search:
        share = hashed_uniform(noise.words, search.turns.astype(jnp.uint32) * sides.size + sides)
        angle = search.low + share * (search.high - search.low)
        if kernel == "coordinate":
            candidate = rotate(position, direction, angle)
        else:
            # The first angle is the cut itself, so that the whole ellipse is open after it.
            angle = jnp.where(search.turns == 0, search.high, angle)
            candidate = position * jnp.cos(angle) + direction * jnp.sin(angle)
        value, tally = evaluate(model, candidate, search.tally, searching(search))
        return _Search(
            jnp.where(angle < 0, angle, search.low),
            jnp.where(angle < 0, search.high, angle),
            candidate,
            value,
            value - anchor >= -depth,
            search.turns + 1,
            tally,
        )

    no, zero = jnp.zeros((), bool), jnp.zeros((), jnp.int32)
    first = _Search(low, high, position, log_likelihood, no, zero, tally)
    return jax.lax.while_loop(searching, shrink, first)
