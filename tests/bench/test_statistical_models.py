"""The exact evidences of the statistical models, against plain sampling of their priors."""

import jax
import numpy as np
import pytest
from scipy.special import logsumexp

from bench.statistical import models
from bench.statistical.generator import KINDS, generated

DESIGN, Y = np.array([[1.0, 0.2], [0.5, -1.0], [1.0, 1.0]]), np.array([0.7, -0.4, 1.9])
CASES = {
    "regression": lambda: models.regression(DESIGN, Y),
    "random effects": lambda: models.random_effects(DESIGN, Y),
    "robust": lambda: models.robust(DESIGN, 3.0, 0.8),
    "mixture": lambda: models.mixture(Y, np.array([0.0, 0.5, 2.0]), 1.5, 0.7),
    "selection": lambda: models.selection(DESIGN, Y, 0.6, 0.3),
    "change points": lambda: models.change_points(Y, 3, 0.8),
    "potts": lambda: models.potts(3, 0.3, np.array([0.1, 0.0, -0.3])),
}


@pytest.mark.parametrize("name", CASES)
def test_the_exact_evidence_is_the_mean_likelihood(name):
    case, count = CASES[name](), 1_000_000
    model = case.model(has_gradient=True)
    normals = np.random.default_rng(0).normal(size=(count, model.dimension))
    rows = jax.tree.map(np.asarray, jax.jit(jax.vmap(model.parameters))(normals))
    logs = case.log_likelihood(np, rows)
    error = np.exp(logs - case.log_evidence).std() / count**0.5
    assert error < 0.02 and abs(logsumexp(logs, b=1 / count) - case.log_evidence) < 4 * error


@pytest.mark.slow
def test_the_kinds_take_turns_and_a_seed_gives_one_problem():
    problems = [generated(seed) for seed in range(len(KINDS))]
    assert [problem.kind for problem in problems] == list(KINDS)
    assert generated(4).log_evidence == problems[4].log_evidence != generated(11).log_evidence


def test_so_it_is_where_the_noise_is_pressed_against_its_bound():
    """With no covariate to speak of, the evidence is an incomplete gamma function."""
    y = np.full(1000, 500.0)
    squares, shape = y @ y / 2, len(y) / 2
    least = squares / models.SCALES[1] ** 2
    # Far in the tail, that function is its integrand over the slope of its log.
    log_tail = shape * np.log(least) - least - np.log(least - shape + 1)
    exact = log_tail - shape * np.log(2 * np.pi * squares) - np.log(2 * np.log(1e4))
    found = models.regression(np.full((len(y), 1), 1e-9), y).log_evidence
    assert found == pytest.approx(exact, abs=1e-3)
