"""Standard distributions as functions of a standard normal, accurate in both tails."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from semis_jax.modelling.priors.independent import at_least, clipped, inside, nearer_tail


@jax.custom_jvp
def ndtri(mass: Array) -> Array:
    """JAX's is differentiated through six polynomials, which take long to compile."""
    return special.ndtri(mass)


ndtri.defjvps(lambda change, deviate, _: change * math.sqrt(math.tau) * jnp.exp(deviate**2 / 2))


def _tail(normals: Array) -> Array:
    return at_least(nearer_tail(normals), jnp.finfo(normals.dtype).tiny)


def exponential(normals: Array) -> Array:
    tail = _tail(normals)
    return -jnp.where(normals < 0, jnp.log1p(-tail), jnp.log(tail))


def half_normal(normals: Array) -> Array:
    tail = _tail(normals)
    upper = -ndtri(at_least(tail / 2, jnp.finfo(normals.dtype).tiny))
    return jnp.where(normals < 0, math.sqrt(2) * jax.lax.erf_inv(tail), upper)


def half_cauchy(normals: Array) -> Array:
    tangent = jnp.tan(math.pi / 2 * _tail(normals))
    return jnp.where(normals < 0, tangent, 1 / jnp.where(normals < 0, 1.0, tangent))


def cauchy(normals: Array) -> Array:
    return jnp.where(normals < 0, -1.0, 1.0) / jnp.tan(math.pi * _tail(normals))


def laplace(normals: Array) -> Array:
    return jnp.where(normals < 0, 1.0, -1.0) * jnp.log(2 * _tail(normals))


def logistic(normals: Array) -> Array:
    tail = _tail(normals)
    return jnp.where(normals < 0, 1.0, -1.0) * (jnp.log(tail) - jnp.log1p(-tail))


@jax.jit
def truncated_normal(low: Array, high: Array, normals: Array) -> Array:
    """Φ(x) is a weighted mean of Φ(low) and Φ(high); in logs, since a bound may be far out."""
    masses = _log_masses(jnp.stack([low, high, normals]))
    below, above = jnp.logaddexp(masses[1:, 2] + masses[:, 0], masses[:1, 2] + masses[:, 1])
    left = below < above
    return jnp.where(left, 1.0, -1.0) * _from_log_mass(jnp.where(left, below, above))


def normal_between(loc: Array, scale: Array, low: Array, high: Array, normals: Array) -> Array:
    bounds = (_standardise(bound, loc, scale) for bound in (low, high))
    return inside(low, high, loc + scale * truncated_normal(*bounds, normals))


def _standardise(bound: Array, loc: Array, scale: Array) -> Array:
    finite = jnp.isfinite(bound)
    return jnp.where(finite, (jnp.where(finite, bound, 0.0) - loc) / scale, bound)


def sorted_normals(normals: Array) -> Array:
    """Distributed as sorted normals are along the last axis, but smooth and one to one.

    Each is the least of those that are left, given the one before it (Rényi's representation).
    """
    left = jnp.arange(normals.shape[-1], 0, -1, dtype=normals.dtype)
    log_above = -jnp.cumsum(exponential(normals) / left, axis=-1)
    is_low = log_above > -math.log(2)
    tail = jnp.where(is_low, -jnp.expm1(log_above), jnp.exp(log_above))
    return jnp.where(is_low, 1.0, -1.0) * ndtri(at_least(tail, jnp.finfo(tail.dtype).tiny))


def _log_masses(points: Array) -> Array:
    """ln Φ(x) and ln Φ(−x) from one error function, with finite gradients at infinite x."""
    size = jnp.where(points < 0, -points, points)
    tail, far = nearer_tail(jnp.where(size < 12, size, 12.0)), clipped(size, 11.0, 1e15)
    step = far**-2
    series = -step * (1 - 3 * step * (1 - 5 * step * (1 - 7 * step * (1 - 9 * step))))
    distant = jnp.log((1 + series) / far) - 0.5 * (far**2 + math.log(2 * math.pi))
    small, large = jnp.where(size < 12, jnp.log(tail), distant), jnp.log1p(-tail)
    return jnp.stack([jnp.where(points < 0, small, large), jnp.where(points < 0, large, small)])


def _from_log_mass(log_mass: Array) -> Array:
    """The normal deviate below which that mass lies."""
    near, far = at_least(log_mass, -80.0), 2 * at_least(-log_mass, 80.0)
    # ln Φ(−z) = −z²/2 − ln(z √2π) − 1/z² + 5/(2z⁴) − ..., solved for z² by iteration.
    square = far
    for _ in range(4):
        square = far - jnp.log(2 * math.pi * square) - (2 - 5 / square) / square
    return jnp.where(log_mass > -80, ndtri(jnp.exp(near)), -jnp.sqrt(square))
