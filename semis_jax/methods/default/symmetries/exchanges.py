"""Sets of units that can change places.

Take a point that every exchange keeps. A step from it gives the same ln L along all coordinates of
one role, so ties sort the coordinates into *kinds*. A kind is then taken to hold one *anchor* for
each unit, and the rest of each unit is sought. Names and shapes play no part.
"""

import math
from typing import NamedTuple

import numpy as np

from semis_jax.maths.runtime.arrays import Array, namespace
from semis_jax.maths.runtime.control import loop, repeat, when
from semis_jax.maths.symmetry import MIRRORED, NO_FLIP, Symmetry, scattered
from semis_jax.methods.default.symmetries.flips import Axes
from semis_jax.methods.default.symmetries.groups import means, ranks, sizes, together
from semis_jax.methods.default.symmetries.trials import (
    Subject,
    agree,
    along,
    ask,
    tied,
)
from semis_jax.methods.default.symmetries.witnesses import Witnesses, are_symmetries
from semis_jax.modelling.evaluation import Tally

# Ties are tested again this often, by steps up and down in turn, at points nearer the posterior.
REFINEMENTS = 3
# In a kind's own spread, which is taken to be at least `LEAST_SPREAD`: how far the point lies from
# the kind's mean, where it might be a special one, and how long the steps from it are.
OFFSET, STEP, SECOND_STEP, LEAST_SPREAD = 0.317, 0.709, 0.431, 0.03
# An anchor's unit is taken in turn to be: itself; all that interacts with it as with no other
# anchor; and the coordinate of the same rank in each kind of the same size.
ALONE, INTERACTING, IN_ORDER, GUESSES = range(4)
# Each guess costs a batch or two, and a model seldom has more than a few sets.
MOST_GUESSES = 16 * GUESSES
NO_UNIT = -1


class _Kinds(NamedTuple):
    labels: Array
    is_seen: Array  # whether ln L was finite after the coordinate's last step


class _Search(NamedTuple):
    symmetry: Symmetry
    waiting: Array  # the coordinates that may yet be anchors
    guess: Array
    count: Array
    tally: Tally


def find_exchanges(
    subject: Subject,
    witnesses: Witnesses,
    axes: Axes,
    symmetry: Symmetry,
    normals: Array,
    tally: Tally,
) -> tuple[Symmetry, Tally]:
    """`symmetry`, which has only flips, with sets of units. `normals` has a row a witness."""
    xp = namespace(subject.positions)
    first = (tied(axes.values[0]) & tied(axes.values[1])).argmax(axis=1)

    def one_pass(turn: Array, found: tuple[Symmetry, Tally]) -> tuple[Symmetry, Tally]:
        # An exchange that mirrors a coordinate shows only where that is zero: the second pass.
        free = _is_free(found[0])
        centred = (turn == 1) & free & axes.is_even & (found[0].flips == NO_FLIP)
        labels = xp.where(free & ~centred, first, len(first) + xp.arange(len(first)))
        labels = together(labels).argmax(axis=1)
        is_wanted = ((turn == 0) | centred.any()) & (sizes(labels) > 1).any()
        return when(
            is_wanted,
            lambda _: _find_sets(subject, witnesses, labels, centred, normals, *found),
            found,
        )

    return repeat(xp.asarray(2), one_pass, (symmetry, tally))


def _find_sets(
    subject: Subject,
    witnesses: Witnesses,
    labels: Array,
    centred: Array,
    normals: Array,
    symmetry: Symmetry,
    tally: Tally,
) -> tuple[Symmetry, Tally]:
    xp = namespace(labels)
    kinds, tally = _refined(subject, labels, centred, tally)
    counts, in_order = sizes(kinds.labels), ranks(together(kinds.labels))

    def try_guess(search: _Search) -> _Search:
        free = _is_free(search.symmetry)
        anchors = kinds.labels == kinds.labels[search.waiting.argmax()]
        count = anchors.sum()
        others = anchors | ((search.guess == IN_ORDER) & free & (counts == count))
        places, labels, mirrored, tally = when(
            (search.guess == INTERACTING) & (kinds.is_seen | ~anchors).all(),
            lambda _: _interacting(subject, kinds.labels, anchors, free, centred, search.tally),
            (xp.where(others, in_order, NO_UNIT), kinds.labels, centred & free, search.tally),
        )
        guessed = _as_set(places, labels, mirrored & (count == 2), count)
        is_new = (search.guess == ALONE) | (~_is_free(guessed) != (anchors | centred & free)).any()
        images = scattered(guessed, witnesses.positions, normals)
        holds, tally = are_symmetries(
            subject, witnesses, is_new[None], lambda rows, _: images[rows], tally
        )
        taken = ~_is_free(guessed) & holds
        symmetry = search.symmetry._replace(
            roles=xp.where(taken, guessed.roles, search.symmetry.roles),
            units=xp.where(taken, guessed.units, search.symmetry.units),
            flips=xp.where(taken & (guessed.flips == MIRRORED), MIRRORED, search.symmetry.flips),
        )
        # A kind that has lost a member to this set has no whole set of anchors left.
        is_over = taken.any() | (search.guess == GUESSES - 1)
        spent = (anchors & is_over) | (together(kinds.labels) & taken).any(axis=1)
        guess = xp.where(is_over, ALONE, search.guess + 1)
        return _Search(symmetry, search.waiting & ~spent, guess, search.count + 1, tally)

    zero = xp.zeros((), np.int32)
    waiting = xp.where(centred.any(), counts == 2, counts > 1)
    search = loop(
        lambda search: search.waiting.any() & (search.count < MOST_GUESSES),
        try_guess,
        _Search(symmetry, waiting, zero, zero, tally),
    )
    return search.symmetry, search.tally


