"""Random variates from one block of normals, which is cheap to compile and to draw."""

import math

import jax
import jax.numpy as jnp
from jax import Array

# Each try fails under 3% of the time at 3 degrees of freedom, and less often above.
TRIES = 4
NORMALS_PER_CHI_SQUARE = 2 * TRIES


def normal_block(key: Array, shape: tuple[int, ...]) -> Array:
    """`jax.random.normal`, drawn flat, which halves its compile time.

    They are float32 draws in either precision, at a third of the cost. Those reach 5.4 deviations,
    which leaves out 6e-8 of the mass.
    """
    return jax.random.normal(key, (math.prod(shape),), jnp.float32).astype(float).reshape(shape)


def chi_square(normals: Array, freedom: Array | float) -> Array:
    """Marsaglia and Tsang's draw, from `NORMALS_PER_CHI_SQUARE` normals on the last axis.

    `jax.random.gamma` would run a loop of its own for each draw on a CPU.
    """
    shape = jnp.asarray(freedom)[..., None] / 2 - 1 / 3
    trial, uniform = normals[..., :TRIES], to_uniform(normals[..., TRIES:])
    cube = jnp.maximum(1 + trial / jnp.sqrt(9 * shape), 1e-6) ** 3
    accepted = jnp.log(uniform) < trial**2 / 2 + shape * (1 - cube + jnp.log(cube))
    chosen = jnp.ones_like(cube[..., 0])
    for index in range(TRIES):
        chosen = jnp.where(accepted[..., index], cube[..., index], chosen)
    return 2 * shape[..., 0] * chosen


def to_uniform(normals: Array) -> Array:
    """Uniforms from normals, so that one block of draws, compiled once, serves a whole move."""
    return 0.5 + 0.5 * jax.lax.erf(normals * 0.5**0.5)
