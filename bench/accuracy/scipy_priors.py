"""Measure the tables of every continuous scipy.stats distribution.

python -m bench.accuracy.scipy_priors

The error is |Φ⁻¹(F(T(u))) − u|, less what four roundings of the parameter would explain. F is
scipy's own tail function. Where that disagrees, as it does if it is only 1 − cdf, the judge is
adaptive quadrature of the density.
"""

import time
import warnings

import jax
import numpy as np
from scipy import integrate, special, stats

from bench.store import parser_of
from semis_jax.modelling.priors.product import as_prior

GOALS = {"float64": (8.0, 1e-6), "float32": (5.0, 1e-3)}  # deviations, and the error in u


@jax.jit
def _transform(prior, normals):
    return jax.vmap(prior.transform)(normals[:, None])


def _tail_by_quadrature(distribution, x: float, sign: float) -> float:
    """The mass beyond x, over intervals that double in width."""
    end = distribution.support()[int(sign > 0)]
    total, width = 0.0, min(abs(end - x), abs(x - distribution.median())) / 64
    width = max(width, 64 * np.spacing(abs(x)))
    for _ in range(400):
        stop = x + sign * width if width < abs(end - x) else end
        piece = abs(integrate.quad(distribution.pdf, x, stop, epsabs=0, epsrel=1e-9)[0])
        total, x, width = total + piece, stop, 2 * width
        if stop == end or not piece > 1e-10 * total:
            break
    return total


def worst_error(distribution, prior, count: int = 400) -> float:
    """The largest error in u over the range that the current precision promises."""
    dtype = jax.numpy.result_type(float)
    reach, goal = GOALS[dtype.name]
    jitter = np.random.default_rng(0).uniform(-reach, reach, count - 2)
    normals = np.sort(np.append(jitter, [-reach, reach])).astype(dtype)
    values = np.asarray(_transform(prior, normals))
    if not (np.isfinite(values).all() and np.all(np.diff(values) >= 0)):
        return np.inf
    slack = 4 * np.maximum(np.spacing(np.abs(values)), np.finfo(dtype).tiny).astype(float)
    normals, values = normals.astype(float), values.astype(float)
    sign = np.where(normals < 0, -1.0, 1.0)
    outer, inner = (np.clip(values + s * sign * slack, *distribution.support()) for s in (1, -1))

    def error(depth, outer_mass, inner_mass):
        deepest, shallowest = -special.ndtri(outer_mass), -special.ndtri(inner_mass)
        return np.nan_to_num(np.maximum(depth - deepest, shallowest - depth).clip(0), nan=np.inf)

    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        masses = (
            np.where(sign < 0, distribution.cdf(x), distribution.sf(x)) for x in (outer, inner)
        )
        errors = error(np.abs(normals), *masses)
        doubted = np.flatnonzero(errors > goal / 2)
        judged = doubted[np.linspace(0, len(doubted) - 1, min(len(doubted), 6)).astype(int)]
        second = [
            error(
                abs(normals[i]),
                *(_tail_by_quadrature(distribution, x[i], sign[i]) for x in (outer, inner)),
            )
            for i in judged
        ]
    return float(
        max([np.delete(errors, doubted).max(initial=0), *np.minimum(second, errors[judged])])
    )


def main() -> None:
    from scipy.stats._distr_params import distcont  # scipy's own example of each distribution

    parser = parser_of(__doc__)
    parser.add_argument("names", nargs="*", help="only these distributions")
    parser.add_argument("--skip", nargs="*", default=[], help="leave these out")
    options = parser.parse_args()
    met = total = 0
    for name, shapes in distcont:
        if name in options.skip or (options.names and name not in options.names):
            continue
        distribution = getattr(stats, name)(*shapes)
        total += 1
        start = time.process_time()
        try:
            prior = as_prior(name, distribution)
        except ValueError as error:
            print(error, flush=True)
            continue
        seconds = time.process_time() - start
        judge = stats.vonmises_line(*shapes) if name == "vonmises" else distribution
        errors = {}
        for precision in GOALS:
            with jax.enable_x64(precision == "float64"):
                errors[precision] = worst_error(judge, prior)
        passed = all(errors[precision] <= goal for precision, (_, goal) in GOALS.items())
        met += passed
        figures = "  ".join(f"{precision} {error:.1e}" for precision, error in errors.items())
        print(f"{name:20} {figures}  {seconds:5.2f} s  {'' if passed else 'MISS'}", flush=True)
    print(f"{met} of {total} meet both goals")


if __name__ == "__main__":
    main()
