"""Whether posterior draws determine a parameter, and if not, why."""

import numpy as np
import scipy.ndimage
import scipy.signal

# The data must at least halve the prior's standard deviation.
_MIN_SHRINKAGE = 0.5
# The posterior presses on the prior if this much of it lies in the prior's outer hundredth.
_EDGE_SHARE = 0.1
# A second mode holds this much of the draws, beyond a valley of at most half its height.
_MODE_SHARE = 0.03


def doubt_about(posterior: np.ndarray, prior: np.ndarray) -> str:
    """Why these draws of one multiplier don't determine it, or "" if they do."""
    if has_several_modes(posterior):
        return "the posterior has several modes"
    if posterior.std() > _MIN_SHRINKAGE * prior.std():
        return "the data add little to the prior"
    low, middle, high = np.quantile(prior, [0.01, 0.5, 0.99])
    # No stiffness at all is a limit of nature's, and not of the prior's.
    below = np.mean(posterior < low) if low > 0.05 * middle else 0.0
    if max(below, np.mean(posterior > high)) > _EDGE_SHARE:
        return "the posterior lies at the edge of the prior"
    return ""


def has_several_modes(draws: np.ndarray) -> bool:
    """Whether a kernel density estimate has a deep valley with enough draws on each side."""
    counts, _ = np.histogram(draws, 256, tuple(np.quantile(draws, [0.002, 0.998])))
    # A fifth of a standard deviation, or so: broad enough that repeated draws make no bumps.
    width = 256 * 0.2 * draws.std() / max(np.ptp(np.quantile(draws, [0.002, 0.998])), 1e-300)
    density = scipy.ndimage.gaussian_filter1d(counts.astype(float), np.clip(width, 1, 256))
    valleys, _ = scipy.signal.find_peaks(-density, plateau_size=1)
    for valley in valleys:
        lower_peak = min(density[:valley].max(), density[valley:].max())
        smaller_side = min(counts[:valley].sum(), counts[valley:].sum()) / len(draws)
        if density[valley] < lower_peak / 2 and smaller_side > _MODE_SHARE:
            return True
    return False
