"""The Bayesian FFT fit of the modes in one band (Au, 2011).

The scaled FFT lines are independent complex normals with covariance Φ H Φᵀ + Se·I, where
H = diag(h) S diag(h)*. Only matrices as large as the number of modes are factorised. This is
NumPy in float64, since every band has its own size and would need its own compilation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from semis_jax.applications.structural.identification.peaks import Peak
from semis_jax.applications.structural.modes import Modes, signs_of_largest

_DAMPING_LIMITS = (1e-5, 0.5)
_MIN_NOISE = 1e-10  # as a share of the band's mean power
# Fitting a mode to noise gains about half a nat a channel, and a few more by its choice of place.
_MIN_GAIN = 12.0


class Unknowns(NamedTuple):
    frequencies: np.ndarray
    log_damping: np.ndarray
    # The Cholesky factor of S: real parts in the lower triangle, imaginary parts in the upper.
    force: np.ndarray
    log_noise: np.ndarray
    shapes: np.ndarray  # a row a mode, of any norm


def flatten(unknowns: Unknowns) -> np.ndarray:
    return np.concatenate([np.ravel(field) for field in unknowns])


def unflatten(vector: np.ndarray, count: int) -> Unknowns:
    noise = 2 * count + count**2
    return Unknowns(
        vector[:count],
        vector[count : 2 * count],
        vector[2 * count : noise].reshape(count, count),
        vector[noise : noise + 1],
        vector[noise + 1 :].reshape(count, -1),
    )


def negative_log_likelihood(
    unknowns: Unknowns, frequencies: np.ndarray, lines: np.ndarray
) -> tuple[float, Unknowns]:
    """Σ ln det E + F* E⁻¹ F over the band's lines, and its gradient."""
    count, channels = unknowns.shapes.shape
    norms = np.linalg.norm(unknowns.shapes, axis=1, keepdims=True)
    shapes, noise = unknowns.shapes / norms, np.exp(unknowns.log_noise[0])
    damping, ratios = np.exp(unknowns.log_damping), unknowns.frequencies / frequencies[:, None]
    response = 1 / (1 - ratios**2 - 2j * damping * ratios)
    factor = np.tril(unknowns.force) + 1j * np.triu(unknowns.force, 1).T

    # With H = root root*, the lines are Φ root z + noise, for standard normal sources z.
    root = response[:, :, None] * factor
    overlap = np.einsum("ij,kjl->kil", shapes @ shapes.T, root)
    inner = noise * np.eye(count) + np.einsum("kji,kjl->kil", root.conj(), overlap)
    inverse, log_determinant = _invert(inner)
    gain = np.einsum("kij,kjl->kil", root, inverse)
    sources = np.einsum("kji,kj->ki", gain.conj(), lines @ shapes.T)
    modal = np.einsum("kij,kj->ki", root, sources)
    residual = lines - modal @ shapes
    residual_power = np.vdot(residual, residual).real / noise
    spare = len(lines) * (channels - count)
    value = spare * np.log(noise) + log_determinant + residual_power
    value += np.vdot(sources, sources).real

    by_root = np.einsum("kij,kjl->kil", overlap, inverse)
    by_root -= (residual @ shapes.T / noise)[:, :, None] * sources.conj()[:, None, :]
    by_factor = 2 * np.einsum("ki,kij->ij", response.conj(), by_root)
    by_pole = 2 * np.einsum("kij,kij->ki", by_root.conj(), root) * response
    by_shapes = 2 * np.einsum("kij,klj->il", gain, root.conj()).real @ shapes
    by_shapes -= 2 * (modal.conj().T @ residual).real / noise
    by_shapes -= shapes * np.sum(by_shapes * shapes, axis=1, keepdims=True)
    gradient = Unknowns(
        (by_pole * 2 * ratios * (ratios + 1j * damping)).real.sum(axis=0) / unknowns.frequencies,
        (by_pole * 2j * damping * ratios).real.sum(axis=0),
        np.tril(by_factor.real) + np.triu(by_factor.imag.T, 1),
        np.array([spare + noise * np.einsum("kii->", inverse).real - residual_power]),
        by_shapes / norms,
    )
    return float(value), gradient


