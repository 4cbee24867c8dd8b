"""Sets of coordinates whose signs can be changed together.

A flip leaves the origin where it is. So ln L is even along each of its axes there, and two of its
axes are linked if their relative sign matters.
"""

import math
from typing import NamedTuple

import numpy as np

from semis_jax.maths.runtime.arrays import Array, namespace
from semis_jax.maths.runtime.control import when
from semis_jax.maths.symmetry import NO_FLIP
from semis_jax.methods.default.symmetries.groups import connected, sizes
from semis_jax.methods.default.symmetries.trials import (
    Subject,
    agree,
    along,
    ask,
    is_unchanged,
    spaced,
)
from semis_jax.modelling.evaluation import Tally

# In the prior's deviations: far enough to tell, well within the prior, and no round numbers.
STEP, ASIDE = 0.613, 0.379
# A flip is tried at this many particles, which tells it from chance. The proof comes later.
TRIED_PARTICLES = 4


class Axes(NamedTuple):
    """A first look along each axis, which costs three calls."""

    flips_alone: Array
    values: Array  # ln L at a step up and at a step down, from a point that every symmetry keeps

    @property
    def is_even(self) -> Array:
        """Whether ln L is even along an axis there, though it isn't so everywhere."""
        return agree(*self.values) & (self.values[0] > -math.inf) & ~self.flips_alone


def look(subject: Subject, tally: Tally) -> tuple[Axes, Tally]:
    xp, dimension = namespace(subject.positions), subject.model.dimension
    everything = xp.ones(dimension, bool)
    alone, tally = _hold(subject, xp.arange(dimension), everything, 1, tally)
    # What flips alone is often a scale, which mustn't be zero.
    base, steps = ASIDE * alone, STEP * everything

    def points(sides: Array, axes: Array) -> Array:
        return base + (1 - 2 * sides[:, None]) * along(axes, steps)

    values, tally = ask(subject, xp.stack([everything] * 2), points, tally)
    return Axes(alone, values), tally


def find_flips(subject: Subject, axes: Axes, tally: Tally) -> tuple[Array, Tally]:
    """`Symmetry.flips`."""
    xp, even = namespace(subject.positions), axes.is_even
    own, base, steps = xp.arange(len(even)), ASIDE * ~even, STEP * even

    def points(rows: Array, columns: Array) -> Array:
        return base + along(rows, steps) + xp.sign(columns - rows)[:, None] * along(columns, steps)

    def group(found: tuple[Array, Tally]) -> tuple[Array, Tally]:
        # Above the diagonal the two steps have the same sign, and below it opposite ones.
        pairs = even[:, None] & even & (own[:, None] != own)
        table, tally = ask(subject, pairs, points, found[1])
        labels = connected(~agree(table, table.T))
        wanted = (labels == own) & (axes.flips_alone | (sizes(labels) > 1))
        holds, tally = _hold(subject, labels, wanted, TRIED_PARTICLES, tally)
        return xp.where(holds[labels], labels, NO_FLIP), tally

    nothing = xp.full(len(even), NO_FLIP, np.int32)
    return when(axes.flips_alone.any() | (even.sum() > 1), group, (nothing, tally))


def _hold(
    subject: Subject, labels: Array, wanted: Array, count: int, tally: Tally
) -> tuple[Array, Tally]:
    """For each wanted label, whether ln L at `count` particles stays if its group is negated."""
    xp, (particles, before) = namespace(labels), spaced(subject, count)

    def points(rows: Array, names: Array) -> Array:
        return xp.where(labels == names[:, None], -particles[rows], particles[rows])

    after, tally = ask(subject, xp.tile(wanted, (count, 1)), points, tally)
    return is_unchanged(before[:, None], after).all(axis=0), tally
