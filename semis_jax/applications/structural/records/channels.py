"""Checks that a record is whole: no gap, no dead channel and an even time step."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

TIME_NAME = re.compile(r"^t\b|time|zeit|temps|tiempo|tempo|^sec", re.I)
# A channel that holds one value for this share of the record, and 100 samples, has died.
_STUCK_SHARE, _STUCK_SAMPLES = 0.05, 100


def check_rate(rate: float) -> None:
    if not 0 < rate < np.inf:
        raise ValueError(f"The sampling rate must be a positive number of Hz, not {rate}.")


def checked_samples(
    record: ArrayLike, labels: Sequence[str] | None = None, rows: np.ndarray | None = None
) -> np.ndarray:
    """The record as a float64 matrix. Errors call its channels `labels` and its rows `rows`."""
    samples = np.asarray(record)
    if samples.dtype.kind not in "fiu" or samples.ndim not in (1, 2) or not samples.size:
        raise ValueError(
            "A record is a matrix of real numbers, a row a sample and a column a channel, not "
            f"an array of {samples.dtype} with shape {samples.shape}."
        )
    samples = samples.astype(float).reshape(len(samples), -1)
    if samples.shape[1] > len(samples):
        raise ValueError(
            f"The record has {len(samples)} rows and {samples.shape[1]} columns. "
            "It should have a row a sample and a column a channel."
        )
    labels = labels or [str(index + 1) for index in range(samples.shape[1])]
    rows = np.arange(1, len(samples) + 1) if rows is None else rows
    missing = ~np.isfinite(samples)
    for channel in np.flatnonzero(missing.all(axis=0)).tolist():
        raise ValueError(f"Channel {labels[channel]} is dead: it has no values. Leave it out.")
    for row, channel in np.argwhere(missing)[:1]:
        raise ValueError(
            f"There is a gap at row {rows[row]}: channel {labels[channel]} has no finite value. "
            "Use an unbroken part of the record, or leave the channel out."
        )
    for label, values in zip(labels, samples.T, strict=True):
        changes = np.concatenate([[0], np.flatnonzero(np.diff(values)) + 1, [len(values)]])
        longest = np.diff(changes).argmax()
        first, end = changes[longest : longest + 2]
        if end - first >= min(len(values), max(_STUCK_SHARE * len(values), _STUCK_SAMPLES)):
            raise ValueError(
                f"Channel {label} is dead: it stays at {values[first]:g} from row {rows[first]} "
                f"to row {rows[end - 1]}. Leave out the channel or those rows."
            )
    return samples


def is_time(values: np.ndarray, name: str) -> bool:
    """Vibration falls as often as it rises. A named clock may also repeat a coarse stamp."""
    steps = np.diff(values[np.isfinite(values)].astype(float))
    if TIME_NAME.search(name):
        steps = steps[steps != 0]
    return len(steps) > 0 and bool(np.mean(steps > 0) > 0.9)


def rate_of(times: np.ndarray, rows: np.ndarray) -> float:
    """Samples per unit of `times`, which must be evenly spaced but for their rounding."""
    for row in rows[~np.isfinite(times)]:
        raise ValueError(f"There is a gap at row {row}: it has no time.")
    steps = np.diff(times)
    step, usual = (times[-1] - times[0]) / len(steps), np.median(steps)
    drift = np.abs(times - times[0] - step * np.arange(len(times)))
    # Times written to a fixed number of significant digits are coarsest at the end.
    unit = 1.01 * _last_digit(times[-max(len(times) // 100, 20) :])
    odd = np.abs(steps - usual) > 0.05 * abs(usual)
    # Where a step is one unit, a lost row looks like rounding, but rounding happens often.
    rounded = drift.max() <= unit and (unit < 0.6 * step or odd.mean() > 0.01)
    if step <= 0 or (odd.any() and not rounded):
        beyond_rounding = odd & (np.abs(steps - usual) > unit)
        first = np.argmax(beyond_rounding if beyond_rounding.any() else odd)
        raise ValueError(
            f"The time step is uneven at row {rows[first + 1]}: {steps[first]:.6g}, where the "
            f"usual step is {usual:.6g}. Use an unbroken part of the record, or resample it."
        )
    if drift.max() > 0.5 * step and not rounded:
        raise ValueError(
            f"The time step is uneven: by row {rows[drift.argmax()]} the times are "
            f"{drift.max() / step:.3g} steps off an even grid. Resample the record."
        )
    return float(1 / step)


def _last_digit(times: np.ndarray) -> float:
    """The largest power of ten of which every time is a multiple."""
    slack = 4 * np.spacing(np.abs(times).max()) + 1e-10
    for digits in range(10):
        if np.abs(times - times.round(digits)).max() <= slack:
            return 10.0**-digits
    return 0.0