def fit_band(frequencies: np.ndarray, lines: np.ndarray, peaks: Sequence[Peak]) -> Modes | None:
    """The most probable modes and their covariance, or None if the band doesn't determine them."""
    lines = lines / np.sqrt(np.mean(np.abs(lines) ** 2))
    count = len(peaks)
    unknowns = _starting_point(frequencies, lines, peaks)
    needed = _MIN_GAIN + lines.shape[1]
    lower, upper = _limits(unknowns, frequencies)

    def objective(scaled: np.ndarray, scales: np.ndarray) -> tuple[float, np.ndarray]:
        point = unflatten(scaled * scales, count)
        value, gradient = negative_log_likelihood(point, frequencies, lines)
        return value, flatten(gradient) * scales

    try:
        # The second pass has the better scales, since they come from a fitted point.
        for iterations in (25, 1000):
            scales = _rough_deviations(unknowns, frequencies)
            found = scipy.optimize.minimize(
                objective,
                flatten(unknowns) / scales,
                args=(scales,),
                jac=True,
                method="L-BFGS-B",
                bounds=scipy.optimize.Bounds(lower / scales, upper / scales),
                options={"maxiter": iterations, "maxcor": 30, "ftol": 1e-13, "gtol": 1e-3},
            )
            unknowns = unflatten(found.x * scales, count)
            norms = np.linalg.norm(unknowns.shapes, axis=1) * signs_of_largest(unknowns.shapes)
            unknowns = unknowns._replace(shapes=unknowns.shapes / norms[:, None])
            # A shape's sign goes with that of its modal force.
            unknowns = unknowns._replace(force=unknowns.force * np.sign(np.outer(norms, norms)))

        if any(_gain(unknowns, mode, frequencies, lines) < needed for mode in range(count)):
            return None
        centre = flatten(unknowns) / scales
        tangent = _tangent(unknowns)
        steps = 1e-3 * tangent.T
        ahead, behind = (
            np.array([objective(centre + sign * step, scales)[1] for step in steps])
            for sign in (1, -1)
        )
        hessian = (ahead - behind) @ tangent / 2e-3
        # Damping or noise that tends to zero leaves its logarithm flat; the limits end that.
        hessian = (hessian + hessian.T) / 2 + 1e-6 * np.eye(len(hessian))
        root = scipy.linalg.solve_triangular(np.linalg.cholesky(hessian), tangent.T, lower=True)
    except np.linalg.LinAlgError:
        return None
    return _as_modes(unknowns, (root * scales).T @ (root * scales))


def _gain(unknowns: Unknowns, mode: int, frequencies: np.ndarray, lines: np.ndarray) -> float:
    """How much the log likelihood falls if one mode's power is put down to noise."""
    force = unknowns.force.copy()
    force[mode, : mode + 1] = force[:mode, mode] = 0
    without = unknowns._replace(force=force)
    slope = negative_log_likelihood(without, frequencies, lines)[1].log_noise
    without = without._replace(log_noise=without.log_noise + np.log1p(-slope / lines.size))
    worse, best = (negative_log_likelihood(x, frequencies, lines)[0] for x in (without, unknowns))
    return worse - best


def _invert(matrices: np.ndarray) -> tuple[np.ndarray, float]:
    """Inverses and summed log determinants of positive definite matrices, by Gauss-Jordan.

    It is vectorised over the lines, which is several times faster than a LAPACK call for each.
    """
    inverse, log_determinant = matrices.copy(), 0.0
    for index in range(matrices.shape[1]):
        pivot = inverse[:, index, index].real.copy()
        if not np.all(pivot > 0):
            raise np.linalg.LinAlgError("not positive definite")
        log_determinant += np.log(pivot).sum()
        column = inverse[:, :, index].copy()
        inverse[:, :, index] = 0
        inverse[:, index, index] = 1
        row = inverse[:, index] / pivot[:, None]
        inverse -= column[:, :, None] * row[:, None, :]
        inverse[:, index] = row
    return inverse, log_determinant


