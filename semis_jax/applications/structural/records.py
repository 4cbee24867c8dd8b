"""Read a vibration record from a NumPy, MATLAB or text file."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io

from semis_jax.applications.structural.channels import check_rate, checked_samples, rate_of
from semis_jax.applications.structural.delimited import Table, read_table
from semis_jax.modelling.extras import require

_TIME_NAME = re.compile(r"^t\b|time|zeit|temps|tiempo|tempo|^sec", re.I)
_TIME_UNIT = re.compile(r"(?:^|[\s(\[_/])(s|sec|secs|seconds?|ms|msec|[uµμ]s|ns)[)\]]?$", re.I)
_PER_SECOND = {"m": 1e3, "u": 1e6, "µ": 1e6, "μ": 1e6, "n": 1e9, "s": 1.0}
_SECONDS_A_DAY = 86400.0  # spreadsheets count time in days


class Record(NamedTuple):
    """Samples with a column a channel, their rate in Hz, and the channels' names."""

    samples: np.ndarray
    rate: float
    channels: tuple[str, ...]


def read_record(
    path: str | os.PathLike,
    rate: float | None = None,
    *,
    channels: Sequence[int | str] | None = None,
    variable: str | None = None,
    decimal: str | None = None,
) -> Record:
    """Read `.npy`, `.mat` or delimited text, and check that the record is whole.

    A column that only rises is the time or a sample count. It is checked for an even step and
    against `rate`, which may be left out if the file has times. `channels` picks channels by
    name, or by number from 1 without the time. `variable` picks a matrix of a `.mat` file.
    `decimal` is "." or ",", for text that could be read with either.
    """
    path = Path(path)
    if rate is not None:
        check_rate(rate)
    try:
        table = _load(path, variable, decimal)
        clocks = [i for i, name in enumerate(table.names) if _is_time(table.values[:, i], name)]
        for column in sorted(clocks, key=lambda i: not _TIME_NAME.search(table.names[i])):
            rate = _agreed_rate(table, column, rate)
        if rate is None:
            raise ValueError("No column gives the time in known units. Give the rate in Hz.")
        columns = [i for i in range(len(table.names)) if i not in clocks]
        if not columns:
            raise ValueError("There is a time column but no channel.")
        names = [table.names[column] or str(place + 1) for place, column in enumerate(columns)]
        chosen = _choose(names, channels)
        labels = [f"{i + 1}" if names[i] == f"{i + 1}" else f"{i + 1} ({names[i]})" for i in chosen]
        samples = checked_samples(table.values[:, [columns[i] for i in chosen]], labels, table.rows)
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from error
    return Record(samples, float(rate), tuple(names[i] for i in chosen))


def _load(path: Path, variable: str | None, decimal: str | None) -> Table:
    suffix = path.suffix.lower()
    if variable is not None and suffix != ".mat":
        raise ValueError("Only a .mat file has variables to choose from.")
    if suffix == ".npy":
        with path.open("rb") as file:
            return _table({"": np.lib.format.read_array(file, allow_pickle=False)})
    if suffix == ".mat":
        return _table(_pick(dict(_matlab_arrays(path)), variable))
    return read_table(path.read_bytes(), decimal)


def _matlab_arrays(path: Path) -> Iterator[tuple[str, np.ndarray]]:
    with path.open("rb") as file:
        try:
            if scipy.io.matlab.matfile_version(file)[0] < 2:
                yield from _numeric_leaves(scipy.io.loadmat(file, simplify_cells=True))
            else:
                with require("h5py", "matlab").File(file) as content:
                    yield from _numeric_leaves(content)
        except (scipy.io.matlab.MatReadError, OSError, IndexError, TypeError, ValueError) as error:
            raise ValueError(f"The file is damaged, or isn't a MATLAB file: {error}.") from error


