"""Place the walls of the fundamental domain where little mass is, and fold only where it helps.

The group is a product of *factors* that act on separate coordinates: a flip, or a set of units with
the flips that meet it. Every cost here is a sum over coordinates, so all are judged at once.
"""

import math

import numpy as np

from semis_jax.maths.runtime.arrays import Array, or_else
from semis_jax.maths.runtime.linear import factorise
from semis_jax.maths.runtime.trees import choose_rows
from semis_jax.maths.symmetry import (
    MIRRORED,
    NO_FLIP,
    Symmetry,
    clearances,
    fold,
    log_order_terms,
)
from semis_jax.methods.default.remedies.symmetries.groups import (
    connected,
    is_least,
    means,
    sizes,
    together,
    totals,
)

# Random changes to the weights, of keys and of signs in turn. Their sizes shrink between these.
TRIALS, TRIAL_SIZES = 64, (4.0, 0.2)
# In nats, by how much a normal must fit better for each of a factor's two parts to be kept. One
# flip gains this much once its two modes are five deviations apart.
LEAST_GAIN = 0.3
# A wall through the bulk slows every kind of move, which the fit doesn't show. So it is charged
# this many times its cost, or about a nat.
WALL_CHARGE = 1.5
# Added to a variance, in its own size and the prior's, so that every covariance has a factor.
RIDGE, TINY = 1e-4, 1e-12


def with_walls(symmetry: Symmetry, positions: Array, normals: Array) -> Symmetry:
    """With weights that suit these particles. `normals` is `TRIALS` rows."""
    factors = _factors(symmetry)

    def judge(symmetry: Symmetry) -> tuple[Array, Array, Array]:
        folded = fold(symmetry, positions)
        variances = folded.var(axis=0) + TINY
        # A wall that cuts a mode sends a piece of it elsewhere, which widens the whole.
        costs = totals(factors, np.log(variances) / 2 + _wall_costs(symmetry, folded))
        return costs, folded.mean(axis=0), variances

    has_choice = (sizes(symmetry.units) > 1) | ((sizes(symmetry.flips) > 1) & (symmetry.flips >= 0))
    start = on_best_axes(symmetry, positions)
    if not has_choice.any():
        return start
    best = start, *judge(start)
    for turn, size in enumerate(np.geomspace(*TRIAL_SIZES, TRIALS)):
        symmetry, costs, centres, variances = best
        changed = _changed(
            symmetry, factors, centres, variances, normals[turn], size, turn % 2 == 0
        )
        found = changed, *judge(changed)
        best = choose_rows(found[1] < costs, found, best)
    return best[0]


def helpful_part(symmetry: Symmetry, positions: Array, is_keen: Array = False) -> Symmetry:
    """Of each factor, whichever a normal fits best: nothing, its flips, its exchanges or both.

    The particles must have been scattered over all copies. If `is_keen`, a factor is kept whole
    wherever a normal fits it better than the prior does.
    """
    factors = _factors(symmetry)

    def cost(kept: Array) -> Array:
        part = _part(symmetry, kept[0], kept[1])
        folded = fold(part, positions)
        terms = _surprises(folded, factors) + log_order_terms(part)
        terms = terms + WALL_CHARGE * _wall_costs(part, folded)
        return or_else(totals(factors, terms), math.inf) + LEAST_GAIN * kept.sum()

    options = np.asarray([[False, False], [True, False], [False, True], [True, True]])
    costs = list(map(cost, options))
    is_informed = costs[0] < sizes(factors) / 2 - LEAST_GAIN
    chosen = options[np.argmin(costs, axis=0)] | (is_keen & is_informed)[:, None]
    return _part(symmetry, chosen[:, 0], chosen[:, 1])


def _factors(symmetry: Symmetry) -> Array:
    same_flip = together(symmetry.flips) & (symmetry.flips >= 0)
    return connected(together(symmetry.roles) | together(symmetry.units) | same_flip)


def _part(symmetry: Symmetry, flipping: Array, exchanging: Array) -> Symmetry:
    own = np.arange(len(symmetry.roles), dtype=np.int32)
    keeps_flip = np.where(symmetry.flips == MIRRORED, exchanging, flipping)
    return Symmetry(
        np.where(exchanging, symmetry.roles, own),
        np.where(exchanging, symmetry.units, own),
        np.where(keeps_flip, symmetry.flips, NO_FLIP),
        symmetry.key_weights * exchanging,
        symmetry.sign_weights * flipping,
    )


def _nearness(distances: Array) -> Array:
    """How near the particles come to a wall, on any scale.

    It is 0 if all are equally far from it, and 0.64 if it cuts a normal in half.
    """
    squares = distances**2 + TINY
    return (np.log(squares.mean(axis=0)) - np.log(squares).mean(axis=0)) / 2


def _wall_costs(symmetry: Symmetry, folded: Array) -> Array:
    own, (forms, gaps) = np.arange(len(symmetry.roles)), clearances(symmetry, folded)
    return _nearness(forms) * (symmetry.flips == own) + _nearness(gaps) * (symmetry.units == own)


def on_best_axes(symmetry: Symmetry, positions: Array) -> Symmetry:
    """With each form and each key that of the one role that keeps clearest of its walls."""
    roles, units, flips = symmetry[:3]
    own, ones = np.arange(len(roles)), np.ones(len(roles))
    signs = 1.0 * (is_least(flips, means(roles, _nearness(positions))) & (flips >= 0))
    # Each role is sorted as if it were a set by itself.
    apart = Symmetry(roles, own, np.maximum(flips, NO_FLIP), ones, signs)
    costs = totals(roles, _nearness(clearances(apart, fold(apart, positions))[1]))
    is_exchanged = sizes(roles) > 1
    keys = is_least(roles[units], np.where(is_exchanged, costs, math.inf)) & is_exchanged
    return symmetry._replace(key_weights=1.0 * keys, sign_weights=signs)


def _changed(
    symmetry: Symmetry,
    factors: Array,
    centres: Array,
    variances: Array,
    normals: Array,
    size: Array,
    is_for_keys: Array,
) -> Symmetry:
    """With the weights moved towards a random one of Fisher's discriminants of the folded units."""
    roles, units, flips = symmetry[:3]
    variances = means(roles, variances)

    def scaled(weights: Array) -> Array:
        return weights / (totals(factors, weights**2 * variances) + TINY) ** 0.5

    def moved(weights: Array, pulls: Array) -> Array:
        return scaled(scaled(weights) + size * scaled(totals(roles, pulls) / variances))[roles]

    apart = np.where(flips == MIRRORED, centres, centres - means(roles, centres))
    keys = moved(symmetry.key_weights, normals[units] * apart)
    signs = moved(symmetry.sign_weights, normals[flips] * centres * (flips >= 0))
    return symmetry._replace(
        key_weights=np.where(is_for_keys, keys, symmetry.key_weights),
        sign_weights=np.where(is_for_keys, symmetry.sign_weights, signs),
    )


def _surprises(positions: Array, factors: Array) -> Array:
    """Terms of the mean of -ln density, under a normal for each factor fitted to other points."""
    fitted, held_out = positions[::2], positions[1::2]
    centre = fitted.mean(axis=0)
    covariance = together(factors) * ((fitted - centre).T @ (fitted - centre)) / len(fitted)
    whiten, colour = factorise(covariance + np.diag(RIDGE * covariance.diagonal() + TINY))
    return np.log(colour.diagonal()) + (((held_out - centre) @ whiten) ** 2).mean(axis=0) / 2
