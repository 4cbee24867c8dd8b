"""A `Transform` or `UnitCube` whose function is NumPy code.

JAX gives such a part's normals as they are. They become parameters on the host, in float64 and in
whichever process calls the likelihood.
"""

import copy
import numbers
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from semis_jax.modelling.base import Fixed, plain_array
from semis_jax.modelling.priors.joint import Transform, UnitCube
from semis_jax.modelling.priors.product import Product

# The cube is open, so a coordinate stays between these.
LEAST, MOST = float(np.finfo(float).tiny), float(np.nextafter(1.0, 0.0))


class HostMap(NamedTuple):
    function: Callable[[np.ndarray], Any]
    takes_cube: bool

    def __call__(self, normals: np.ndarray) -> Any:
        given = np.array(normals, float)
        given = ndtr(given).clip(LEAST, MOST) if self.takes_cube else given
        values = self.function(given)
        if values is None:  # it has only edited its argument
            return given
        # A nested sampler makes an array of a list.
        is_flat = type(values) in (list, tuple) and all(np.isscalar(each) for each in values)
        return np.array(values) if is_flat else values


class HostMaps(NamedTuple):
    """One for each part of the prior, or None where JAX does it all."""

    maps: tuple[HostMap | None, ...]
    structure: Any  # of the prior, with the parts' places as its leaves

    def __call__(self, inputs: Any) -> Any:
        """One point's parameters, from what JAX made of the prior."""

        def finish(place: int, part: Any) -> Any:
            return part if (own := self.maps[place]) is None else own(part)

        return jax.tree.map(finish, self.structure, inputs)

    def identity(self) -> Hashable:
        maps = tuple(own and (Fixed(own.function, live=True), own.takes_cube) for own in self.maps)
        return maps, jax.tree.structure(self.structure)


def trial_normals(dimension: int) -> np.ndarray:
    """A point to try the user's functions at: near the prior's centre, with no two values alike."""
    return np.linspace(-0.3, 0.4, dimension)


def _unchanged(normals: Any) -> Any:
    return normals


def parted(prior: Product) -> tuple[Product, HostMaps | None]:
    """What JAX can trace of a prior, and the rest."""
    maps = tuple(map(_host_map, prior.parts))
    if not any(maps):
        return prior, None
    traced = copy.copy(prior)
    traced.parts = tuple(
        Transform(_unchanged, part.dimension) if own else part
        for part, own in zip(prior.parts, maps, strict=True)
    )
    return traced, HostMaps(maps, jax.tree.unflatten(prior.structure, range(len(maps))))


def _host_map(part: Any) -> HostMap | None:
    if type(part) not in (Transform, UnitCube) or _traces(part):
        return None
    found = HostMap(part.fn.value, isinstance(part, UnitCube))
    try:
        leaves = jax.tree.leaves(found(trial_normals(part.dimension)))
    except Exception as error:
        error.add_note(f"{type(part).__name__}'s function was given {part.dimension} values.")
        raise
    for leaf in leaves:
        if not isinstance(leaf, numbers.Number) and plain_array(leaf).dtype.kind not in "biufc":
            raise TypeError(f"{type(part).__name__}'s function must return numbers, not {leaf!r}.")
    return found


def _traces(part: Transform) -> bool:
    shape = jax.ShapeDtypeStruct(part.shape, jnp.result_type(float))
    try:
        return bool(jax.tree.leaves(jax.eval_shape(part.transform, shape)))
    except Exception:  # if it isn't for being NumPy code, it is raised again on the host
        return False
