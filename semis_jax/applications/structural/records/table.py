"""The columns that a file gives, before they are told apart into times and channels."""

from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np


class Table(NamedTuple):
    """The numeric columns of a file."""

    values: np.ndarray
    names: list[str]  # "" where the file gives none
    units: list[str]
    rows: np.ndarray  # the file's own row numbers
    faults: Mapping[str, str] = MappingProxyType({})  # why a named column can't be a channel


def table_of(arrays: Iterable[tuple[str, np.ndarray]]) -> Table:
    """Named vectors and matrices of one length, side by side."""
    columns, names = [], []
    for name, array in arrays:
        if array.dtype.kind not in "fiu" or array.ndim not in (1, 2) or array.size < 2:
            raise ValueError(
                f"A record is a matrix of real numbers, not {array.dtype} of shape {array.shape}"
                + (f", as {name} is." if name else ".")
            )
        # A record has more samples than channels, whichever way it was saved.
        channels = np.atleast_2d(array.T if len(array) > array.shape[-1] else array)
        columns += list(channels.astype(float))
        names += [name] if len(channels) == 1 else [""] * len(channels)
    values = np.column_stack(columns)
    return Table(values, names, [""] * len(names), np.arange(1, len(values) + 1))