def _starting_point(frequencies: np.ndarray, lines: np.ndarray, peaks: Sequence[Peak]) -> Unknowns:
    natural, widths = np.array([peak[:2] for peak in peaks]).T
    damping = np.clip(widths / natural, 1e-3, 0.1)
    ratios = natural / frequencies[:, None]
    gains = 1 / ((1 - ratios**2) ** 2 + (2 * damping * ratios) ** 2)
    # The real direction nearest to each complex singular vector.
    shapes = np.array(
        [np.linalg.eigh(np.outer(peak.vector, peak.vector.conj()).real)[1][:, -1] for peak in peaks]
    )
    force = np.sum(np.abs(lines @ shapes.T) ** 2, axis=0) / gains.sum(axis=0)
    powers = np.linalg.eigvalsh((lines.T @ lines.conj()).real / len(lines))
    noise = powers[: -len(peaks)].mean() if len(powers) > len(peaks) else 0.01 * powers[0]
    log_noise = np.log([max(noise, 10 * _MIN_NOISE)])
    return Unknowns(natural, np.log(damping), np.diag(np.sqrt(force)), log_noise, shapes)


def _limits(unknowns: Unknowns, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count, size = len(unknowns.frequencies), len(flatten(unknowns))
    limits = np.full(size, -np.inf), np.full(size, np.inf)
    for side, vector in enumerate(limits):
        fields = unflatten(vector, count)
        fields.frequencies[:] = frequencies[-side]
        fields.log_damping[:] = np.log(_DAMPING_LIMITS[side])
        fields.log_noise[:] = np.log((_MIN_NOISE, 10.0)[side])
    return limits


def _rough_deviations(unknowns: Unknowns, frequencies: np.ndarray) -> np.ndarray:
    """The order of each unknown's posterior deviation, which conditions the search."""
    spacing = frequencies[1] - frequencies[0]
    damping = np.exp(unknowns.log_damping)
    peak_lines = np.maximum(damping * unknowns.frequencies / spacing, 1.0)
    factor = np.tril(unknowns.force) + np.triu(unknowns.force, 1).T * 1j
    force = np.linalg.norm(factor, axis=1) + 1e-8
    height = force / (2 * peak_lines * spacing / unknowns.frequencies)
    by_shape = np.minimum(np.exp(unknowns.log_noise / 2) / (height * np.sqrt(6 * peak_lines)), 0.1)
    rows = np.maximum.outer(np.arange(len(force)), np.arange(len(force)))
    return flatten(
        Unknowns(
            0.4 * spacing * np.sqrt(peak_lines),
            0.5 / np.sqrt(peak_lines),
            0.6 * force[rows] / np.sqrt(len(frequencies)),
            np.array([1 / np.sqrt(len(frequencies) * unknowns.shapes.shape[1])]),
            by_shape[:, None] * np.ones_like(unknowns.shapes),
        )
    )


def _tangent(unknowns: Unknowns) -> np.ndarray:
    """Orthonormal columns that span the directions which keep each shape's norm."""
    others = np.eye(len(flatten(unknowns)) - unknowns.shapes.size)
    turns = (scipy.linalg.null_space(shape[None]) for shape in unknowns.shapes)
    return scipy.linalg.block_diag(others, *turns)


def _as_modes(unknowns: Unknowns, covariance: np.ndarray) -> Modes:
    places = unflatten(np.arange(len(covariance)), len(unknowns.frequencies))
    kept = np.column_stack([places.frequencies, places.shapes]).ravel()
    damping = np.exp(unknowns.log_damping)
    modes = Modes(
        unknowns.frequencies,
        unknowns.shapes,
        covariance[np.ix_(kept, kept)],
        damping=damping,
        damping_deviations=damping * np.sqrt(np.diag(covariance)[places.log_damping]),
    )
    return modes.select(np.argsort(modes.frequencies))
