"""A normal density with a scale for each coordinate, and other widths along a few axes."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from semis_jax.maths.runtime.arrays import Array, namespace
from semis_jax.maths.runtime.control import repeat

# A program takes the axes this many at a time, so its cost follows the rank and not the room.
BLOCK = 32
# The axes have room for this many numbers: a full matrix up to 2,048 dimensions.
MOST_NUMBERS = 2**22


class LowRank(NamedTuple):
    """x = centre + scales × (white, stretched by `widths` along `axes`)."""

    centre: Array
    scales: Array
    axes: Array  # orthonormal rows; those from `rank` on are zero, and have a width of 1
    widths: Array
    rank: Array

    def colour(self, white: Array) -> Array:
        return self.centre + self.scales * self.stretch(white, self.widths)

    def white(self, positions: Array) -> Array:
        return self.stretch((positions - self.centre) / self.scales, 1 / self.widths)

    def pull(self, gradients: Array) -> Array:
        """A gradient in x, as one in the white coordinates."""
        return self.stretch(gradients * self.scales, self.widths)

    @property
    def log_volume(self) -> Array:
        """ln of the determinant of `colour`."""
        xp = namespace(self.scales)
        return xp.log(self.scales).sum() + xp.log(self.widths).sum()

    @property
    def deviations(self) -> Array:
        """Of each coordinate."""
        xp = namespace(self.scales)
        squares = self.axes**2
        return self.scales * xp.sqrt(xp.maximum(1 - squares.sum(0), 0) + self.widths**2 @ squares)

    def stretch(self, vectors: Array, factors: Array) -> Array:
        xp = namespace(vectors, self.axes)
        if xp is namespace():
            axes = self.axes[: self.rank]
            return vectors + (vectors @ axes.T * (factors[: self.rank] - 1)) @ axes
        blocks = xp.asarray(self.axes).reshape(-1, BLOCK, len(self.scales))
        gains = xp.asarray(factors).reshape(-1, BLOCK) - 1

        def add(index: Array, total: Array) -> Array:
            return total + (blocks[index] @ vectors.T).T * gains[index] @ blocks[index]

        return repeat(-(-self.rank // BLOCK), add, xp.asarray(vectors))


@dataclass(frozen=True)
class Colour:
    """The matrix that a `Frame` of this shape would have, for `@` with a vector."""

    form: LowRank

    def __matmul__(self, gradient: Array) -> Array:
        return self.form.pull(gradient)

    def __rmatmul__(self, white: Array) -> Array:
        return self.form.scales * self.form.stretch(white, self.form.widths)


def most_rank(dimension: int) -> int:
    return min(dimension, max(MOST_NUMBERS // dimension // BLOCK, 1) * BLOCK)


def standard(centre: Array) -> LowRank:
    """With unit variances, as the prior has."""
    xp, dimension = namespace(centre), len(centre)
    room = BLOCK * math.ceil(most_rank(dimension) / BLOCK)
    axes = xp.zeros((room, dimension), centre.dtype)
    return LowRank(centre, xp.ones_like(centre), axes, xp.ones(room), xp.zeros((), int))
