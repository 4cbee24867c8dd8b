"""Ask ln L at trial points, and say whether two of its values are the same but for rounding."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from semis_jax.maths.runtime.arrays import Array, epsilon, namespace
from semis_jax.maths.runtime.control import loop
from semis_jax.maths.runtime.trees import put
from semis_jax.maths.variates import golden_points
from semis_jax.methods.calls import try_batch
from semis_jax.methods.default.probes import gradients_at
from semis_jax.modelling.evaluation import Tally
from semis_jax.modelling.model import Model

# Sums in another order differ by this many roundings. Float64 can spare digits for a matrix that
# is ill-conditioned, and is allowed the given share.
ROUNDINGS, LEAST_SHARE = 32, 1e-10
# ln L may be near zero by chance, so its terms are taken to be at least this large.
LEAST_TERMS = 100.0


class Subject(NamedTuple):
    """The likelihood under examination, and particles of its posterior."""

    model: Model
    mesh: Mesh | None
    positions: Array
    log_likelihoods: Array
    max_calls: Array  # once the tally has reached this, every answer is -inf


def ask(
    subject: Subject, wanted: Array, points: Callable[..., Array], tally: Tally
) -> tuple[Array, Tally]:
    """A table of ln L, with -inf where it isn't `wanted`. `points` takes indices into the table.

    The points go in batches of the particles' shape, for which a run has compiled a program.
    """
    xp, size = namespace(subject.positions), wanted.size
    lanes, count = np.arange(len(subject.positions)), wanted.sum()
    so_far = xp.cumsum(wanted.ravel())

    def one_batch(turn: tuple[Array, Array, Tally]) -> tuple[Array, Array, Tally]:
        done, table, tally = turn
        places = xp.searchsorted(so_far, done + lanes + 1)  # past the end, once none is left
        active = (places < size) & (lanes < subject.max_calls - tally.calls)
        batch = points(*xp.unravel_index(xp.minimum(places, size - 1), wanted.shape))
        if subject.model.differentiable:  # its program stops after the last active point
            (_, values, _), tally = gradients_at(subject.model, subject.mesh, batch, active, tally)
        else:
            values, tally = try_batch(subject.model, batch, active, tally, subject.mesh)
        return done + len(lanes), put(table, places, values), tally

    start = xp.zeros((), np.int32), xp.full(size, -math.inf), tally
    _, table, tally = loop(lambda turn: turn[0] < count, one_batch, start)
    return table.reshape(wanted.shape), tally


def along(axes: Array, steps: Array) -> Array:
    """For each of `axes`, a row that is zero but for that coordinate's entry of `steps`."""
    return (axes[:, None] == np.arange(steps.shape[-1])) * steps


def agree(first: Array, second: Array, slack: float = 1.0) -> Array:
    """Whether values of ln L are the same to rounding, or are both -inf."""
    xp = namespace(first, second)
    share = slack * max(ROUNDINGS * epsilon(), LEAST_SHARE)
    terms = LEAST_TERMS + xp.minimum(abs(first), abs(second))
    return (first == second) | (abs(first - second) <= share * terms)


def tied(values: Array) -> Array:
    """The matrix that says which pairs of values agree."""
    return agree(values[:, None], values)


def spaced(subject: Subject, count: int) -> tuple[Array, Array]:
    """`count` particles from all over the sample, and ln L at them."""
    xp, size = namespace(subject.positions), len(subject.positions)
    places = (golden_points(count) * size).astype(np.int32)
    return subject.positions[places], xp.asarray(subject.log_likelihoods)[places]
