"""Reference problems whose evidence is known exactly.

The eggbox, the shells and the loggamma mixture are Examples A to C of Li, He and Liao.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy import integrate, special, stats

from semis_jax import Model, Normal, Uniform

__all__ = ["EXAMPLES", "Problem", "loggamma_cdf", "loggamma_density", "problem"]

#: One name of each family, for `problem`.
EXAMPLES = ("eggbox", "shells-30", "loggamma-20", "gauss-50", "funnel-10", "banana-10")

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_SHELL_CENTRE, _SHELL_RADIUS, _SHELL_WIDTH, _SHELL_BOX = 3.5, 2.0, 0.1, 6.0
_LOGGAMMA_MODE, _LOGGAMMA_BOX = 10.0, 30.0
_FUNNEL_SCALE, _FUNNEL_BOX = 1.5, 40.0
_BANANA_LENGTH, _BANANA_WIDTH, _BANANA_BOX = 0.5, 0.1, 12.0


class Problem(NamedTuple):
    """A model and its exact ln Z.

    Attributes:
        name: As `problem` takes it.
        model: For `run`.
        log_evidence: In closed form, or by quadrature.

    Examples:
        >>> problems.problem("gauss-3").model.dimension
        3
    """

    name: str
    model: Model
    log_evidence: float


def problem(name: str) -> Problem:
    """A problem whose evidence is known.

    Args:
        name: "eggbox", or "shells-D", "loggamma-D", "gauss-D", "funnel-D" or "banana-D" in D
            dimensions.

    Returns:
        The model and its exact ln Z.

    Raises:
        ValueError: There is no such problem.

    Examples:
        >>> round(problems.problem("eggbox").log_evidence, 2)
        235.86
    """
    if name == "eggbox":
        return Problem(name, *_eggbox())
    family, _, size = name.partition("-")
    if family not in _FAMILIES or not size.isdecimal():
        raise ValueError(
            f"There is no problem {name!r}. Choose from {', '.join(EXAMPLES)}; "
            "the number is the dimension, and may be changed."
        )
    dimension = int(size)
    least = 1 if family == "gauss" else 2
    if dimension < least or (family == "banana" and dimension % 2):
        kind = "an even" if family == "banana" else "a"
        raise ValueError(f"{family} needs {kind} dimension of at least {least}, not {dimension}.")
    return Problem(name, *_FAMILIES[family](dimension))


def _log_normal(residual: Array, scale: float) -> Array:
    return -0.5 * (residual / scale) ** 2 - (math.log(scale) + _LOG_ROOT_TWO_PI)


def _integral(function: Callable[[float], float], low: float, high: float, peak: float) -> float:
    return integrate.quad(function, low, high, points=[peak], epsabs=0, epsrel=1e-11, limit=200)[0]


def eggbox_log_likelihood(x: Array) -> Array:
    return (2 + jnp.cos(x[0] / 2) * jnp.cos(x[1] / 2)) ** 5


def _eggbox() -> tuple[Model, float]:
    # The box ends on lines of symmetry, so the midpoint rule converges geometrically.
    count = 1000
    wave = np.cos((np.arange(count) + 0.5) * 5 * math.pi / count)
    exact = special.logsumexp((2 + np.outer(wave, wave)) ** 5) - 2 * math.log(count)
    return Model(eggbox_log_likelihood, Uniform(0.0, 10 * math.pi, shape=2)), float(exact)


def shells_log_likelihood(x: Array) -> Array:
    rest = jnp.sum(x[1:] ** 2)
    left, right = (
        _log_normal(jnp.sqrt((x[0] - centre) ** 2 + rest) - _SHELL_RADIUS, _SHELL_WIDTH)
        for centre in (-_SHELL_CENTRE, _SHELL_CENTRE)
    )
    return jnp.logaddexp(left, right)


def _shells(dimension: int) -> tuple[Model, float]:
    # The radial integral, with each sphere's share inside the face of the box that is near it.
    radius = np.linspace(1e-9, _SHELL_BOX, 6001)
    cosine = np.minimum((_SHELL_BOX - _SHELL_CENTRE) / radius, 1.0)
    inside = special.betainc((dimension - 1) / 2, (dimension - 1) / 2, (1 + cosine) / 2)
    log_radial = (dimension - 1) * np.log(radius)
    log_radial += stats.norm.logpdf(radius, _SHELL_RADIUS, _SHELL_WIDTH)
    log_sphere = math.log(2) + dimension / 2 * math.log(math.pi) - math.lgamma(dimension / 2)
    log_shell = log_sphere + special.logsumexp(log_radial, b=inside * (radius[1] - radius[0]))
    exact = math.log(2) + log_shell - dimension * math.log(2 * _SHELL_BOX)
    model = Model(shells_log_likelihood, Uniform(-_SHELL_BOX, _SHELL_BOX, shape=dimension))
    return model, float(exact)


def _first_normal(dimension: int) -> int:
    """From this index on the factors are normal; from 2 up to it they are log-gamma."""
    return (dimension + 2) // 2


def loggamma_log_likelihood(x: Array) -> Array:
    def log_gamma(residual: Array) -> Array:
        return residual - jnp.exp(residual)

    split, mode = _first_normal(x.shape[0]), _LOGGAMMA_MODE
    return (
        jnp.logaddexp(log_gamma(x[0] + mode), log_gamma(x[0] - mode))
        + jnp.logaddexp(_log_normal(x[1] + mode, 1.0), _log_normal(x[1] - mode, 1.0))
        - 2 * math.log(2)
        + log_gamma(x[2:split] - mode).sum()
        + _log_normal(x[split:] - mode, 1.0).sum()
    )


def _loggamma(dimension: int) -> tuple[Model, float]:
    # Every factor is a density, with under 1e-8 of its mass outside the box.
    prior = Uniform(-_LOGGAMMA_BOX, _LOGGAMMA_BOX, shape=dimension)
    return Model(loggamma_log_likelihood, prior), -dimension * math.log(2 * _LOGGAMMA_BOX)


def _loggamma_marginal(method: str, dimension: int, index: int, x: ArrayLike) -> np.ndarray:
    if not 0 <= index < dimension:
        raise ValueError(f"index must be from 0 to {dimension - 1}, not {index}.")
    is_normal = index == 1 or index >= _first_normal(dimension)
    function = getattr(stats.norm() if is_normal else stats.loggamma(1.0), method)
    modes = (-_LOGGAMMA_MODE, _LOGGAMMA_MODE) if index < 2 else (_LOGGAMMA_MODE,)
    return np.mean([function(np.asarray(x, float) - mode) for mode in modes], axis=0)


def loggamma_cdf(dimension: int, index: int, x: ArrayLike) -> np.ndarray:
    """The exact posterior distribution function of one coordinate of loggamma.

    Args:
        dimension: Of the loggamma problem.
        index: The coordinate, counted from 0.
        x: Its values.

    Returns:
        The probability below each value.

    Examples:
        >>> print(problems.loggamma_cdf(10, 1, 0.0).round(3))
        0.5
    """
    return _loggamma_marginal("cdf", dimension, index, x)


def loggamma_density(dimension: int, index: int, x: ArrayLike) -> np.ndarray:
    """The exact posterior density of one coordinate of loggamma.

    Args:
        dimension: Of the loggamma problem.
        index: The coordinate, counted from 0.
        x: Its values.

    Returns:
        The density at each value.

    Examples:
        >>> print(problems.loggamma_density(10, 1, 10.0).round(3))
        0.199
    """
    return _loggamma_marginal("pdf", dimension, index, x)


def gauss_log_likelihood(x: Array, mean: Array, whitening: Array, log_peak: Array) -> Array:
    return log_peak - 0.5 * jnp.sum(jnp.matmul(x - mean, whitening, precision="highest") ** 2)


def _gauss(dimension: int) -> tuple[Model, float]:
    generator = np.random.RandomState(dimension)  # the one stream that NumPy never changes
    mean = generator.standard_normal(dimension)
    axes, triangle = np.linalg.qr(generator.standard_normal((dimension, dimension)))
    axes *= np.sign(np.diag(triangle))
    widths = np.geomspace(0.01, 0.3, dimension)
    log_peak = -np.log(widths).sum() - dimension * _LOG_ROOT_TWO_PI
    exact = stats.norm.logpdf(mean @ axes, scale=np.hypot(1.0, widths)).sum()
    args = (mean, axes / widths, log_peak)
    return Model(gauss_log_likelihood, Normal(0.0, 1.0, shape=dimension), args), float(exact)


def funnel_log_likelihood(x: Array) -> Array:
    spread = -0.5 * jnp.sum(x[1:] ** 2) * jnp.exp(-x[0])
    count = x.shape[0] - 1
    return _log_normal(x[0], _FUNNEL_SCALE) + spread - count * (0.5 * x[0] + _LOG_ROOT_TWO_PI)


def _funnel(dimension: int) -> tuple[Model, float]:
    def inside(neck: float) -> float:
        share = math.erf(_FUNNEL_BOX * math.exp(-neck / 2) / math.sqrt(2))
        return stats.norm.pdf(neck, scale=_FUNNEL_SCALE) * share ** (dimension - 1)

    mass = _integral(inside, -_FUNNEL_BOX, _FUNNEL_BOX, peak=0.0)
    model = Model(funnel_log_likelihood, Uniform(-_FUNNEL_BOX, _FUNNEL_BOX, shape=dimension))
    return model, math.log(mass) - dimension * math.log(2 * _FUNNEL_BOX)


def banana_log_likelihood(x: Array) -> Array:
    along, across = x.reshape(-1, 2).T
    return jnp.sum(
        _log_normal(along - 1, _BANANA_LENGTH) + _log_normal(across - along**2, _BANANA_WIDTH)
    )


def _banana(dimension: int) -> tuple[Model, float]:
    def inside(along: float) -> float:
        share = special.ndtr((_BANANA_BOX - along**2) / _BANANA_WIDTH)
        return stats.norm.pdf(along, 1.0, _BANANA_LENGTH) * share

    mass = _integral(inside, -_BANANA_BOX, _BANANA_BOX, peak=1.0)
    model = Model(banana_log_likelihood, Uniform(-_BANANA_BOX, _BANANA_BOX, shape=dimension))
    return model, dimension / 2 * math.log(mass) - dimension * math.log(2 * _BANANA_BOX)


_FAMILIES = {
    "shells": _shells,
    "loggamma": _loggamma,
    "gauss": _gauss,
    "funnel": _funnel,
    "banana": _banana,
}
