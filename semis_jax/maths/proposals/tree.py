"""A tree of conditionals behind a linear map: for independent blocks, chains and turned curves.

In the coordinates y = unmix @ (x - centre), the density is the product of each one's given its
parent. So the modes of independent blocks multiply, while the parameters only add.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from semis_jax.maths.frame import Frame
from semis_jax.maths.proposals import conditionals
from semis_jax.maths.proposals.conditionals import Conditionals
from semis_jax.maths.proposals.contract import Pool
from semis_jax.maths.proposals.dependence import forest, straightened
from semis_jax.maths.proposals.unmixing import independent_axes, invert, newton_step
from semis_jax.maths.runtime.arrays import Array, namespace, or_else
from semis_jax.maths.runtime.control import fill_rows, loop, when
from semis_jax.maths.runtime.trees import choose, pick
from semis_jax.maths.variates import to_uniform

# Above this, a fit is slow, and the linear map has more numbers than the samples can tell.
MOST_DIMENSIONS = 128
LEAST_POINTS, POINTS_A_DIMENSION = 400, 8
# A parent counts as no further out than this many deviations, so that a chain can't explode.
REACH = 10.0
# A round chooses the links and the forms, and then takes up to this many steps of the linear map.
MOST_ROUNDS, MOST_STEPS, STEPS_ON_AXES = 4, 20, 2
# The map and the conditionals take turns, and would zigzag if a step kept none of the last.
MOMENTUM = 0.5
# The next step is this many times longer after one that gains, and shorter after one that loses.
LENGTHEN, SHORTEN = 1.5, 3.0
# Steps, and rounds, end when they gain fewer nats a point than these.
LEAST_STEP_GAIN, LEAST_ROUND_GAIN = 0.02, 0.2
# Rounds also end once ln(posterior / proposal) varies less than this over the held-out points.
CLOSE_ENOUGH = 0.7


class Tree(NamedTuple):
    """It has its own linear map, and so has no use for the component's frame."""

    centre: Array
    unmix: Array
    mix: Array  # its inverse
    log_jacobian: Array
    order: Array  # in which parents come before their children
    parents: Array  # of each coordinate; a root is its own
    conditionals: Conditionals

    @staticmethod
    def least_points(dimension: int) -> float:
        enough = LEAST_POINTS + POINTS_A_DIMENSION * dimension
        return enough if dimension <= MOST_DIMENSIONS else math.inf

    @classmethod
    def blank(cls, dimension: int) -> Self:
        identity, index = np.eye(dimension), np.arange(dimension)
        given = conditionals.standard(dimension)
        return cls(np.zeros(dimension), identity, identity, np.zeros(()), index, index, given)

    @classmethod
    def fit(cls, frame: Frame, pool: Pool) -> Self:
        return cls.blank(pool.training.positions.shape[1]).refit(pool, False)

    def refit(self, pool: Pool, is_fitted: Array) -> Self:
        """If this one is fitted, a single round goes on from it, on the axes or off them."""
        xp = namespace(pool.training.positions, self.unmix, is_fitted)
        is_turned = is_fitted & (xp.count_nonzero(self.unmix) > len(self.unmix))
        start = xp.where(is_turned, self.unmix, xp.eye(len(self.unmix)))
        first = xp.where(is_turned, MOST_ROUNDS - 1, 0)
        last = xp.where(is_fitted, first + 1, MOST_ROUNDS)
        return type(self)(*_fit(pool, start, first, last))

    def log_density(self, frame: Frame | None, positions: Array) -> Array:
        columns = self.unmix @ (positions - self.centre).T
        given = _given(self.parents, columns)
        terms = conditionals.log_densities(self.conditionals, given, columns)
        return terms.sum(axis=0) + self.log_jacobian

    def draw(self, frame: Frame | None, normals: Array) -> Array:
        xp, dimension = namespace(normals), len(self.centre)
        uniforms, places = to_uniform(normals[:, :dimension].T), xp.argsort(self.order)

        def solve(place: Array, known: Array) -> Array:
            own = self.order[place][None]
            parent = known[places[self.parents[own]]].clip(-REACH, REACH)  # a root's is still zero
            return conditionals.draw(pick(self.conditionals, own), parent, uniforms[own])[0]

        columns = fill_rows(solve, xp.zeros(uniforms.shape, uniforms.dtype))
        return self.centre + (self.mix @ columns[places]).T


def _given(parents: Array, columns: Array) -> Array:
    has_parent = parents != np.arange(len(columns))
    return columns[parents].clip(-REACH, REACH) * has_parent[:, None]


class _Points(NamedTuple):
    """The training points, a column each."""

    centred: Array
    weights: Array

    @property
    def shares(self) -> Array:
        return self.weights / self.weights.sum()

    def mapped(self, unmix: Array) -> Array:
        return unmix.astype(self.centred.dtype) @ self.centred


class _Search(NamedTuple):
    latest: Tree
    best: Tree
    merit: Array  # the best's mean log density at the held-out points
    latest_merit: Array
    round: Array
    done: Array


