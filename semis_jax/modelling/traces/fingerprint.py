"""What a jaxpr computes, as a value: equal fingerprints may share a compiled program."""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from semis_jax.modelling.base import plain_array
from semis_jax.modelling.traces.jaxprs import CUSTOM_DERIVATIVES, is_jaxpr, opened

# Rules that JAX traces only when it needs them. They are known by the traces that they lead to.
_LAZY_RULES = {
    **dict.fromkeys(CUSTOM_DERIVATIVES, ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")),
    "custom_vmap_call": ("rule",),
}
_ATOMS = (str, bytes, int, type(None), type, np.dtype)
# Closures may hold each other in a circle. Those nested deeper than this count as different.
_DEEPEST = 12


def fingerprint(jaxpr: Any, constants: Sequence[Any] = ()) -> Hashable:
    """The operations, their wiring and types, the literals, and the values of `constants`."""
    numbers = {variable: n for n, variable in enumerate((*jaxpr.constvars, *jaxpr.invars))}
    parts: list[Any] = [tuple(variable.aval for variable in numbers), *map(_content, constants)]

    def name(atom: Any) -> Hashable:
        return (atom.aval, _content(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    for equation in jaxpr.eqns:
        lazy = _LAZY_RULES.get(equation.primitive.name, ())
        params = tuple((k, _key(v)) for k, v in equation.params.items() if k not in lazy)
        parts.append((equation.primitive, params, *map(name, equation.invars)))
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    return (*parts, tuple(map(name, jaxpr.outvars)))


def _content(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()  # unknown, so equal to nothing else
    array = plain_array(value)
    data = array.tobytes()
    return array.dtype, array.shape, data if len(data) <= 32 else hashlib.sha256(data).digest()


def _key(value: Any) -> Hashable:
    if isinstance(value, _ATOMS):
        return value
    if is_jaxpr(value):
        return fingerprint(*opened(value))
    if isinstance(value, tuple | list):
        return tuple(map(_key, value))
    if isinstance(value, float | complex | np.generic | np.ndarray | jax.Array):
        return _content(value)
    return _Opaque(value)


class _Opaque:
    """Any other parameter, such as a callback.

    A compiled program keeps the callback that it was traced with, and that reads its variables
    when it is called. So two are compared as they are now, not as they were when traced.
    """

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Opaque) and _alike(self.value, other.value, _DEEPEST)


def _alike(first: Any, second: Any, depth: int) -> bool:
    """Whether one may surely stand for the other. Each trace makes its local functions anew."""
    if first is second:
        return True
    if type(first) is not type(second) or depth == 0:
        return False
    if isinstance(first, types.FunctionType) and first.__globals__ is not second.__globals__:
        return False
    try:
        if isinstance(first, float | np.generic | np.ndarray | jax.Array) or is_jaxpr(first):
            return _key(first) == _key(second)
        if (parts := _parts(first)) is None:
            return bool(first == second)
        pairs = zip(parts, _parts(second) or (), strict=True)
        return all(_alike(one, other, depth - 1) for one, other in pairs)
    except Exception:  # unequal lengths, an empty cell, or a class's own comparison
        return False


def _parts(value: Any) -> Sequence[Any] | None:
    """All that decides how the value behaves, or None if that isn't known."""
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, dict):
        return tuple(value.items())
    if isinstance(value, types.FunctionType):
        return value.__code__, value.__closure__, value.__defaults__, value.__kwdefaults__
    if isinstance(value, types.CellType):
        return (value.cell_contents,)
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return None
