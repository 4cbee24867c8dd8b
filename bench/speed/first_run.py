"""Time first runs beside those of BlackJAX's nested sampler, for the table in docs/speed.md.

taskset -c 0 python -m bench.speed.first_run   # stop it and run it again to go on

Each is made in a fresh process with no compilation cache, the two samplers in turn. Runs are
stored by the version of JAX, so running it under another version adds columns.
"""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import semis_jax as sj
from bench.pages import fill_page, table
from bench.speed import targets
from bench.speed.cases import OURS, ladder
from bench.speed.samplers import SAMPLERS
from bench.store import OUTPUT, ROOT, parser_of, store_run, stored_runs

REGRESSION, ANOTHER = "a regression of 5 parameters", "then a logistic regression of 8"
PROBLEMS = ("eggbox", "loggamma-10", "banana-10", "funnel-10", "loggamma-20", "shells-30")
PROBLEMS += ("gauss-50",)
PEER, FIRST_SEED = "blackjax-nested", 4000


def linear(point, x, y):
    return jax.scipy.stats.norm.logpdf(y, x @ point[1:], jnp.exp(point[0])).sum()


def logistic(point, x, y):
    return jax.nn.log_sigmoid(y * (x @ point)).sum()


def target(name: str) -> targets.Target:
    if name in PROBLEMS:
        return targets.target(name)
    random = np.random.default_rng(0)
    function, dimension, columns = (linear, 5, 4) if name == REGRESSION else (logistic, 8, 8)
    x = random.normal(size=(100, columns))
    y = x @ random.normal(size=columns) + random.logistic(size=100)
    args = (x, y if name == REGRESSION else np.sign(y))
    model = sj.Model(function, sj.Normal(0.0, 1.0, shape=dimension), args)
    return targets.Target(model, np.nan, lambda point: function(point, *args), None)


def first_runs(sampler: str, names: list[str], seed: int) -> list[float]:
    """The seconds of each, one after another in this process."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    seconds = []
    for name in names:
        sample = SAMPLERS[sampler](target(name), **ladder(sampler, name)[0].effort)
        start = time.perf_counter()
        sample(seed)
        seconds.append(time.perf_counter() - start)
    return seconds


def in_fresh_process(*arguments) -> list[float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(first_runs, *arguments).result()


def measure(path: Path, groups: list[list[str]], repeats: int) -> None:
    for repeat in range(repeats):
        for names in groups:
            if sum(run["problem"] == names[-1] for run in stored_runs(path)) > repeat:
                continue
            seed = FIRST_SEED + repeat
            for name, ours in zip(names, in_fresh_process(OURS, names, seed), strict=True):
                (peer,) = in_fresh_process(PEER, [name], seed)
                store_run(path, {"problem": name, "ours": ours, "peer": peer})
                print(f"{name}: {ours:.1f} s, beside {peer:.1f} s", flush=True)


def first_table(output: Path) -> str:
    paths = sorted(output.glob("jax-*.jsonl"))

    def cells(name: str, path: Path) -> list[str]:
        pairs = [(run["ours"], run["peer"]) for run in stored_runs(path) if run["problem"] == name]
        if not pairs:
            return ["", ""]
        ours, peer = np.array(pairs).T
        return [f"{np.median(ours):.1f}", f"{np.median(ours / peer):.2f}"]

    header = [f"JAX {path.stem[4:]}: {unit}" for path in paths for unit in ("seconds", "ratio")]
    rows = [
        [name, *(cell for path in paths for cell in cells(name, path))]
        for name in (REGRESSION, ANOTHER, *PROBLEMS)
    ]
    return table(["first run of", *header], rows)


def main(arguments: list[str] | None = None) -> None:
    parser = parser_of(__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--problems", nargs="*", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--output", type=Path, default=OUTPUT / "first-run")
    options = parser.parse_args(arguments)
    groups = [[REGRESSION, ANOTHER], *([name] for name in options.problems)]
    measure(options.output / f"jax-{jax.__version__}.jsonl", groups, options.repeats)
    # Only a study in the usual folder may rewrite the manual.
    pages = ROOT / "docs" if options.output == parser.get_default("output") else options.output
    fill_page(pages / "speed.md", {"first": first_table(options.output)})


if __name__ == "__main__":
    main()
