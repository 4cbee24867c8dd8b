"""A preconditioner whose cost is linear in the dimension. It is used as a `Frame` is."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from semis_jax.maths.frame import Frame
from semis_jax.maths.runtime.arrays import namespace


class LowRank(NamedTuple):
    """x = centre + scales × (white, stretched by `widths` along `axes`)."""

    centre: Array
    scales: Array
    axes: Array  # rows that are orthonormal, or zero with a width of 1
    widths: Array

    def shift(self, white: Array) -> Array:
        """A step in the white coordinates, as one in x."""
        # Its two uses must cancel along a narrow axis. A GPU may otherwise compute it for each,
        # with roundings that differ by more than that axis is wide.
        return self.scales * self._stretch(jax.lax.optimization_barrier(white), self.widths)

    def white(self, positions: Array) -> Array:
        return self._stretch((positions - self.centre) / self.scales, 1 / self.widths)

    def pull(self, gradients: Array) -> Array:
        """A gradient in x, as one in the white coordinates."""
        return self._stretch(gradients * self.scales, self.widths)

    @property
    def rank(self) -> int:
        return len(self.axes)

    @property
    def log_jacobian(self) -> Array:
        """Of the map to white."""
        log = namespace(self.scales).log
        return -log(self.scales).sum() - log(self.widths).sum()

    @property
    def deviations(self) -> Array:
        """Of each coordinate."""
        squares = self.axes**2
        return self.scales * jnp.sqrt(jnp.maximum(1 - squares.sum(0), 0) + self.widths**2 @ squares)

    def _stretch(self, vectors: Array, factors: Array) -> Array:
        return vectors + (vectors @ self.axes.T * (factors - 1)) @ self.axes


Preconditioner = Frame | LowRank


def as_frame(form: LowRank) -> Frame:
    xp = namespace(form.centre)
    identity = xp.eye(len(form.centre))
    whiten = form._replace(centre=xp.zeros(())).white(identity)
    colour = form.scales * form._stretch(identity, form.widths)
    return Frame(form.centre, whiten, colour, form.log_jacobian)
