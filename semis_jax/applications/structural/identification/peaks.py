"""Peaks of the singular-value spectrum, and the bands that they suggest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.signal

from semis_jax.applications.structural.modes import Band

# The spectrum is averaged over this share of the frequency on each side, and at least 10 lines.
_SMOOTHING, _MIN_LINES = 0.012, 10
# How far a peak rises above its valleys and above the median around it, in standard deviations
# of the log spectrum.
_PROMINENCE, _CLEARANCE = 5.0, 4.5
# A mode hidden under a stronger one has at least this share of its power. Anything weaker may
# be the strong mode itself, whose shape is never exactly constant.
_HIDDEN_POWER = 0.03
# In half-power half-widths: a band's reach, and the gap below which two modes share one.
_REACH, _CLOSE = 6.0, 3.0
_MAX_SHARED = 4
# A broader hump is more often the load's or a filter's than a resonance.
_MAX_DAMPING = 0.1


class Spectrum(NamedTuple):
    """Smoothed cross-spectral matrices, on a grid that widens with frequency."""

    frequencies: np.ndarray
    matrices: np.ndarray
    scatter: np.ndarray  # the standard deviation of the log of each estimate


class Peak(NamedTuple):
    frequency: float
    half_width: float
    power: float
    vector: np.ndarray


def smoothed_spectrum(frequencies: np.ndarray, lines: np.ndarray) -> Spectrum:
    """Average the outer products of the FFT `lines` under a moving Hann window."""
    centres, matrices, scatter = [], [], []
    centre = _MIN_LINES
    while centre + (reach := max(_MIN_LINES, round(_SMOOTHING * centre))) < len(lines):
        weights = np.hanning(2 * reach + 1)
        weights /= weights.sum()
        window = lines[centre - reach : centre + reach + 1]
        centres.append(centre)
        matrices.append((window.T * weights) @ window.conj())
        scatter.append(np.linalg.norm(weights))
        centre += reach // 4
    return Spectrum(frequencies[centres], np.array(matrices), np.array(scatter))


def find_peaks(spectrum: Spectrum) -> list[Peak]:
    """The peaks of the first singular value and those hidden under them, by frequency."""
    peaks = _prominent_peaks(spectrum)
    for peak in list(peaks):
        around = _extent(peak, 1.5 * _REACH)
        near = _restrict(spectrum, *around)
        for _ in range(_MAX_SHARED - 1):
            known = [other for other in peaks if _within(other, *around)]
            if len(known) >= len(peak.vector):
                break
            hidden = [
                other
                for other in _prominent_peaks(_without(near, known))
                if _within(other, *_extent(peak, _REACH))
                and other.power > _HIDDEN_POWER * max(each.power for each in known)
            ]
            if not hidden:
                break
            peaks.append(max(hidden, key=lambda other: other.power))
    return sorted(peaks, key=lambda peak: peak.frequency)


def propose_bands(peaks: Sequence[Peak], lowest: float, highest: float) -> list[Band]:
    """A band for each run of close peaks, which ends half-way to the next run at most."""
    groups = _group(peaks) if peaks else []
    bands = []
    for index, group in enumerate(groups):
        low = max(lowest, min(_extent(peak, _REACH)[0] for peak in group))
        high = min(highest, max(_extent(peak, _REACH)[1] for peak in group))
        if index:
            low = max(low, (groups[index - 1][-1].frequency + group[0].frequency) / 2)
        if index + 1 < len(groups):
            high = min(high, (group[-1].frequency + groups[index + 1][0].frequency) / 2)
        bands.append(Band(float(low), float(high), len(group)))
    return bands


def starting_peaks(spectrum: Spectrum, peaks: Sequence[Peak], band: Band) -> list[Peak]:
    """The band's strongest peaks, made up to its number of modes from what they leave over."""
    inside = [peak for peak in peaks if _within(peak, band.low, band.high)]
    count = band.num_modes or max(len(inside), 1)
    chosen = sorted(inside, key=lambda peak: -peak.power)[:count]
    near = _restrict(spectrum, band.low, band.high)
    while len(chosen) < count and len(near.frequencies):
        rest = _without(near, chosen) if len(chosen) < near.matrices.shape[1] else near
        powers, vectors = np.linalg.eigh(rest.matrices)
        top = powers[:, -1].argmax()
        half_width = (band.high - band.low) / (2 * _REACH)
        chosen.append(Peak(near.frequencies[top], half_width, powers[top, -1], vectors[top, :, -1]))
    return chosen


def _prominent_peaks(spectrum: Spectrum) -> list[Peak]:
    frequencies, matrices, scatter = spectrum
    power = np.linalg.eigvalsh(matrices)[:, -1]
    # Below this floor a noise-free record shows only its rounding errors.
    power = np.maximum(power, 1e-12 * power.max() + np.finfo(float).tiny)
    # In a well-averaged spectrum, a bump of less than a factor of two is still no resonance.
    needed = np.maximum(_PROMINENCE * scatter, np.log(2))
    tops, _ = scipy.signal.find_peaks(np.log(power), prominence=needed)
    edges = scipy.signal.peak_widths(power, tops, rel_height=0.5)[2:]
    left, right = (np.interp(edge, np.arange(len(power)), frequencies) for edge in edges)
    blur = 3 * np.diff(frequencies).min(initial=frequencies[-1])  # what the smoothing adds
    peaks = []
    for top, half_width in zip(tops, (right - left) / 2, strict=True):
        frequency = frequencies[top]
        # Noise has deep valleys of its own, so a peak must also clear its surroundings.
        background = np.median(power[np.abs(frequencies - frequency) <= 2 * _REACH * half_width])
        clear = np.log(power[top] / background) > _CLEARANCE * scatter[top]
        if clear and half_width < _MAX_DAMPING * frequency + blur:
            vector = np.linalg.eigh(matrices[top])[1][:, -1]
            peaks.append(Peak(frequency, half_width, power[top], vector))
    return peaks


def _group(peaks: Sequence[Peak]) -> list[Sequence[Peak]]:
    """Split at the widest gap until each run is close-knit and small enough to fit."""
    frequencies, widths = np.array([peak[:2] for peak in peaks]).T
    gaps = np.diff(frequencies) / (widths[1:] + widths[:-1])
    if len(peaks) <= _MAX_SHARED and np.all(gaps < _CLOSE):
        return [peaks]
    cut = int(gaps.argmax()) + 1
    return _group(peaks[:cut]) + _group(peaks[cut:])


def _extent(peak: Peak, half_widths: float) -> tuple[float, float]:
    reach = half_widths * peak.half_width
    return peak.frequency - reach, peak.frequency + reach


def _within(peak: Peak, low: float, high: float) -> bool:
    return low <= peak.frequency <= high


def _restrict(spectrum: Spectrum, low: float, high: float) -> Spectrum:
    inside = (spectrum.frequencies >= low) & (spectrum.frequencies <= high)
    return Spectrum._make(field[inside] for field in spectrum)


def _without(spectrum: Spectrum, peaks: Sequence[Peak]) -> Spectrum:
    """The spectrum with the peaks' shapes projected out."""
    if not peaks:
        return spectrum
    basis, _ = np.linalg.qr(np.column_stack([peak.vector for peak in peaks]))
    projection = np.eye(len(basis)) - basis @ basis.conj().T
    return spectrum._replace(matrices=projection @ spectrum.matrices @ projection)
