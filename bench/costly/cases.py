"""The problems, each as a NumPy function of standard normals that keeps the time spent in it."""

import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import semis_jax as sj
from bench.problems import model_and_evidence
from bench.public_data import DEFAULT_FOLDER

NAMES = ("pima-1", "eggbox", "gauss-20", "loggamma-10", "paired-rosenbrock", "schools")
NAMES += ("labels-6", "eprv-1")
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
    model, exact = model_and_evidence(name, folder)
    function, prior = Timed(model), sj.Normal(shape=model.dimension)
    return Problem(function, sj.Model.from_numpy(function, prior, vectorized=True), exact)