def _numeric_leaves(content: Mapping, prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, value in content.items():
        if name.startswith(("__", "#")):
            continue
        if isinstance(value, Mapping):
            yield from _numeric_leaves(value, f"{prefix}{name}.")
        elif hasattr(value, "dtype") and value.dtype.kind in "fiu" and value.size > 1:
            yield prefix + name, np.squeeze(value)


def _pick(arrays: dict[str, Any], variable: str | None) -> dict[str, np.ndarray]:
    """The longest matrix with its time vector, or all the longest vectors as channels."""
    if not arrays or (variable is not None and variable not in arrays):
        wanted = f"named {variable!r}" if variable else "to read"
        raise ValueError(f"There is no array of real numbers {wanted}. It has: {list(arrays)}.")
    length = max(arrays[variable].shape if variable else (max(a.shape) for a in arrays.values()))
    long = {name: array for name, array in arrays.items() if max(array.shape) == length}
    times = {name: a for name, a in long.items() if a.ndim == 1 and _is_time(a, name)}
    rest = {name: a for name, a in long.items() if name not in times and variable in (None, name)}
    if len(rest) > 1 and any(array.ndim > 1 for array in rest.values()):
        raise ValueError(f"Choose the record among {list(rest)}, with --variable or variable=.")
    return times | rest


def _table(arrays: dict[str, np.ndarray]) -> Table:
    columns, names = [], []
    for name, array in arrays.items():
        if array.dtype.kind not in "fiu" or array.ndim not in (1, 2) or array.size < 2:
            raise ValueError(
                f"A record is a matrix of real numbers, not {array.dtype} of shape {array.shape}."
            )
        # A record has more samples than channels, whichever way it was saved.
        channels = np.atleast_2d(array.T if len(array) > array.shape[-1] else array)
        columns += list(channels.astype(float))
        names += [name] if len(channels) == 1 else [""] * len(channels)
    values = np.column_stack(columns)
    return Table(values, names, [""] * len(names), np.arange(1, len(values) + 1))


def _is_time(values: np.ndarray, name: str) -> bool:
    """Vibration falls as often as it rises. A named clock may also repeat a coarse stamp."""
    steps = np.diff(values[np.isfinite(values)].astype(float))
    if _TIME_NAME.search(name):
        steps = steps[steps != 0]
    return len(steps) > 0 and bool(np.mean(steps > 0) > 0.9)


def _agreed_rate(table: Table, column: int, rate: float | None) -> float | None:
    """The rate in Hz, once this column of times or counts has been checked against it."""
    times = table.values[:, column]
    per_unit = rate_of(times, table.rows)
    unit = _TIME_UNIT.search(table.units[column]) or _TIME_UNIT.search(table.names[column])
    if unit:
        scales = [_PER_SECOND[unit[1][0].lower()]]
    elif np.all(np.diff(times) == 1):
        return rate
    else:
        scales = [1.0, 1e3, 1e6, 1e9, 1 / _SECONDS_A_DAY]
    if rate is None:
        # Without a unit, only a fraction of a second is a believable step.
        return float(f"{per_unit * scales[0]:.9g}") if unit or 1 < per_unit < 1e5 else None
    # Coarse stamps leave the length of the record uncertain by a stamp.
    tolerance = 1e-3 + np.diff(times).max() / (times[-1] - times[0])
    if not any(abs(per_unit * scale / rate - 1) < tolerance for scale in scales):
        raise ValueError(
            f"The time column gives {per_unit * scales[0]:.6g} Hz, but the rate is {rate:g} Hz."
        )
    return rate


def _choose(names: list[str], channels: Sequence[int | str] | None) -> list[int]:
    if channels is None:
        return list(range(len(names)))
    chosen = []
    for channel in channels:
        if isinstance(channel, str) and channel in names:
            chosen.append(names.index(channel))
        elif str(channel).isdecimal() and 1 <= int(channel) <= len(names):
            chosen.append(int(channel) - 1)
        else:
            raise ValueError(
                f"There is no channel {channel!r}. Give a number from 1 to {len(names)}, or one "
                f"of the names {names}."
            )
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"Choose at least one channel, and each only once, not {list(channels)}.")
    return chosen
