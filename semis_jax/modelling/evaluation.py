"""The one way from a position in standard-normal space to a counted, screened log likelihood.

Both functions take one point. Kernels are written for one chain and mapped over the rest.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

NO_FAULT, NAN_FAULT, INFINITE_FAULT = 0, 1, 2

# Users write -1e30 or less for "impossible".
IMPOSSIBLE = -1e29


class Tally(NamedTuple):
    """What the evaluations so far cost, and the first invalid value among them."""

    calls: Array
    padding: Array  # computed only to fill a batch
    nans: Array  # NaN taken as zero likelihood, at the user's request
    rejections: Array  # invalid values on a trajectory or beyond the prior's accurate range
    fault: Array
    fault_position: Array


def empty_tally(dimension: int) -> Tally:
    zero = jnp.zeros((), jnp.int32)
    return Tally(zero, zero, zero, zero, zero, jnp.zeros(dimension))


def add_lanes(total: Tally, lanes: Tally) -> Tally:
    """Add the tallies of a batch of chains, which have one leading axis, to a run's tally."""
    first = jnp.argmax(lanes.fault != NO_FAULT)
    known = total.fault != NO_FAULT
    counts = (old + new.sum(dtype=jnp.int32) for old, new in zip(total[:4], lanes[:4], strict=True))
    return Tally._make(
        (
            *counts,
            jnp.where(known, total.fault, lanes.fault[first]),
            jnp.where(known, total.fault_position, lanes.fault_position[first]),
        )
    )


def evaluate(
    model: Any, position: Array, tally: Tally, active: ArrayLike = True, strict: ArrayLike = True
) -> tuple[Array, Tally]:
    """The log likelihood: finite, or -inf where it is zero, invalid or the lane is idle.

    An invalid value is a fault if `strict`, and otherwise a counted rejection.
    """
    return _screen(model, model.log_likelihood_at(position), position, tally, active, strict)


def evaluate_with_gradient(
    model: Any, position: Array, tally: Tally, active: ArrayLike = True, strict: ArrayLike = True
) -> tuple[Array, Array, Tally]:
    """As `evaluate`, with the unscreened gradient in the position. It counts as one call."""
    value, gradient = jax.value_and_grad(model.log_likelihood_at)(position)
    value, tally = _screen(model, value, position, tally, active, strict)
    return value, gradient, tally


def _screen(
    model: Any, value: Array, position: Array, tally: Tally, active: ArrayLike, strict: ArrayLike
) -> tuple[Array, Tally]:
    active = jnp.asarray(active)
    invalid = active & ~(value < jnp.inf)
    fault = invalid & jnp.asarray(strict) & (tally.fault == NO_FAULT)
    code = jnp.where(jnp.isnan(value), NAN_FAULT, INFINITE_FAULT).astype(jnp.int32)
    tally = tally._replace(
        calls=tally.calls + active.astype(jnp.int32),
        padding=tally.padding + (~active).astype(jnp.int32),
        rejections=tally.rejections + (invalid & ~fault).astype(jnp.int32),
        fault=jnp.where(fault, code, tally.fault),
        fault_position=jnp.where(fault, position, tally.fault_position),
    )
    return jnp.where(active & ~invalid & (value > IMPOSSIBLE), value, -jnp.inf), tally