def _fit(pool: Pool, first_unmix: Array, first_round: Array, end_round: Array) -> Tree:
    """The first round keeps to the axes, the second turns them, and later ones go on from that."""
    training, held_out = pool
    xp, dimension = namespace(training.positions), training.positions.shape[1]
    centre = training.shares @ training.positions
    points = _Points(_quick((training.positions - centre).T), _quick(training.weights))
    # This has a mean of zero (Stein's identity), and is most of the noise in the map's gradient.
    noise = -(training.scores.T * training.shares) @ points.centred.T - xp.eye(dimension)

    def round_(old: _Search) -> _Search:
        is_turned = old.round > 0
        unmix = when(old.round == 1, lambda _: _turned(points), old.latest.unmix)
        # Among normal coordinates, turning finds some that only seem not to be.
        tree = _select(centre, unmix, points, toll=dimension * is_turned)
        # The noise is of use only once the map is nearly right.
        tree = _refine(tree, points, is_turned, or_else(noise, 0.0) * (old.round > 1))
        merit, _, variance = held_out.judge(tree.log_density(None, held_out.positions))
        best = choose(merit > old.merit, (tree, merit), (old.best, old.merit))
        stalled = is_turned & ~(merit > old.latest_merit + LEAST_ROUND_GAIN)
        # Turning has a cost too, since it takes dimension² numbers from the points.
        close = variance < CLOSE_ENOUGH + ~is_turned * dimension**2 / training.weights.sum()
        return _Search(tree, *best, merit, old.round + 1, stalled | close)

    blank, worst, zero = Tree.blank(dimension), xp.asarray(-math.inf), xp.zeros((), int)
    start = _Search(blank._replace(unmix=first_unmix), blank, worst, worst, first_round, zero > 0)
    return loop(lambda now: ~now.done & (now.round < end_round), round_, start).best


def _turned(points: _Points) -> Array:
    unmix = independent_axes(points.centred, points.shares)
    return straightened(points.mapped(unmix), points.weights) @ unmix


def _select(centre: Array, unmix: Array, points: _Points, toll: Array) -> Tree:
    """The links and the conditionals for this linear map, once it is standardised."""
    unmix = unmix / ((points.mapped(unmix) ** 2 @ points.shares) ** 0.5)[:, None]
    columns = points.mapped(unmix)
    order, parents = forest(columns, points.weights)
    given = _given(parents, columns)
    fitted = conditionals.select(given, columns, weights=points.weights, toll=toll)
    return Tree(centre, unmix, *invert(unmix), order, parents, fitted)


class _Ascent(NamedTuple):
    tree: Tree
    merit: Array
    step: Array  # of the linear map
    length: Array  # the share of it that is tried
    count: Array
    gain: Array  # a running mean


def _refine(tree: Tree, points: _Points, turns: Array, noise: Array) -> Tree:
    """Alternate EM with Newton's steps of the linear map, if it `turns`, less this `noise`."""
    xp, index, shares = namespace(points.centred), np.arange(len(noise)), points.shares
    linked = tree.parents == index[:, None]
    children = (linked & (index != index[:, None])).astype(shares.dtype)
    # Within a link, the conditionals take up the same noise, so it is left there.
    apart = ~(linked | linked.T | (index == index[:, None]))
    tilt = (apart * (tree.mix.T @ noise @ tree.unmix.T)) @ tree.mix.T

    def ascend(old: _Ascent) -> _Ascent:
        taken = old.length * old.step
        unmix = old.tree.unmix + taken
        columns = points.mapped(unmix)
        fitted, terms, on_children, on_parents = conditionals.improve(
            old.tree.conditionals, _given(tree.parents, columns), columns, weights=points.weights
        )
        new = Tree(tree.centre, unmix, *invert(unmix), tree.order, tree.parents, fitted)
        merit = terms.sum(axis=0) @ shares + new.log_jacobian + (tilt * unmix).sum()
        pulls = on_children + children @ on_parents
        gradient = xp.eye(len(index)) - (pulls * shares) @ columns.T + tilt @ unmix.T
        step = turns * newton_step(columns, pulls, gradient, shares) @ unmix + MOMENTUM * taken
        gain, count = xp.minimum(merit - old.merit, 1.0), old.count + 1
        longer = xp.minimum(LENGTHEN * old.length, 1.0)
        accepted = _Ascent(new, merit, step, longer, count, (old.gain + gain) / 2)
        rejected = old._replace(length=old.length / SHORTEN, count=count, gain=old.gain / 2)
        return choose(gain > 0, accepted, rejected)

    one, steps = xp.ones(()), xp.where(turns, MOST_STEPS, STEPS_ON_AXES)
    start = _Ascent(tree, -math.inf * one, 0 * tree.unmix, one, xp.zeros((), int), one)
    return loop(lambda now: (now.count < steps) & (now.gain > LEAST_STEP_GAIN), ascend, start).tree


def _quick(array: Array) -> Array:
    """A fit needs few digits, and NumPy's exponential is several times faster in float32."""
    return np.ascontiguousarray(array, np.float32) if namespace(array) is np else array
