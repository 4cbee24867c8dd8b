"""A pytree of independent distributions as one prior."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from semis_jax.modelling.base import Prior
from semis_jax.modelling.names import flatten_named


def _library(value: Any) -> set[str]:
    """The packages that the value's classes come from, found without importing any."""
    return {cls.__module__.partition(".")[0] for cls in type(value).__mro__}


def _is_distribution(value: Any) -> bool:
    return value is None or isinstance(value, Prior) or "numpyro" in _library(value)


def as_prior(name: str, value: Any) -> Prior:
    """One distribution, of this package, scipy or NumPyro, as a `Prior`."""
    if isinstance(value, Prior):
        return value
    if "scipy" in _library(value):
        from semis_jax.modelling.scipy_priors import from_scipy  # scipy.stats is slow to import

        return from_scipy(name, value)
    if "numpyro" in _library(value):
        from semis_jax.modelling.numpyro_priors import NumpyroPrior

        return NumpyroPrior(name, value)
    raise TypeError(
        f"The prior of {name!r} must be a distribution, such as Normal(0.0, 1.0) or a frozen "
        f"scipy.stats or NumPyro one, not {value!r}. Pass constants through args, and wrap a "
        "function in Transform or UnitCube."
    )


class Product(Prior):
    """Each distribution takes the next few normals, in pytree order."""

    _children = ("parts",)
    _static = ("structure", "names")

    def __init__(self, tree: Any) -> None:
        named = flatten_named(tree, _is_distribution)
        self.structure = jax.tree.structure(tree, _is_distribution)
        self.names = tuple(named)
        self.parts = tuple(as_prior(name, value) for name, value in named.items())
        if self.dimension == 0:
            raise ValueError("The prior has no parameters: give at least one distribution.")

    @property
    def dimension(self) -> int:
        return sum(part.dimension for part in self.parts)

    def _shares(self, normals: Array) -> Iterator[tuple[Prior, Array]]:
        start = 0
        for part in self.parts:
            yield part, normals[start : start + part.dimension]
            start += part.dimension

    def transform(self, normals: Array) -> Any:
        values = [part.transform(share) for part, share in self._shares(normals)]
        return jax.tree.unflatten(self.structure, values)

    def log_correction(self, normals: Array) -> ArrayLike:
        return sum(part.log_correction(share) for part, share in self._shares(normals))

    def accurate_ranges(self) -> np.ndarray:
        """For each normal, how many deviations out its map can be trusted."""
        ranges = [part.accurate_range() for part in self.parts]
        return np.repeat(ranges, [part.dimension for part in self.parts])
