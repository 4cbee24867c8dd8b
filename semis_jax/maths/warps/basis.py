"""Smooth features of a few scales, which grow linearly beyond the points that they are for."""

from typing import NamedTuple

import numpy as np

from semis_jax.maths.runtime.arrays import Array, namespace

# Enough for the curves of three scales and their products.
MOST_FEATURES = 28
# The quantiles at which a scale has hinges, and how late each comes among the features.
KNOTS = {0.5: 1, 0.85: 2, 0.15: 2, 0.97: 5, 0.03: 5}
# In a product, the second scale levels off at this many deviations.
REACH = 4.0
# tanh is 1 here.
FLAT = 20.0


class Basis(NamedTuple):
    """A feature is a scale or a hinge in one, times 1 or another scale. The first is constant."""

    factors: Array  # [linear, hinged or levelled; 1 + scale; feature]: affine maps of the scales
    means: Array  # which are taken off

    def at(self, scales: Array) -> Array:
        xp = namespace(scales, self.means)
        linear, hinged, levelled = (each[0] + scales @ each[1:] for each in self.factors)
        return (linear + xp.sqrt(1 + hinged**2) - 1) * xp.tanh(levelled) - self.means


def basis_for(scales: Array, room: int = MOST_FEATURES) -> Basis:
    """The constant, each scale, and as many more as there is room for, the first scales' first."""
    one = np.eye(scales.shape[1] + 1)[0]
    white = np.column_stack([-scales.mean(axis=0), np.eye(scales.shape[1])])
    white /= scales.std(axis=0)[:, None]
    ranked = [(0, (one, 0 * one, FLAT * one))]
    for rank, own in enumerate(white, 1):
        knots = np.quantile(own[0] + scales @ own[1:], list(KNOTS))
        shapes = [(own, 0 * one), *((0 * one, own - knot * one) for knot in knots)]
        for lateness, shape in zip((0, *KNOTS.values()), shapes, strict=True):
            ranked.append((rank * lateness, (*shape, FLAT * one)))
            for later, other in enumerate(white[rank:], rank + 1):
                ranked.append((rank * later * max(2 * lateness, 1), (*shape, other / REACH)))
    ranked = sorted(ranked, key=lambda pair: pair[0])[: max(room, len(one))]
    factors = np.stack([each for _, each in ranked], axis=-1)
    means = Basis(factors, 0.0).at(scales).mean(axis=0)
    return Basis(factors, means * (np.arange(len(means)) > 0))
