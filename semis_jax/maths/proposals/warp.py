"""A piecewise-linear map of each coordinate that makes its marginal normal."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

# Dense near the centre, and reaching 18 deviations.
KNOTS = tuple((0.4 * np.sinh(np.linspace(-4.5, 4.5, 25))).tolist())
# The points imagined in each bin, so that every bin has some mass.
PSEUDO_COUNT = 0.1


class Warp(NamedTuple):
    widths: Array
    images: Array  # of the knots; a row a coordinate


def no_warp(dimension: int) -> Warp:
    return Warp(jnp.ones(dimension), jnp.tile(jnp.asarray(KNOTS), (dimension, 1)))


def normalise_marginals(warp: Warp, values: Array) -> tuple[Array, Array]:
    """The mapped values, and the log slope of the map at each."""
    knots = no_warp(len(warp.widths)).images * warp.widths[:, None]
    return _interpolate(knots, warp.images, values)


def restore_marginals(warp: Warp, values: Array) -> Array:
    knots = no_warp(len(warp.widths)).images * warp.widths[:, None]
    return _interpolate(warp.images, knots, values)[0]


def fit_warp(values: Array, weights: Array) -> Warp:
    """Fit to points whose weights sum to one. A coordinate that is near normal is only scaled."""
    dimension, bins = values.shape[1], len(KNOTS) + 1
    widths = 1.2533 * (weights @ jnp.abs(values))
    places = jnp.sum((values / widths)[..., None] > jnp.asarray(KNOTS), axis=-1)
    masses = jnp.zeros((dimension, bins)).at[jnp.arange(dimension), places].add(weights[:, None])
    grain = jnp.sum(weights**2)
    masses = (masses + PSEUDO_COUNT * grain) / (1 + bins * PSEUDO_COUNT * grain)
    lower = jnp.triu(jnp.ones((bins, bins - 1)))
    below, above = masses @ lower, masses @ (1 - lower)
    images = jnp.where(below < above, 1, -1) * ndtri(jnp.minimum(below, above))

    mapped, log_slopes = normalise_marginals(Warp(widths, images), values)
    gains = weights @ (log_slopes - mapped**2 / 2) + jnp.log(weights @ values**2) / 2 + 0.5
    plain = gains < bins * grain
    return Warp(
        jnp.where(plain, jnp.sqrt(weights @ values**2), widths),
        jnp.where(plain[:, None], jnp.asarray(KNOTS), images),
    )


def _interpolate(knots: Array, images: Array, values: Array) -> tuple[Array, Array]:
    slopes = jnp.diff(images) / jnp.diff(knots)
    table = jnp.stack([knots[:, :-1], images[:, :-1], slopes, jnp.log(slopes)], axis=-1)
    places = jnp.sum(values[..., None] > knots[:, 1:-1], axis=-1, dtype=jnp.int32)
    rows = table[jnp.arange(len(knots)), places]
    return rows[..., 1] + rows[..., 2] * (values - rows[..., 0]), rows[..., 3]
