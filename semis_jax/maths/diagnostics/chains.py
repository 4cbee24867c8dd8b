"""The effective size and R-hat of stored chains, as Vehtari and others (2021) define them.

Values are laid out as [chain, draw, quantity], in NumPy.
"""

import numpy as np
from scipy import fft, special, stats


def _halved(values: np.ndarray) -> np.ndarray:
    """So that a chain that drifts disagrees with itself."""
    half = values.shape[1] // 2
    return np.concatenate([values[:, :half], values[:, -half:]])


def _variances(halves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Within a chain, and in all. Neither is ever zero."""
    within, length = halves.var(axis=1, ddof=1).mean(axis=0), halves.shape[1]
    total = within * (length - 1) / length + halves.mean(axis=1).var(axis=0, ddof=1)
    return within + np.finfo(float).tiny, total + np.finfo(float).tiny


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Each quantity's ranks, made standard normal."""
    rows = values.reshape(-1, values.shape[-1])
    return special.ndtri((stats.rankdata(rows, axis=0) - 0.5) / len(rows)).reshape(values.shape)


def r_hat(values: np.ndarray) -> np.ndarray:
    """The worse of that for the place and that for the spread."""
    distances = np.abs(values - np.median(values, axis=(0, 1)))
    pairs = (_variances(_halved(normal_scores(each))) for each in (values, distances))
    return np.sqrt(np.maximum(*(total / within for within, total in pairs)))


def effective_sizes(values: np.ndarray) -> np.ndarray:
    """For each quantity's mean, by Geyer's initial monotone sequence."""
    halves = _halved(values)
    (within, total), length = _variances(halves), halves.shape[1]
    spectra = fft.rfft(halves - halves.mean(axis=1, keepdims=True), 2 * length, axis=1)
    covariances = fft.irfft((np.abs(spectra) ** 2).mean(axis=0), axis=0)[:length] / length
    correlations = 1 - (within - covariances) / total
    correlations[0] = 1.0
    pairs = correlations[: length - 1 : 2] + correlations[1::2]
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0.0).sum(axis=0) - 1
    count = len(halves) * length
    return count / np.maximum(time, 1 / np.log10(count))
