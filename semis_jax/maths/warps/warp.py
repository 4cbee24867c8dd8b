"""A map that whitens a hierarchy: a few *scales*, and effects that are nearly normal given them.

Each effect is stretched by a function of the scales, which centres it as far as its data warrant
(Gorinova and others, 2020). Then each principal axis is, which suits a series or a field, whose
data inform only its slow modes. All of it runs in NumPy and in programs alike.
"""

from typing import NamedTuple

from semis_jax.maths.frame import Frame
from semis_jax.maths.preconditioners.low_rank import LowRank
from semis_jax.maths.runtime.arrays import Array, namespace
from semis_jax.maths.warps.basis import Basis

# A stretch stays within e to this power of its usual value, so that far points stay finite.
MOST_LOG_STRETCH = 8.0


class Effects(NamedTuple):
    """white = x × e^centring − means, stretched along the axes. Each is linear in the features."""

    centring: Array
    means: Array
    axes: Array  # orthonormal rows
    narrowing: Array

    def white(self, features: Array, values: Array) -> tuple[Array, Array]:
        """And the log Jacobian of the map to them."""
        first, second = logs(features, self.centring), logs(features, self.narrowing)
        offsets = values * namespace(first).exp(first) - features @ self.means
        return stretched(offsets, self.axes, second), first.sum(-1) + second.sum(-1)

    def values(self, features: Array, white: Array) -> tuple[Array, Array]:
        """The inverse of `white`, and the same log Jacobian."""
        first, second = logs(features, self.centring), logs(features, self.narrowing)
        centred = features @ self.means + stretched(white, self.axes, -second)
        return centred * namespace(first).exp(-first), first.sum(-1) + second.sum(-1)


class Warp(NamedTuple):
    places: Array  # a row for each scale, with a one at its coordinate
    scales: Frame
    basis: Basis
    effects: Effects  # which leave the scales as they are

    def white(self, positions: Array) -> tuple[Array, Array]:
        """And the log Jacobian of the map to them."""
        own = positions @ self.places.T
        white, log_jacobians = self.effects.white(self.basis.at(own), positions)
        return self._with(white, self.scales.white(own)), log_jacobians + self.scales.log_jacobian

    def positions(self, white: Array) -> tuple[Array, Array]:
        """The inverse of `white`, and the same log Jacobian."""
        own = self.scales.centre + self.scales.shift(white @ self.places.T)
        values, log_jacobians = self.effects.values(self.basis.at(own), white)
        return self._with(values, own), log_jacobians + self.scales.log_jacobian

    def log_jacobian(self, positions: Array) -> Array:
        """Up to a constant. The effects have e to minus this much room."""
        features, (centring, *_, narrowing) = self.basis.at(positions @ self.places.T), self.effects
        return logs(features, centring).sum(-1) + logs(features, narrowing).sum(-1)

    @property
    def is_scale(self) -> Array:
        return self.places.any(axis=0)

    def at_centre(self) -> LowRank:
        """The linear preconditioner that it is for the effects at the usual scales."""
        features, effects = self.basis.at(self.scales.centre), self.effects
        xp = namespace(features)
        own = self._with(xp.exp(-logs(features, effects.centring)), self.scales.deviations)
        centre, widths = self.positions(0 * own)[0], xp.exp(-logs(features, effects.narrowing))
        return LowRank(centre, own, effects.axes, widths)

    def _with(self, rows: Array, scales: Array) -> Array:
        return rows * ~self.is_scale + scales @ self.places


def logs(features: Array, slopes: Array) -> Array:
    """They aren't bounded by `clip`, whose gradient unoptimised code can get wrong."""
    xp, changes = namespace(features, slopes), features[..., 1:] @ slopes[1:]
    is_near = abs(changes) < MOST_LOG_STRETCH
    return slopes[0] + xp.where(is_near, changes, MOST_LOG_STRETCH * xp.sign(changes))


def stretched(rows: Array, axes: Array, log_factors: Array) -> Array:
    return rows + rows @ axes.T * (namespace(log_factors).exp(log_factors) - 1) @ axes
