"""Name an index that is out of range and changes a model's values, where NumPy would raise."""

from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr

from semis_jax.driver.auditing import indexing
from semis_jax.driver.auditing.indexing import Chooser, Site
from semis_jax.maths.runtime.arrays import working_type
from semis_jax.maths.runtime.compilation import program
from semis_jax.modelling.model import Model
from semis_jax.modelling.priors.joint import Transform
from semis_jax.modelling.retention import MOST_MODELS
from semis_jax.modelling.staging import Part, parts_of
from semis_jax.modelling.traces.tracing import Computation

OUT_OF_RANGE = (
    "In {part}, the index {index} is out of range for an axis of size {size} ({place}). JAX "
    "doesn't raise for that, but {effect}, which changes the result. {remedy}"
)
_FROM_ZERO = (
    "Indices count from 0, so subtract 1 from any that count from 1, or make the array longer. "
    'If it is meant, say so with .at[index].get(mode="clip") or mode="drop".'
)
_MORE_DIMENSIONS = "{kind} has dim={dim}: if the function reads {needed} values, raise dim to that."
_SUBJECTS = {"prior": "the prior's transform", "likelihood": "the log likelihood"}

# Enough to meet a slip that affects a twentieth of the posterior, nearly always.
POINTS = 64
# This many at a time, which bounds the likelihood's intermediates.
_CHUNK = 16
# Two programs for one function may differ by this many roundings.
_ROUNDINGS = 64


def prior_points(dimension: int) -> np.ndarray:
    points = np.random.default_rng(0).standard_normal((POINTS, dimension))
    return points.astype(working_type())


def slip_in_prior(source: Model, staged: Model) -> str | None:
    """One that shows at most prior points. A rarer one matters only if the posterior meets it."""
    return find_slip(source, staged, prior_points(staged.dimension), POINTS // 2)


def may_slip(staged: Model) -> bool:
    positions = prior_points(staged.dimension)
    return any(np.any(_screen(part, positions)) for part in _indexing_parts(staged).values())


def refuse_slip(source: Model, staged: Model) -> None:
    if slip := slip_in_prior(source, staged):
        raise ValueError(slip)


def find_slip(source: Model, staged: Model, positions: np.ndarray, least: int = 1) -> str | None:
    """A message, if an index out of range changes the values at `least` of the positions."""
    for role, part in _indexing_parts(staged).items():
        if np.sum(_screen(part, positions)) >= least and (found := _locate(part, positions)):
            return _describe(source, role, *found)
    return None


def surely_slips(staged: Model) -> Array:
    """For a model of tracers. With no second look, only a gross change at most points counts."""
    tolerance, positions = jnp.finfo(float).eps ** 0.5, prior_points(staged.dimension)
    parts = jax.lax.stop_gradient(list(_indexing_parts(staged).values()))
    counts = [_screen.function(part, positions, tolerance).sum() for part in parts]
    return jnp.any(jax.lax.stop_gradient(jnp.array(counts)) > POINTS // 2)


def _indexing_parts(staged: Model) -> dict[str, Part]:
    """The parts with an index to check, the prior first. Most models have none."""
    parts = parts_of(staged).items()
    return {role: part for role, part in parts if _has_sites(part.trace.computation)}


@lru_cache(maxsize=3 * MOST_MODELS)
def _has_sites(computation: Computation) -> bool:
    """Live ones: a NumPyro model's prior is traced with all of its likelihood."""
    return any(indexing.sites(dce_jaxpr(computation.jaxpr, True)[0]))


def _values(part: Part, choose: Chooser, positions: Any) -> Array:
    """A row for each position."""

    def at(position: Array) -> Array:
        outputs = part.trace(part.leaves, position, rule=indexing.redirecting(choose))
        leaves = (jnp.ravel(leaf).real.astype(float) for leaf in jax.tree.leaves(outputs))
        return jnp.concatenate([jnp.zeros(1), *leaves])  # there may be none

    return jax.lax.map(at, positions, batch_size=_CHUNK)


@program("the check of indices", is_optimised=False)
def _screen(part: Part, positions: Array, tolerance: Any = None) -> Array:
    """The positions at which the values change if every doubtful index is sent elsewhere."""
    tolerance = _ROUNDINGS * jnp.finfo(float).eps if tolerance is None else tolerance
    kept = _values(part, lambda site, size, indices, wrong: jnp.zeros_like(wrong), positions)
    moved = _values(part, lambda site, size, indices, wrong: wrong, positions)
    return jnp.any(~jnp.isnan(moved) & ~jnp.isclose(moved, kept, tolerance, 0.0), axis=1)


def _locate(part: Part, positions: np.ndarray) -> tuple[Site, int, int] | None:
    """The site, index and size to blame. The host moves one use's indices at a time.

    Every turn is made by one program, so that rounding can't pass for a change.
    """
    uses: list[tuple[Site, int]] = []
    worst: dict[int, int] = {}
    moving: list[int] = []

    def on_host(use: int, indices: Any, wrong: Any) -> np.ndarray:
        indices, wrong = np.broadcast_arrays(np.asarray(indices), np.asarray(wrong))
        if wrong.any():
            worst[use] = max(int(indices[wrong].max()), worst.get(use, -(2**63)))
        return wrong & (use in moving)

    def choose(site: Site, size: int, indices: Array, wrong: Array) -> Array:
        uses.append((site, size))
        callback, shape = partial(on_host, len(uses) - 1), jax.ShapeDtypeStruct(wrong.shape, bool)
        indices = indices.astype(jnp.int32)
        return jax.pure_callback(callback, shape, indices, wrong, vmap_method="expand_dims")

    values = jax.jit(lambda part: _values(part, choose, positions))
    kept = np.asarray(values(part))
    for use, index in sorted(worst.items()):
        moving[:] = [use]
        moved = np.asarray(values(part))
        if np.any(~np.isnan(moved) & (moved != kept)):
            site, size = uses[use]
            return site, index if index >= 0 else index - size, size
    return None


def _describe(source: Model, role: str, site: Site, index: int, size: int) -> str:
    subject, remedy = _SUBJECTS.get(role, role), _FROM_ZERO
    if not hasattr(source, "_prior"):
        subject = "the NumPyro model"
    elif role != "derived" and index >= size:
        for prior in source._prior.parts:
            if isinstance(prior, Transform) and prior.dimension == size:
                kind = type(prior).__name__
                advice = _MORE_DIMENSIONS.format(kind=kind, dim=size, needed=index + 1)
                remedy = advice if role == "prior" else f"{_FROM_ZERO} {advice}"
    effect = "takes the nearest element" if site.clamps else "drops the entry or gives NaN"
    return OUT_OF_RANGE.format(
        part=subject, index=index, size=size, place=site.place, effect=effect, remedy=remedy
    )
