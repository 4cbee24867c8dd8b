"""Bridge from 4 × 1,000 of NumPyro's NUTS draws, and write the table of docs/from-draws.md.

python -m bench.draws                      # everything; run it again to go on
python -m bench.draws --problems schools

Each repeat has chains of its own. Runs are in float64. Delete the output folder after a change.
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import gamma, norm
from numpyro.infer import MCMC, NUTS

import semis_jax as sj
from bench.pages import fill_page, table, thousands
from bench.problems import model_and_evidence, schools_log_joint
from bench.public_data import DEFAULT_FOLDER, public_problem
from bench.store import OUTPUT, ROOT, parser_of, store_run, stored_runs

NAMES = ("radiata-1", "pima-1", "schools", "sonar")
FIRST_KEY, CHAINS, LENGTH, WARM_UP = 1000, 4, 1000, 500


class Problem(NamedTuple):
    log_joint: Callable
    start: dict  # on the real line, where a positive parameter is its logarithm
    positive: tuple[str, ...]
    log_evidence: float


def problem(name: str, folder: Path) -> Problem:
    if name == "schools":
        start = {"mean": 0.0, "scale": 1.0, "offsets": np.zeros(8)}
        return Problem(schools_log_joint, start, ("scale",), model_and_evidence(name)[1])
    _, model, exact, *_ = public_problem(name, folder)
    if name.startswith("radiata"):
        start = {"intercept": 3000.0, "slope": 185.0, "precision": -11.5}
        return Problem(lambda p: _radiata(p, *model.args), start, ("precision",), exact)
    scale = float(model.parameters(np.ones(model.dimension))[0])

    def log_joint(p):
        return model.log_likelihood_at(p["w"] / scale) + norm.logpdf(p["w"], 0, scale).sum()

    return Problem(log_joint, {"w": np.zeros(model.dimension)}, (), exact)


def _radiata(p, covariate, strength):
    noise = p["precision"] ** -0.5
    return (
        gamma.logpdf(p["precision"], 3, scale=1 / 180000)
        + norm.logpdf(p["intercept"], 3000, noise / 0.06**0.5)
        + norm.logpdf(p["slope"], 185, noise / 6**0.5)
        + norm.logpdf(strength, p["intercept"] + p["slope"] * covariate, noise).sum()
    )


def sampler(given: Problem) -> Callable[[int], dict]:
    def constrained(free):
        return free | {name: jnp.exp(free[name]) for name in given.positive}

    def potential(free):
        return -given.log_joint(constrained(free)) - sum(free[name] for name in given.positive)

    @jax.jit
    def chain(key):
        mcmc = MCMC(
            NUTS(potential_fn=potential), num_warmup=WARM_UP, num_samples=LENGTH, progress_bar=False
        )
        mcmc.run(key, init_params=jax.tree.map(jnp.asarray, given.start))
        return constrained(mcmc.get_samples())

    def draws(seed: int) -> dict:
        chains = map(chain, jax.random.split(jax.random.key(seed), CHAINS))
        return jax.tree.map(lambda *leaves: np.stack(leaves), *chains)

    return draws


def measure(name: str, options: argparse.Namespace) -> None:
    path, given = options.output / f"{name}.jsonl", problem(name, options.data)
    draws, bounds = sampler(given), dict.fromkeys(given.positive, (0, None))
    for seed in range(FIRST_KEY + len(stored_runs(path)), FIRST_KEY + options.repeats):
        result = sj.bridge_sampling(seed, given.log_joint, draws(seed), bounds=bounds)
        run = {
            "miss": result.log_evidence - given.log_evidence,
            "error": result.log_evidence_error,
            "calls": result.num_calls,
            "reliable": result.reliable,
            "warnings": result.warnings,
        }
        store_run(path, run)
        print(name, run, flush=True)


def rows(output: Path) -> Iterator[list]:
    for name in NAMES:
        if runs := stored_runs(output / f"{name}.jsonl"):
            fields = "miss", "error", "calls", "reliable"
            miss, error, calls, reliable = np.array([[run[f] for run in runs] for f in fields])
            figures = miss.mean(), np.abs(miss).max(), miss.std(), error.mean()
            covered = f"{np.mean(np.abs(miss) <= 1.96 * error):.0%}"
            costs = thousands(calls.mean()), int(np.sum(1 - reliable))
            yield [name, len(runs), *(f"{each:.4f}" for each in figures), covered, *costs]


def main() -> None:
    parser = parser_of(__doc__)
    parser.add_argument("--problems", nargs="*", choices=NAMES, default=NAMES)
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--data", type=Path, default=DEFAULT_FOLDER)
    parser.add_argument("--output", type=Path, default=OUTPUT / "draws")
    parser.add_argument("--page", type=Path, default=ROOT / "docs" / "from-draws.md")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.problems:
        measure(name, options)
    header = "problem|repeats|mean miss|worst miss|spread|stated error|covered|calls|unreliable"
    fill_page(options.page, {"draws": table(header.split("|"), rows(options.output))})
