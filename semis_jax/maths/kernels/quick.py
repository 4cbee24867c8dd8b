"""Uniform draws and a rotation in plain arithmetic, which fuses and vectorises in a hot loop.

On the CPU, Threefry and the C library's sine cost several times a cheap likelihood.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array


def hashed_uniform(words: Array, counters: Array) -> Array:
    """A draw in (0, 1) for each uint32 counter, from the stream that two random words name."""
    bits = _scramble(_scramble(counters * np.uint32(0x9E3779B9) + words[0]) ^ words[1])
    return ((bits >> 9).astype(jnp.int32).astype(float) + 0.5) * 2.0**-23


def rotate(first: Array, second: Array, angle: Array) -> Array:
    """first·cos(angle) + second·sin(angle) for |angle| ≤ π, and exactly `first` at angle 0."""
    half = angle / 2
    square = half * half
    sine = cosine = jnp.zeros_like(half)
    # Taylor's series, cut where the next term is below the rounding at π/2.
    for order in reversed(range(11 if half.dtype == jnp.float64 else 7)):
        sine = 1 / math.factorial(2 * order + 1) - square * sine
        cosine = 1 / math.factorial(2 * order) - square * cosine
    sine = sine * half
    # The divisor is 1. But XLA keeps a quotient, where it would redo all of the above in every
    # part of the likelihood that reads the result.
    return first + 2 * sine * (second * cosine - first * sine) / (sine**2 + cosine**2)


def _scramble(bits: Array) -> Array:
    """The finaliser of MurmurHash3: each input bit flips each output bit half the time."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)
