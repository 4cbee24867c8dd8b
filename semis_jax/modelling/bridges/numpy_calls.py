"""Call a NumPy likelihood at many points. Nothing here raises: failures are returned."""

import math
import os
import pickle
import traceback
import zlib
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from semis_jax.modelling.names import describe

# An edit that only repeats itself, such as centring the data, may still round otherwise.
_SAME = 1e-9


class Failure:
    """An exception on its way to the user, perhaps from another process."""

    def __init__(self, error: BaseException) -> None:
        self.error = error

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickling drops the traceback, and an exception that can't be rebuilt hangs some pools.
        text = "".join(traceback.format_exception(self.error)).rstrip()
        try:
            error = pickle.loads(pickle.dumps(self.error))
        except Exception:
            error = RuntimeError(f"{type(self.error).__name__}: {self.error}")
        error.add_note(f"In the pool's worker:\n{text}")
        return Failure, (error,)


class Call(NamedTuple):
    """How to call the user's function."""

    function: Callable[..., Any]
    vectorized: bool
    pool: Any

    def at(self, points: Any, args: tuple[Any, ...]) -> np.ndarray | Failure:
        """The values at points that have a leading axis, or the first failure."""
        count = len(jax.tree.leaves(points)[0])
        if self.vectorized:
            pieces = 1 if self.pool is None else min(count, os.cpu_count() or 1)
            indices: Iterable[Any] = np.array_split(np.arange(count), pieces)
        else:
            indices = range(count)
        task = partial(_many if self.vectorized else _one, self.function, args)
        # A vectorised function has its own copy of the arrays, so its edits reach no other call.
        tasks = [(_select(points, index), place == 0) for place, index in enumerate(indices)]
        mapper = map if self.pool is None else self.pool.map
        values = []
        try:
            for value in mapper(task, tasks):
                if isinstance(value, Failure):
                    return value
                values.append(value)
        except BaseException as error:  # the pool's own, or Ctrl-C
            return Failure(error)
        return np.hstack(values)


def _select(points: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index].copy(), points)


def _checked(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(value)
    wanted = f"an array of shape {shape}, a scalar for each point" if shape else "a scalar"
    if array.dtype.kind not in "iuf":
        raise TypeError(f"The log likelihood must return {wanted}, but it returned {value!r}.")
    if array.shape[: len(shape)] != shape or array.size != math.prod(shape):
        raise ValueError(
            f"The log likelihood must return {wanted}, but it returned an array of shape "
            f"{array.shape}."
        )
    return array.astype(float).reshape(shape)


def _one(function: Callable[..., Any], args: tuple[Any, ...], task: Any) -> np.ndarray | Failure:
    """The first point of each batch is watched for edits to the arguments."""
    point, is_watched = task

    def value() -> np.ndarray:
        return _checked(function(_select(point, ()), *args), ())

    try:
        return _watched(value, args) if is_watched else value()
    except (Exception, SystemExit) as error:
        error.add_note(f"The log likelihood was called at {describe(point)}")
        return Failure(error)


def _watched(value: Callable[[], np.ndarray], args: tuple[Any, ...]) -> np.ndarray:
    """An edit is harmless if the value stays the same, as it does with scratch space."""
    before, first = _contents(args), value()
    edited = [place for place, old in enumerate(_contents(args)) if old != before[place]]
    if edited and not np.isclose(first, second := value(), rtol=_SAME, atol=_SAME, equal_nan=True):
        raise ValueError(
            f"The log likelihood changes args[{edited[0]}] in place, and so gives different values "
            f"at the same point: {first} and then {second}. Work on a copy, as in `y = y - x` "
            "rather than `y -= x`."
        )
    return first


def _contents(args: tuple[Any, ...]) -> list[list[int]]:
    """A checksum of each array in each argument. A list is left alone, since it may be a log."""

    def checksums(argument: Any) -> list[int]:
        leaves = jax.tree.leaves(argument, lambda node: isinstance(node, list))
        arrays = (np.ascontiguousarray(leaf) for leaf in leaves if hasattr(leaf, "__array__"))
        return [zlib.crc32(array.data) for array in arrays if array.dtype.kind in "biufc"]

    return [checksums(argument) for argument in args]


def _many(function: Callable[..., Any], args: tuple[Any, ...], task: Any) -> np.ndarray | Failure:
    points = task[0]
    count = len(jax.tree.leaves(points)[0])
    try:
        value = function(_select(points, slice(None)), *args)
    except (Exception, SystemExit) as error:
        error.add_note(_locate(function, args, points, type(error)))
        return Failure(error)
    try:
        return _checked(value, (count,))
    except (TypeError, ValueError) as error:
        return Failure(error)


def _locate(function: Callable[..., Any], args: tuple[Any, ...], points: Any, kind: type) -> str:
    """Halve a batch that raised, down to a point that raises alone."""

    def raises(indices: np.ndarray) -> bool:
        try:
            function(_select(points, indices), *args)
        except (Exception, SystemExit) as error:
            return isinstance(error, kind)
        return False

    indices = np.arange(len(jax.tree.leaves(points)[0]))
    while len(indices) > 1:
        half = next(filter(raises, np.array_split(indices, 2)), None)
        if half is None:
            first = describe(_select(points, indices[0]))
            return f"The log likelihood was called at {len(indices)} points, the first {first}"
        indices = half
    return f"The log likelihood was called at {describe(_select(points, indices[0]))}"
