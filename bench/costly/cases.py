"""The problems, each as a NumPy function of standard normals that keeps the time spent in it."""

import time
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import semis_jax as sj
from bench.hard import cases as hard
from bench.public_data import DEFAULT_FOLDER, public_problem
from semis_jax.applications.problems import problem

PUBLIC = ("pima-1", "eprv-1")
NAMES = ("pima-1", "eggbox", "gauss-20", "loggamma-10", "paired-rosenbrock", "schools")
NAMES += ("labels-6", "eprv-1")
# Rubin's eight schools.
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
LANES = 64


class Timed:
    def __init__(self, model: sj.Model) -> None:
        self._compiled, self.seconds = jax.jit(jax.vmap(model.log_likelihood_at)), 0.0

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        start = time.perf_counter()
        padded = np.pad(rows, ((0, -len(rows) % LANES), (0, 0)))
        values = [self._compiled(block) for block in padded.reshape(-1, LANES, rows.shape[1])]
        values = np.concatenate(values)[: len(rows)]
        self.seconds += time.perf_counter() - start
        return values


class Problem(NamedTuple):
    function: Timed
    model: sj.Model
    log_evidence: float


def costly(name: str, folder: Path = DEFAULT_FOLDER) -> Problem:
    if name in ("paired-rosenbrock", "schools"):
        source, exact = _schools() if name == "schools" else _paired_rosenbrock()
    elif name in hard.NAMES:
        source, exact = hard.named(name)[2:4]
    else:
        source, exact = (public_problem(name, folder) if name in PUBLIC else problem(name))[1:3]
    function, prior = Timed(source), sj.Normal(shape=source.dimension)
    return Problem(function, sj.Model.from_numpy(function, prior, vectorized=True), exact)


def _paired_rosenbrock() -> tuple[sj.Model, float]:
    def log_likelihood(x):
        return -jnp.sum(10 * (x[::2] ** 2 - x[1::2]) ** 2 + (x[::2] - 1) ** 2)

    def pair(a):
        across = np.sqrt(np.pi / 10) * stats.norm.pdf(a**2, 0, np.sqrt(9 + 1 / 20))
        return stats.norm.pdf(a, 0, 3) * np.exp(-((a - 1) ** 2)) * across

    exact = 5 * np.log(integrate.quad(pair, -10, 10)[0])
    return sj.Model(log_likelihood, sj.Normal(0.0, 3.0, shape=10)), exact


def _schools() -> tuple[sj.Model, float]:
    def log_likelihood(params):
        means = params["mean"] + params["scale"] * params["offsets"]
        return jax.scipy.stats.norm.logpdf(EFFECTS, means, ERRORS).sum()

    def given(scale):
        joint = stats.multivariate_normal(cov=25 + np.diag(ERRORS**2 + scale**2))
        return joint.pdf(EFFECTS) * stats.halfcauchy.pdf(scale, scale=5)

    prior = {"mean": sj.Normal(0.0, 5.0), "scale": stats.halfcauchy(scale=5)}
    model = sj.Model(log_likelihood, prior | {"offsets": sj.Normal(shape=8)})
    return model, np.log(integrate.quad(given, 0, 500, epsabs=0, points=[5, 20])[0])
