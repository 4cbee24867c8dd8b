"""Measure the default method against known answers, and write docs/accuracy.md.

python -m bench.accuracy                       # everything; stop it and run it again to go on
python -m bench.accuracy --studies float32     # one study
python -m bench.accuracy --studies             # no runs: only the page, from what is stored

Runs are stored a line each. Delete the output folder after a change to the method.
"""

from pathlib import Path

import jax
import numpy as np

import semis_jax as sj
from bench.accuracy.cases import STUDIES, Case, cases
from bench.accuracy.page import write_page
from bench.public_data import DEFAULT_FOLDER, NAMES, public_problem
from bench.store import OUTPUT, ROOT, parser_of, store_run, stored_runs
from semis_jax.applications.problems import loggamma_cdf, problem
from semis_jax.modelling.names import flatten_scalars

# The method was tuned on keys of another form, so none of these had been seen.
FIRST_SEED = 1000


def measure(case: Case, data: Path, output: Path) -> None:
    done = len(stored_runs(case.path(output)))
    if done >= case.runs:
        return
    with jax.enable_x64(case.study != "float32"):
        target = public_problem(case.name, data) if case.name in NAMES else problem(case.name)
        for seed in range(FIRST_SEED + done, FIRST_SEED + case.runs):
            result = sj.run(seed, target.model, case.method, progress=False)
            store_run(case.path(output), describe(target, result))
    print(f"{case.study}, {case.name}: {case.runs} runs", flush=True)
    jax.clear_caches()


def describe(target, result: sj.Result) -> dict:
    record = {
        "miss": result.log_evidence - target.log_evidence,
        "error": result.log_evidence_error,
        "reference_error": getattr(target, "reference_error", 0.0),
        "calls": result.num_calls,
        "ess": result.ess,
        "reliable": result.reliable,
        "warnings": result.warnings,
    }
    weights = np.exp(result.log_weights.astype(float))
    if target.name == "loggamma-20":
        record["ks"] = [
            distance(weights, loggamma_cdf(20, index, column))
            for index, column in enumerate(result.samples.T)
        ]
    if getattr(target, "moments", None):
        columns = flatten_scalars(result.samples)
        record["worst_mean"] = max(
            float(abs(weights @ columns[name] - mean) / deviation)
            for name, (mean, deviation) in target.moments.items()
        )
    return record


def distance(weights: np.ndarray, exact: np.ndarray) -> float:
    """The Kolmogorov-Smirnov statistic of weighted points, from the exact CDF at each."""
    order = np.argsort(exact)
    gaps = np.cumsum(weights[order]) - np.asarray(exact)[order]
    return float(max(gaps.max(), (weights[order] - gaps).max()))


def main(arguments: list[str] | None = None) -> None:
    parser = parser_of(__doc__)
    parser.add_argument("--studies", nargs="*", choices=STUDIES, default=STUDIES)
    parser.add_argument("--problems", nargs="+", help="only these")
    parser.add_argument("--data", type=Path, default=DEFAULT_FOLDER, help="the public data sets")
    parser.add_argument("--output", type=Path, default=OUTPUT / "accuracy")
    parser.add_argument("--page", type=Path, default=ROOT / "docs" / "accuracy.md")
    options = parser.parse_args(arguments)
    options.output.mkdir(parents=True, exist_ok=True)
    for case in cases():
        if case.study not in options.studies or case.name not in (options.problems or [case.name]):
            continue
        if case.name in NAMES and not options.data.is_dir():
            print(f"{case.name} is skipped: there is no folder {options.data}")
            continue
        measure(case, options.data, options.output)
    write_page(options.page, options.output)
