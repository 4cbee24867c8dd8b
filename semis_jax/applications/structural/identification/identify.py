"""Bayesian FFT modal identification of a multi-channel ambient record."""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.signal
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from semis_jax.applications.structural.identification.band_fit import fit_band
from semis_jax.applications.structural.identification.peaks import (
    Peak,
    find_peaks,
    propose_bands,
    smoothed_spectrum,
    starting_peaks,
)
from semis_jax.applications.structural.modes import Band, Modes
from semis_jax.applications.structural.records.channels import check_rate, checked_samples

# How often each quantity is differentiated to give an acceleration.
_DERIVATIVES = {"acceleration": 0, "velocity": 1, "displacement": 2}
_MIN_SAMPLES, _MIN_LINES_PER_MODE = 256, 8
_MAX_DAMPING = 0.2


def identify_modes(
    record: ArrayLike,
    rate: float,
    bands: Iterable[Band | tuple] | None = None,
    *,
    quantity: str | Sequence[str] = "acceleration",
) -> Modes:
    """Identify the modes in an ambient record, by Bayesian FFT.

    Args:
        record: A row a sample and a column a channel.
        rate: In Hz.
        bands: Each as (low, high) or (low, high, number of modes). By default they are proposed
            from the singular-value spectrum.
        quantity: "acceleration", "velocity" or "displacement", for the whole record or for each
            channel.

    Returns:
        Frequencies, damping and shapes with their posterior covariance, in rising frequency.

    Raises:
        ValueError: The record is too short or has gaps, a band is bad, or no mode stands out.

    Examples:
        >>> building = structural.shear_building([4e6, 3e6], [1e3, 1e3])
        >>> record = structural.simulate_record(building, 0, rate=50.0)
        >>> structural.identify_modes(record, 50.0).frequencies.round().tolist()
        [6.0, 15.0]
    """
    samples = checked_samples(record)
    check_rate(rate)
    if len(samples) < _MIN_SAMPLES:
        raise ValueError(
            f"The record has {len(samples)} samples, and identification needs at least "
            f"{_MIN_SAMPLES}. It should have a row a sample and a column a channel."
        )
    frequencies, lines = _acceleration_lines(samples, rate, quantity)
    given = None if bands is None else _checked_bands(bands, frequencies, rate)
    fits, used, warnings = [], [], []
    # The matrices are tiny, and BLAS threads that wait for each other only slow them down.
    with threadpool_limits(1, "blas"):
        spectrum = smoothed_spectrum(frequencies, lines)
        peaks = find_peaks(spectrum)
        for band in given or propose_bands(peaks, frequencies[0], frequencies[-1]):
            inside = (frequencies >= band.low) & (frequencies < band.high)
            starts = starting_peaks(spectrum, peaks, band)
            fit = _fit_what_holds(frequencies[inside], lines[inside], starts)
            found, sought = len(fit) if fit else 0, max(len(starts), 1)
            if fit:
                fits.append(fit)
                used.append(band._replace(num_modes=found))
            if found < sought:
                warnings.append(
                    f"The band from {band.low:.4g} to {band.high:.4g} Hz determines {found} of "
                    f"the {sought} modes sought in it."
                )
    if not fits:
        raise ValueError(
            "No mode stands out from the noise in "
            + ("the given bands." if given else "this record. Give bands, or a longer record.")
        )
    return _join(fits, used, warnings, len(samples) / rate)


def _acceleration_lines(
    samples: np.ndarray, rate: float, quantity: str | Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The FFT without its real end lines. Its scale is free, since no force level is reported."""
    quantities = [quantity] if isinstance(quantity, str) else list(quantity)
    if len(quantities) not in (1, samples.shape[1]) or set(quantities) - set(_DERIVATIVES):
        raise ValueError(
            f"quantity is one of {', '.join(_DERIVATIVES)}, for all channels or for each of the "
            f"{samples.shape[1]}, not {quantity!r}."
        )
    inner = slice(1, (len(samples) + 1) // 2)
    frequencies = scipy.fft.rfftfreq(len(samples), 1 / rate)[inner]
    lines = scipy.fft.rfft(scipy.signal.detrend(samples, axis=0), axis=0)[inner]
    lines *= (2j * np.pi * frequencies[:, None]) ** np.array([_DERIVATIVES[q] for q in quantities])
    return frequencies, lines / np.abs(lines).max()


def _checked_bands(
    bands: Iterable[Band | tuple], frequencies: np.ndarray, rate: float
) -> list[Band]:
    try:
        checked = sorted((Band(*band) for band in bands), key=lambda band: band.low)
    except TypeError as error:
        raise ValueError("bands is a list of (low, high) or (low, high, modes).") from error
    if not checked:
        raise ValueError("bands is empty. Leave it out to have the bands proposed.")
    for index, (low, high, count) in enumerate(checked):
        name = f"The band from {low:g} to {high:g} Hz"
        if not 0 <= low < high <= rate / 2:
            raise ValueError(f"{name} must rise, and lie between 0 and {rate / 2:g} Hz.")
        if count is not None and not (isinstance(count, int | np.integer) and count > 0):
            raise ValueError(f"{name} must hold a whole number of modes above 0, not {count}.")
        if index and low < checked[index - 1].high:
            raise ValueError(f"{name} overlaps the one before. Join them into one band.")
        available = np.count_nonzero((frequencies >= low) & (frequencies < high))
        if available < _MIN_LINES_PER_MODE * (count or 1):
            raise ValueError(
                f"{name} holds {available} FFT lines, and each mode needs "
                f"{_MIN_LINES_PER_MODE}. Widen it, or use a longer record."
            )
    return checked


def _fit_what_holds(frequencies: np.ndarray, lines: np.ndarray, peaks: list[Peak]) -> Modes | None:
    """Fit the peaks, the strongest first, dropping the last until every mode is a resonance."""
    for count in range(min(len(peaks), len(lines) // _MIN_LINES_PER_MODE), 0, -1):
        fit = fit_band(frequencies, lines, peaks[:count])
        if fit and _resonant(fit, frequencies):
            return fit
    return None


def _resonant(fit: Modes, frequencies: np.ndarray) -> bool:
    room = np.minimum(fit.frequencies - frequencies[0], frequencies[-1] - fit.frequencies)
    return bool(np.all((room > 2 * fit.frequency_deviations) & (fit.damping < _MAX_DAMPING)))


def _join(fits: list[Modes], bands: list[Band], warnings: list[str], duration: float) -> Modes:
    """Bands share no FFT line, so their posteriors are independent."""
    frequencies, shapes, damping, deviations = (
        np.concatenate([getattr(fit, name) for fit in fits])
        for name in ("frequencies", "shapes", "damping", "damping_deviations")
    )
    for frequency in frequencies[damping * frequencies * duration < 1]:
        warnings.append(
            f"The peak at {frequency:.4g} Hz is narrower than the record resolves, so don't trust "
            "its damping or its deviations. It is a steady tone, or needs a longer record."
        )
    return Modes(
        frequencies,
        shapes,
        scipy.linalg.block_diag(*(fit.covariance for fit in fits)),
        damping=damping,
        damping_deviations=deviations,
        bands=bands,
        warnings=warnings,
    )
