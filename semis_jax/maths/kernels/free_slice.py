"""Preconditioned elliptical slice sampling in which no chain waits for another.

A chain that accepts starts its next ellipse in the next turn of the same loop. The ellipses
are those of a Student-t fitted to the target (Nishihara, Murray and Adams), and each moves a
random block of the whitened coordinates, so that one hard direction doesn't hold back the rest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from semis_jax.maths.frame import Frame
from semis_jax.maths.point import Point
from semis_jax.maths.variates import NORMALS_PER_CHI_SQUARE, chi_square, normal_block, to_uniform
from semis_jax.modelling.evaluation import NO_FAULT, Tally, evaluate
from semis_jax.modelling.model import Model

# Of the Student-t: heavy enough that a chain in the target's tail still finds its way back.
FREEDOM = 6.0
# Block sizes are log-uniform from one coordinate up, but for this share, which are whole.
WHOLE_BLOCKS = 1 / 3


class Ellipses(NamedTuple):
    """All the random numbers of a run of slices, drawn before the loop."""

    directions: Array  # zero outside the block that moves
    chi_squares: Array
    log_heights: Array
    first_angles: Array
    uniforms: Array  # one for each turn; their number bounds the loop


class _Search(NamedTuple):
    position: Array
    white: Array
    log_likelihood: Array
    closed: Array
    angle: Array
    low: Array
    high: Array
    turn: Array
    tally: Tally


def draw_ellipses(key: Array, chains: int, slices: int, turns: int, dimension: int) -> Ellipses:
    normal_key, uniform_key = jax.random.split(key)
    normals = normal_block(normal_key, (chains, slices, dimension + NORMALS_PER_CHI_SQUARE + 1))
    count = slices * (dimension + 2)
    uniforms = jax.random.uniform(uniform_key, (chains * (count + turns),)).reshape(chains, -1)
    each = uniforms[:, :count].reshape(chains, slices, dimension + 2)
    exponent = (WHOLE_BLOCKS - to_uniform(normals[..., -1:])) / (1 - WHOLE_BLOCKS)
    share = float(dimension) ** exponent
    ranks = each[..., 2:]
    block = ranks <= jnp.maximum(share, ranks.min(axis=-1, keepdims=True))
    return Ellipses(
        jnp.where(block, normals[..., :dimension], 0.0),
        chi_square(normals[..., dimension:-1], FREEDOM + dimension),
        jnp.log1p(-each[..., 0]),
        2 * jnp.pi * each[..., 1],
        uniforms[:, count:],
    )


def slice_moves(
    model: Model,
    power: Array,
    count: Array,
    frame: Frame,
    start: Point,
    random: Ellipses,
    tally: Tally,
) -> tuple[Point, Array, Tally]:
    """Make `count` slice moves of one chain. Also gives how many closed within the turns."""
    last = random.log_heights.shape[0] - 1

    def searching(search: _Search) -> Array:
        within = search.turn < random.uniforms.shape[0]
        return (search.closed < count) & within & (search.tally.fault == NO_FAULT)

    def shrink(search: _Search) -> _Search:
        index = jnp.minimum(search.closed, last)
        direction, radius = random.directions[index], FREEDOM + jnp.sum(search.white**2)
        sideways = jnp.sqrt(radius / random.chi_squares[index]) * jnp.sin(search.angle) * direction
        inward = 2 * jnp.sin(search.angle / 2) ** 2 * search.white
        change = jnp.where(direction != 0, sideways - inward, 0.0)
        shift = change @ frame.colour
        position = search.position + shift
        value, tally = evaluate(model, position, search.tally, searching(search))

        prior = -jnp.sum(shift * (search.position + shift / 2))
        widening = jnp.log1p(jnp.sum(change * (2 * search.white + change)) / radius)
        gain = power * (value - search.log_likelihood) + prior
        accepted = gain + (FREEDOM + model.dimension) / 2 * widening >= random.log_heights[index]

        low = jnp.where(search.angle < 0, search.angle, search.low)
        high = jnp.where(search.angle < 0, search.high, search.angle)
        angle = low + (high - low) * random.uniforms[search.turn]
        fresh = random.first_angles[jnp.minimum(index + 1, last)]
        turn = search.turn + 1
        return jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old),
            _Search(
                position,
                search.white + change,
                value,
                search.closed + 1,
                *_open(fresh),
                turn,
                tally,
            ),
            search._replace(angle=angle, low=low, high=high, turn=turn, tally=tally),
        )

    white, zero = frame.white(start.position), jnp.zeros((), jnp.int32)
    bracket = _open(random.first_angles[0])
    search = _Search(start.position, white, start.log_likelihood, zero, *bracket, zero, tally)
    search = jax.lax.while_loop(searching, shrink, search)
    return (
        Point(search.position, search.log_likelihood, start.gradient),
        search.closed,
        search.tally,
    )


def _open(angle: Array) -> tuple[Array, Array, Array]:
    """A first angle, and the whole turn that ends on it."""
    return angle, angle - 2 * jnp.pi, angle
