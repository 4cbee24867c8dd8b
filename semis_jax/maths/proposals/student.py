"""One multivariate Student-t: its frame, and its tail."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import digamma, gammaln


class Student(NamedTuple):
    """A component's weight and frame: white = (x - mean) @ whiten, the inverse of `colour`."""

    log_weight: Array
    mean: Array
    whiten: Array
    colour: Array
    log_jacobian: Array


class Tail(NamedTuple):
    """The spherical density exp(log_constant) × (1 + r² / spread)^-((freedom + dimension) / 2)."""

    freedom: Array
    spread: Array
    log_constant: Array


def unit_tail(freedom: float, dimension: int) -> Tail:
    constant = _log_constants(np.asarray(freedom), dimension) - dimension / 2 * math.log(freedom)
    return Tail(*(jnp.asarray(value, float) for value in (freedom, freedom, constant)))


def unit_student(dimension: int) -> tuple[Student, Tail]:
    zero, identity = jnp.zeros(()), jnp.eye(dimension)
    return Student(zero, jnp.zeros(dimension), identity, identity, zero), unit_tail(8, dimension)


def log_radial(tail: Tail, squared_radii: Array, dimension: int) -> Array:
    power = (tail.freedom + dimension) / 2
    return tail.log_constant - power * jnp.log1p(squared_radii / tail.spread)


def fit_tail(squared_radii: Array, weights: Array, dimension: int) -> tuple[Tail, Array]:
    """The best of a few tails for points counted by `weights`, and its summed log density."""
    # Even the lightest is heavier than a normal's, which bounds the importance weights.
    freedoms = np.geomspace(3, max(30, 8 * dimension), 6)
    excess = jnp.log(squared_radii + 1e-12) - float(digamma(dimension / 2) + math.log(2))
    # Three imagined points of unit scale steady a component that has few.
    log_variance = weights @ excess / (weights.sum() + 3)
    log_spreads = log_variance + jnp.asarray(digamma(freedoms / 2) + math.log(2))
    constants = jnp.asarray(_log_constants(freedoms, dimension)) - dimension / 2 * log_spreads
    tails = Tail(jnp.asarray(freedoms), jnp.exp(log_spreads), constants)
    totals = weights @ log_radial(tails, squared_radii[:, None], dimension)
    best = jnp.argmax(totals - 0.3 * jnp.arange(len(freedoms)))
    return Tail(*(field[best] for field in tails)), totals[best]


def _log_constants(freedoms: np.ndarray, dimension: int) -> np.ndarray:
    """Worked out in float64 while tracing, since the two log-gammas nearly cancel."""
    ratio = gammaln((freedoms + dimension) / 2) - gammaln(freedoms / 2)
    return ratio - dimension / 2 * math.log(math.pi)