def _is_free(symmetry: Symmetry) -> Array:
    return (sizes(symmetry.roles) == 1) & (symmetry.flips != MIRRORED)


def _kept_point(subject: Subject, labels: Array, centred: Array) -> tuple[Array, Array]:
    """A point near the posterior that is the same throughout each kind, and each kind's spread."""
    xp, positions = namespace(labels), subject.positions
    centres = means(labels, positions.mean(axis=0))
    spreads = xp.maximum(
        means(labels, ((positions - centres) ** 2).mean(axis=0)) ** 0.5, LEAST_SPREAD
    )
    return xp.where(centred, 0, centres + OFFSET * spreads), spreads


def _refined(subject: Subject, labels: Array, centred: Array, tally: Tally) -> tuple[_Kinds, Tally]:
    xp = namespace(labels)

    def refine(turn: Array, found: tuple[_Kinds, Tally]) -> tuple[_Kinds, Tally]:
        labels = found[0].labels
        base, spreads = _kept_point(subject, labels, centred)
        steps = (1 - 2 * (turn % 2)) * STEP * spreads
        values, tally = ask(
            subject, sizes(labels) > 1, lambda axes: base + along(axes, steps), found[1]
        )
        return _Kinds((together(labels) & tied(values)).argmax(axis=1), values > -math.inf), tally

    return repeat(xp.asarray(REFINEMENTS), refine, (_Kinds(labels, xp.zeros_like(centred)), tally))


def _interacting(
    subject: Subject, labels: Array, anchors: Array, free: Array, centred: Array, tally: Tally
) -> tuple[Array, Array, Array, Tally]:
    """Each coordinate's unit, finer kinds, and which of the `centred` coordinates are mirrored.

    After a step along one anchor, a step along a coordinate gives the same ln L whichever anchor
    that was, but for the anchor of its own unit. Of two anchors either will do, if taken by a rule.
    """
    xp, count = namespace(labels), anchors.sum()
    base, spreads = _kept_point(subject, labels, centred)

    def points(rows: Array, columns: Array) -> Array:
        return base + along(rows, STEP * spreads) + along(columns, SECOND_STEP * spreads)

    asked = free & ~anchors & (centred | (sizes(labels) >= count))
    table, tally = ask(subject, anchors[:, None] & asked, points, tally)
    highest, lowest = table.max(axis=0), xp.where(anchors[:, None], table, math.inf).min(axis=0)
    is_high = anchors[:, None] & agree(table, highest)
    odd = xp.where(is_high.sum(axis=0) == 1, is_high, anchors[:, None] & ~is_high).argmax(axis=0)
    numbers, differs = xp.cumsum(anchors) - 1, asked & ~agree(highest, lowest)
    places = xp.where(anchors, numbers, xp.where(differs & ~centred, numbers[odd], NO_UNIT))
    labels = (together(labels) & tied(highest) & tied(lowest)).argmax(axis=1)
    return places, labels, differs & centred, tally


def _as_set(places: Array, labels: Array, mirrored: Array, count: Array) -> Symmetry:
    """One set of `count` units. Where a unit has several of a kind, they are matched in order."""
    xp, own = namespace(places), np.arange(len(places))
    kin = together(labels) & (places != NO_UNIT) & (places != NO_UNIT)[:, None]
    same_role = kin & together(ranks(kin & together(places)))
    is_member = same_role.sum(axis=1) == count
    roles, first = xp.where(is_member, same_role.argmax(axis=1), own), is_member.argmax()
    units = xp.where(is_member, (together(places) & same_role[first]).argmax(axis=1), own)
    mirrored, zeros = mirrored & is_member.any(), xp.zeros(len(own))
    flips = xp.where(mirrored, MIRRORED, NO_FLIP)
    return Symmetry(roles, xp.where(mirrored, first, units), flips, zeros, zeros)
