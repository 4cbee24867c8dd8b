"""Hamiltonian moves of one chain, split about a normal reference q (Shahbaba and others, 2014).

The target is q × w^share, where w = prior × L^power / q. The flow of q alone is a rotation, which
is exact. So the step is limited only by what q gets wrong, and not by the dimension.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from semis_jax.maths.low_rank.form import LowRank
from semis_jax.maths.point import Point, score
from semis_jax.modelling.evaluation import Tally, evaluate_with_gradient
from semis_jax.modelling.model import Model

# At this many times the dimension, a squared momentum has diverged, and stops before it overflows.
DIVERGED = 1e3
# A trajectory that has gained under this much energy is still in good order.
ORDERLY = 10.0
# The turn that gives an independent sample of the reference.
QUARTER_TURN = math.pi / 2


class Target(NamedTuple):
    reference: LowRank
    power: Array
    log_top: Array  # the ln L that ratios are taken from


class Site(NamedTuple):
    white: Array
    point: Point
    log_ratio: Array  # ln w
    force: Array  # its gradient, in the white coordinates


class Fate(NamedTuple):
    chance: Array  # of being accepted
    is_blocked: Array  # it ended where L is zero, which no smaller leaps would mend


class _Flight(NamedTuple):
    site: Site
    momentum: Array
    diverged: Array
    tally: Tally


def site_of(target: Target, white: Array, point: Point) -> Site:
    reference = target.reference
    priors = jnp.sum((white - point.position) * (white + point.position)) / 2
    log_ratio = target.power * (point.log_likelihood - target.log_top) + priors
    force = reference.pull(score(target.power, point)) + white
    # Where L is zero a trajectory follows the reference, and so comes back in good order.
    force = jnp.where(point.log_likelihood > -jnp.inf, force, 0.0)
    return Site(white, point, log_ratio + reference.log_volume, force)


def site_at(
    model: Model, target: Target, white: Array, tally: Tally, strict: ArrayLike
) -> tuple[Site, Tally]:
    position = target.reference.colour(white)
    value, gradient, tally = evaluate_with_gradient(model, position, tally, strict=strict)
    return site_of(target, white, Point(position, value, gradient)), tally


def split_move(
    model: Model,
    target: Target,
    share: Array,
    leaps: Array,
    start: Site,
    momentum: Array,
    angle: Array,
    uniform: Array,
    tally: Tally,
) -> tuple[Site, Fate, Tally]:
    """Turn `leaps` times by `angle`, then accept or reject."""
    # With the tangent in place of half the angle, an error in q's centre is followed exactly.
    kick, cosine, sine = share * jnp.tan(angle / 2), jnp.cos(angle), jnp.sin(angle)

    def leap(_: Array, flight: _Flight) -> _Flight:
        white, pushed = flight.site.white, flight.momentum + kick * flight.site.force
        diverged = flight.diverged | ~(jnp.sum(pushed**2) < DIVERGED * model.dimension)
        turned = jnp.where(diverged, white, cosine * white + sine * pushed)
        site, tally = site_at(model, target, turned, flight.tally, strict=False)
        return _Flight(site, cosine * pushed - sine * white + kick * site.force, diverged, tally)

    flight = jax.lax.fori_loop(0, leaps, leap, _Flight(start, momentum, jnp.asarray(False), tally))
    end = flight.site
    energy = jnp.sum(end.white**2 - start.white**2 + flight.momentum**2 - momentum**2) / 2
    log_chance = jnp.minimum(share * (end.log_ratio - start.log_ratio) - energy, 0)
    chance = jnp.where(flight.diverged, 0.0, jnp.nan_to_num(jnp.exp(log_chance)))
    moved = jax.tree.map(lambda new, old: jnp.where(uniform < chance, new, old), end, start)
    is_orderly = ~flight.diverged & (energy < ORDERLY)
    return moved, Fate(chance, is_orderly & (end.point.log_likelihood == -jnp.inf)), flight.tally
