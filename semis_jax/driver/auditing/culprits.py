"""What to rescale in a model that float32 can't hold."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from semis_jax.driver.results.result import Result
from semis_jax.modelling.base import accurate_deviations, is_key
from semis_jax.modelling.model import Model
from semis_jax.modelling.names import flatten_named
from semis_jax.modelling.priors.joint import UnitCube

# Past this, float32 keeps only three decimals.
_LARGE = 1e4
# A parameter's spread should span this many of float32's steps.
_FEWEST_STEPS = 300
_MOST_NAMED = 4


def advice(result: Result, source: Model, constants: Sequence[Any]) -> str:
    if name := _cube_in_upper_tail(result, source):
        return f"Or write the UnitCube of {name!r} as a Transform, which keeps its upper tail."
    found = [*_coarse_parameters(result), *_large_data(source, constants)]
    if found:
        return f"Or subtract an offset from, or rescale, {'; '.join(found[:_MOST_NAMED])}."
    if abs(result.log_evidence) > _LARGE:
        return "Or drop the log likelihood's large constant terms, and add them to ln Z yourself."
    return (
        "Or centre and rescale the data and parameters, and keep small densities as logarithms "
        "(logpdf, logsumexp)."
    )


def _cube_in_upper_tail(result: Result, source: Model) -> str | None:
    if not hasattr(source, "_prior"):
        return None
    # Rounding coarsens the cube's coordinate a little before it cuts it off.
    shares = np.exp(result.log_weights) @ (result.positions > accurate_deviations() - 0.5)
    start = 0
    for name, prior in zip(source._prior.names, source._prior.parts, strict=True):
        if isinstance(prior, UnitCube) and shares[start : start + prior.dimension].max() > 0.01:
            return name
        start += prior.dimension
    return None


def _coarse_parameters(result: Result) -> Iterator[str]:
    weights = np.exp(result.log_weights.astype(float))
    for name, leaf in flatten_named(result.samples).items():
        if leaf.dtype != np.float32 or not np.isfinite(leaf).all():
            continue
        values = leaf.reshape(len(weights), -1).astype(float)
        mean = np.average(values, axis=0, weights=weights)
        spread = np.sqrt(np.average((values - mean) ** 2, axis=0, weights=weights))
        coarse = (spread < _FEWEST_STEPS * np.finfo(np.float32).eps * np.abs(mean)).nonzero()[0]
        if len(coarse):
            # Its spread says nothing once the samples have collapsed onto one value.
            value = mean[coarse[0]]
            step = np.spacing(np.float32(abs(value)))
            yield f"the parameter {name!r}, which is {value:.7g} and moves in steps of {step:.3g}"


def _large_data(source: Model, constants: Sequence[Any]) -> Iterator[str]:
    named = {f"args[{place}]": value for place, value in enumerate(source.args)}
    for name, tree in (named | {"an array that the model closes over": constants}).items():
        largest = max(map(_largest, jax.tree.leaves(tree)), default=0.0)
        if largest > _LARGE:
            yield f"{name}, which reaches {largest:.3g}"


def _largest(leaf: Any) -> float:
    if is_key(leaf) or not isinstance(leaf, int | float | np.generic | np.ndarray | jax.Array):
        return 0.0
    values = np.asarray(leaf)
    if values.dtype.kind not in "iuf":
        return 0.0
    return float(np.max(np.abs(values), initial=0, where=np.isfinite(values)))
