"""Sets of coordinates whose signs can be changed together.

A flip leaves the origin where it is. So ln L is even along each of its axes there, and two of its
axes are linked if their relative sign matters.
"""

import math
from typing import NamedTuple

from semis_jax.maths.runtime.arrays import Array, namespace
from semis_jax.maths.runtime.control import repeat, when
from semis_jax.maths.symmetry import NO_FLIP
from semis_jax.methods.default.symmetries.groups import connected, sizes
from semis_jax.methods.default.symmetries.trials import (
    Subject,
    agree,
    along,
    ask,
)
from semis_jax.methods.default.symmetries.witnesses import Witnesses, are_symmetries
from semis_jax.modelling.evaluation import Tally

# In the prior's deviations: far enough to tell, well within the prior, and no round numbers.
STEP, ASIDE = 0.613, 0.379


class Axes(NamedTuple):
    """A first look along each axis, which costs three calls."""

    flips_alone: Array
    values: Array  # ln L at a step up and at a step down, from a point that every symmetry keeps

    @property
    def is_even(self) -> Array:
        """Whether ln L is even along an axis there, though it isn't so everywhere."""
        return agree(*self.values) & (self.values[0] > -math.inf) & ~self.flips_alone


def look(subject: Subject, witnesses: Witnesses, tally: Tally) -> tuple[Axes, Tally]:
    xp, dimension = namespace(subject.positions), subject.model.dimension
    own, everything = xp.arange(dimension), xp.ones(dimension, bool)

    def sift(turn: Array, left: tuple[Array, Tally]) -> tuple[Array, Tally]:
        return _hold(subject, witnesses, own, *left, is_glance=turn == 0)

    alone, tally = repeat(xp.asarray(2), sift, (everything, tally))
    # What flips alone is often a scale, which mustn't be zero.
    base, steps = ASIDE * alone, STEP * everything

    def points(sides: Array, axes: Array) -> Array:
        return base + (1 - 2 * sides[:, None]) * along(axes, steps)

    values, tally = ask(subject, xp.stack([everything] * 2), points, tally)
    return Axes(alone, values), tally


def find_flips(
    subject: Subject, witnesses: Witnesses, axes: Axes, tally: Tally
) -> tuple[Array, Tally]:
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
        holds, tally = _hold(
            subject, witnesses, labels, (labels == own) & (sizes(labels) > 1), tally
        )
        return xp.where(holds[labels], labels, found[0]), tally

    return when(even.sum() > 1, group, (xp.where(axes.flips_alone, own, NO_FLIP), tally))


def _hold(
    subject: Subject,
    witnesses: Witnesses,
    labels: Array,
    wanted: Array,
    tally: Tally,
    is_glance: Array = False,
) -> tuple[Array, Tally]:
    """For each wanted label, whether its group is a flip."""

    def images(rows: Array, names: Array) -> Array:
        return witnesses.positions[rows] * (1 - 2 * (labels == names[:, None]))

    return are_symmetries(subject, witnesses, wanted, images, tally, is_glance)
