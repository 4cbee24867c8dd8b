"""A point of standard-normal space, and the tempered posterior's density and gradient there."""

import math
from typing import NamedTuple

from semis_jax.maths.runtime.arrays import Array, namespace, squared_norms


class Point(NamedTuple):
    """A position, with ln L and its gradient (zero if unused)."""

    position: Array
    log_likelihood: Array
    gradient: Array


def log_prior(positions: Array) -> Array:
    return -(squared_norms(positions) + positions.shape[-1] * math.log(2 * math.pi)) / 2


def score(power: Array, point: Point) -> Array:
    """The gradient of ln(prior × L^power). Where L has none, the prior's keeps moves valid."""
    xp = namespace(point.position)
    usable = (point.log_likelihood > -math.inf)[..., None] & xp.isfinite(point.gradient)
    return xp.where(usable, power * point.gradient, 0.0) - point.position
