"""Level 0 of every method: draws from the prior, and whether the likelihood repeats itself."""

import math
from collections.abc import Callable
from typing import NamedTuple

from jax.sharding import Mesh

from semis_jax.maths.runtime.arrays import Array, epsilon, largest, namespace, or_else
from semis_jax.maths.runtime.control import loop
from semis_jax.maths.runtime.trees import put
from semis_jax.methods.calls import evaluate_batch
from semis_jax.methods.flags import Flag, flag_if
from semis_jax.modelling.evaluation import NO_FAULT, Tally
from semis_jax.modelling.model import Model

REPEATED_POINTS = 8
# A repeat may differ by this many nats and this many roundings: another batch size may sum in
# another order, so equal bits would be too much to ask.
QUIET, ROUNDINGS = 0.01, 1024


class Start(NamedTuple):
    """Prior draws, those with a finite ln L first. Each place has the prior mass 1 / tried."""

    positions: Array
    log_likelihoods: Array
    tried: Array
    tally: Tally

    @property
    def found(self) -> Array:
        return (self.log_likelihoods > -math.inf).sum()


def draw_start(
    draw: Callable[[Array], Array],
    model: Model,
    tally: Tally,
    size: int,
    needed: Array,
    max_calls: Array,
    mesh: Mesh | None,
) -> Start:
    """Draw from the prior until `needed` points have a finite ln L.

    `draw(points tried so far)` gives `size` more. It also ends at a fault, if every value is NaN,
    and when `tally.calls` reaches `max_calls`, which it never passes.
    """
    xp = namespace(tally.calls)

    def wanting(start: Start) -> Array:
        calls, nans = start.tally.calls, start.tally.nans
        is_broken = (start.tally.fault != NO_FAULT) | ((nans > 0) & (nans == calls) & blames_nan)
        return (start.found < xp.clip(needed, 1, size)) & (calls < max_calls) & ~is_broken

    def draw_more(start: Start) -> Start:
        positions, active = draw(start.tried), xp.arange(size) < max_calls - start.tally.calls
        values, tally = evaluate_batch(model, positions, active, start.tally, mesh)
        finite = values > -math.inf
        filled = start.found + xp.cumsum(finite)
        kept = put(start[:2], xp.where(finite, filled - 1, size), (positions, values))
        # Draws from the first one that doesn't fit are not counted, so the share stays unbiased.
        return Start._make((*kept, start.tried + xp.sum(active & (filled <= size)), tally))

    blames_nan, nothing = not model.nan_is_zero, xp.full(size, -math.inf)
    empty = Start(xp.zeros((size, model.dimension)), nothing, xp.zeros((), int), tally)
    return loop(wanting, draw_more, empty)


def is_noisy(
    again: Callable[..., tuple], model: Model, start: Start, mesh: Mesh | None
) -> tuple[Array, Tally]:
    """Whether the best few points give another ln L when asked `again`; and `start.tally` after.

    `again` is like `evaluate_batch`: whichever program the method has compiled for so few points.
    """
    xp, values = namespace(start.log_likelihoods), start.log_likelihoods
    best = largest(or_else(values - values.max(), -math.inf), min(REPEATED_POINTS, len(values)))
    before = values[best]
    active = before > -math.inf
    after, *_, tally = again(model, start.positions[best], active, start.tally, mesh)
    rounding = QUIET + ROUNDINGS * epsilon() * xp.abs(before)
    return xp.any(active & (xp.abs(after - before) > rounding)), tally


def start_flags(start: Start, needed: Array, noisy: Array) -> Array:
    return (
        flag_if(Flag.NOISY, noisy)
        | flag_if(Flag.NO_SUPPORT, start.found == 0)
        | flag_if(Flag.FEW_SEEDS, (start.found > 0) & (start.found < needed))
    )
