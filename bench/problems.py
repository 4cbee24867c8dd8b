"""Any benchmark's problem by its name, and two small ones that several of them share."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import cauchy, norm
from scipy import integrate, stats

import semis_jax as sj
from bench.hard import cases as hard
from bench.public_data import DEFAULT_FOLDER, public_problem
from bench.public_data import NAMES as PUBLIC
from semis_jax.applications.problems import problem

# Rubin's eight schools.
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def model_and_evidence(name: str, folder: Path = DEFAULT_FOLDER) -> tuple[sj.Model, float]:
    if name in ("paired-rosenbrock", "schools"):
        return _schools() if name == "schools" else _paired_rosenbrock()
    if name in hard.NAMES:
        return hard.named(name)[2:4]
    return (public_problem(name, folder) if name in PUBLIC else problem(name))[1:3]


def _paired_rosenbrock() -> tuple[sj.Model, float]:
    def log_likelihood(x):
        return -jnp.sum(10 * (x[::2] ** 2 - x[1::2]) ** 2 + (x[::2] - 1) ** 2)

    def pair(a):
        across = np.sqrt(np.pi / 10) * stats.norm.pdf(a**2, 0, np.sqrt(9 + 1 / 20))
        return stats.norm.pdf(a, 0, 3) * np.exp(-((a - 1) ** 2)) * across

    exact = 5 * np.log(integrate.quad(pair, -10, 10)[0])
    return sj.Model(log_likelihood, sj.Normal(0.0, 3.0, shape=10)), exact


def _schools_log_likelihood(params):
    return norm.logpdf(EFFECTS, params["mean"] + params["scale"] * params["offsets"], ERRORS).sum()


def schools_log_joint(params):
    prior = norm.logpdf(params["mean"], 0, 5) + jnp.log(2) + cauchy.logpdf(params["scale"], 0, 5)
    return prior + norm.logpdf(params["offsets"]).sum() + _schools_log_likelihood(params)


def _schools() -> tuple[sj.Model, float]:
    def given(scale):
        joint = stats.multivariate_normal(cov=25 + np.diag(ERRORS**2 + scale**2))
        return joint.pdf(EFFECTS) * stats.halfcauchy.pdf(scale, scale=5)

    prior = {"mean": sj.Normal(0.0, 5.0), "scale": stats.halfcauchy(scale=5)}
    model = sj.Model(_schools_log_likelihood, prior | {"offsets": sj.Normal(shape=8)})
    return model, np.log(integrate.quad(given, 0, 500, epsabs=0, points=[5, 20])[0])
