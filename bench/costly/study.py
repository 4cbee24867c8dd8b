"""Run the samplers on likelihoods with no gradient, and write the tables of docs/costly.md.

python -m bench.costly                               # everything; run it again to go on
python -m bench.costly --samplers semis --problems eggbox
python -m bench.costly --samplers                    # no runs: only the tables, from what is stored

The peers need the `peers` extra. Runs are in float64. Delete the output folder after a change.
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from bench import machine, pages
from bench.costly import busy
from bench.costly.cases import NAMES, costly
from bench.costly.samplers import SAMPLERS
from bench.public_data import DEFAULT_FOLDER
from bench.store import OUTPUT, ROOT, parser_of, store_run, stored_runs

# The method is developed on keys below this. A peer takes minutes a run, so it gets fewer.
FIRST_KEY, OWN_RUNS = 1000, 10


def measure(sampler: str, name: str, runs: int, options: argparse.Namespace) -> None:
    path = options.output / f"{sampler}-{name}.jsonl"
    seeds = range(FIRST_KEY + len(stored_runs(path)), FIRST_KEY + runs)
    problem = costly(name, options.data)
    for seed in seeds:
        start, before = time.perf_counter(), problem.function.seconds
        run = SAMPLERS[sampler](problem, seed)._asdict()
        run["seconds"] = time.perf_counter() - start - (problem.function.seconds - before)
        run["miss"] = run["log_evidence"] - problem.log_evidence
        store_run(path, run | {"key": seed, "machine": machine.describe()})
        print(sampler, name, run, flush=True)


def rows(output: Path) -> Iterator[list]:
    for name in NAMES:
        for sampler in SAMPLERS:
            if runs := stored_runs(output / f"{sampler}-{name}.jsonl"):
                fields = ("miss", "stated_error", "calls", "seconds")
                miss, error, calls, seconds = np.array([[run[f] for run in runs] for f in fields])
                flagged = sum(not run["reliable"] for run in runs) if sampler == "semis" else ""
                errors = f"{np.mean(miss**2) ** 0.5:.4f}", f"{error.mean():.4f}"
                costs = pages.thousands(calls.mean()), f"{seconds.mean():.0f}"
                yield [name, sampler, len(runs), *errors, *costs, flagged]


def write_page(page: Path, output: Path) -> None:
    header = "problem|sampler|runs|RMSE|stated error|mean calls|own seconds|unreliable"
    parts = {"calls": pages.table(header.split("|"), rows(output))}
    if runs := stored_runs(output / "busy.jsonl"):
        cells = ([f"{r['calls']:,}", f"{r['seconds']:.1f}", f"{r['share']:.0%}"] for r in runs)
        parts["busy"] = pages.table(["calls", "seconds", "busy"], cells)
    pages.fill_page(page, parts)


def main() -> None:
    parser = parser_of(__doc__)
    choices = [*SAMPLERS, "busy"]
    parser.add_argument("--samplers", nargs="*", choices=choices, default=choices)
    parser.add_argument("--problems", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--peer-runs", type=int, default=1)
    parser.add_argument("--data", type=Path, default=DEFAULT_FOLDER)
    parser.add_argument("--output", type=Path, default=OUTPUT / "costly")
    parser.add_argument("--page", type=Path, default=ROOT / "docs" / "costly.md")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for sampler in (each for each in options.samplers if each in SAMPLERS):
        for name in options.problems:
            measure(sampler, name, OWN_RUNS if sampler == "semis" else options.peer_runs, options)
    if "busy" in options.samplers and not stored_runs(path := options.output / "busy.jsonl"):
        store_run(path, busy.measure(FIRST_KEY))
    write_page(options.page, options.output)
