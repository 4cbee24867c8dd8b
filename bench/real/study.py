"""A first run of `SeMIS()` beside one of NumPyro's NUTS, each in a fresh process on one core.

python -m bench.real --keys 3   # run it again to go on
"""

import functools
import multiprocessing
import os
import resource
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro
from jax.flatten_util import ravel_pytree
from numpyro.diagnostics import effective_sample_size
from numpyro.handlers import seed
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import initialize_model, unconstrain_fn
from scipy import stats

import semis_jax as sj
from bench.pages import fill_page, table, thousands
from bench.real.held_out import HELD_OUT
from bench.real.models import MODELS, REFERENCES
from bench.speed.nuts_bridge import bridge
from bench.store import OUTPUT, ROOT, parser_of, store_run, stored_runs

HEADER = "model, parameters, ln Z, largest error, reference, reliable, calls, seconds, NUTS, ratio"
HEADER += ", largest gap, NUTS's least ESS, ln Z by NUTS and a bridge"
CHAINS = 4
GROUPS = {"real": MODELS, "held-out": HELD_OUT}


def by_semis(model, key: int) -> tuple[dict, Callable[[], dict]]:
    """The draws, and what gives the other figures once the clock has stopped."""
    result = sj.run(key, sj.Model.from_numpyro(model), progress=False)
    names = "log_evidence", "log_evidence_error", "reliable", "num_calls"
    figures = {name: getattr(result, name) for name in names}
    draws = result.posterior(jax.random.key(key), 4000)
    return draws, lambda: figures | {"dimension": result.positions.shape[1]}


def by_nuts(model, key: int) -> tuple[dict, Callable[[], dict]]:
    sizes = {"num_warmup": 1000, "num_samples": 1000, "num_chains": CHAINS}
    chains = MCMC(NUTS(model), **sizes, chain_method="vectorized", progress_bar=False)
    chains.run(jax.random.key(key))
    return chains.get_samples(), functools.partial(_bridged, model, chains.get_samples(), key)


@numpyro.validation_enabled(False)  # a solver may fail at the prior's draw that finds the sites
def _bridged(model, draws: dict, key: int) -> dict:
    """To a normal in NumPyro's unconstrained space, which is fitted to half of the chains."""
    _, potential, *_ = initialize_model(jax.random.key(key), model)
    free = jax.vmap(lambda draw: unconstrain_fn(seed(model, 0), (), {}, draw))(draws)
    unravel = ravel_pytree(jax.tree.map(lambda leaf: leaf[0], free))[1]
    rows = np.asarray(jax.vmap(lambda draw: ravel_pytree(draw)[0])(free))
    figures = {"ess": float(effective_sample_size(rows.reshape(CHAINS, -1, rows.shape[1])).min())}
    first, second = np.split(rows, 2)
    if len(first) < 2 * rows.shape[1]:  # too few for a covariance
        return figures
    covariance = stats.Covariance.from_cholesky(np.linalg.cholesky(np.cov(first.T)))
    normal = stats.multivariate_normal(first.mean(axis=0), covariance)
    points = np.vstack([second, normal.rvs(len(second), np.random.default_rng(key))])
    potentials = jax.lax.map(lambda row: potential(unravel(row)), points, batch_size=50)
    ratios = np.nan_to_num(-potentials - normal.logpdf(points), nan=-np.inf, neginf=-np.inf)
    return figures | {"log_evidence": float(bridge(*np.split(ratios, 2)))}


def measure(sampler, model, run: list, limit: int, path: Path) -> None:
    """In a process of its own, which the system ends at the limit."""
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    start = time.process_time()
    resource.setrlimit(resource.RLIMIT_CPU, (limit + round(start), resource.RLIM_INFINITY))
    draws, others = sampler(model, run[-1])
    jax.block_until_ready(draws)
    seconds = time.process_time() - start
    resource.setrlimit(resource.RLIMIT_CPU, 2 * [resource.RLIM_INFINITY])
    flat = np.hstack([np.reshape(draws[site], (len(draws[site]), -1)) for site in sorted(draws)])
    moments = {"means": flat.mean(axis=0).tolist(), "deviations": flat.std(axis=0).tolist()}
    store_run(path, {"run": run, "seconds": seconds, **others(), **moments})


def row(name: str, ours: list[dict], theirs: list[dict], limit: int) -> list:
    """Of several keys. A run that didn't end has no seconds, and counts as the longest."""
    times = [np.median([each.get("seconds", np.inf) for each in runs]) for runs in (ours, theirs)]
    seconds = [f"{each:.0f}" if each < np.inf else f"over {limit}" for each in times]
    ended, mixed = ([each for each in runs if "seconds" in each] for runs in (ours, theirs))
    gaps = [
        np.max(
            np.abs(np.subtract(one["means"], other["means"]))
            / np.maximum(other["deviations"], 1e-9)
        )
        for one, other in zip(ended, mixed, strict=False)
    ]

    def shown(runs: list[dict], figure: str, summary: Callable) -> Any:
        values = [each[figure] for each in runs if figure in each]
        return summary(values) if values else ""

    def spread(values: list[float]) -> str:
        return " to ".join(dict.fromkeys(f"{each(values):.3f}" for each in (min, max)))

    return [
        name,
        shown(ended, "dimension", max),
        shown(ended, "log_evidence", spread),
        shown(ended, "log_evidence_error", lambda errors: f"{max(errors):.3f}"),
        "{:.3f} ± {:.3f}".format(*REFERENCES[name]) if name in REFERENCES else "",
        f"{sum(each['reliable'] for each in ended)} of {len(ours)}",
        shown(ended, "num_calls", lambda calls: thousands(np.median(calls))),
        *seconds,
        f"{times[0] / times[1]:.2f}" if max(times) < np.inf else "",
        f"{max(gaps):.2f}" if gaps else "",
        shown(mixed, "ess", lambda sizes: f"{min(sizes):.0f}"),
        shown(mixed, "log_evidence", spread),
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = parser_of(__doc__)
    parser.add_argument("--keys", type=int, default=3)
    parser.add_argument("--nuts-keys", type=int, default=3)
    parser.add_argument("--limit", type=int, default=600, help="seconds of CPU a run")
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--output", type=Path, default=OUTPUT / "real" / "runs.jsonl")
    parser.add_argument("--page", type=Path, default=ROOT / "docs" / "real-models.md")
    options = parser.parse_args(arguments)

    def record(sampler, model, key: int) -> dict:
        run = [sampler.__name__, model.__name__, 1000 + key]
        for found in stored_runs(options.output):
            if found["run"] == run:
                return found
        given = sampler, model, run, options.limit, options.output
        process = multiprocessing.get_context("spawn").Process(target=measure, args=given)
        process.start()
        process.join()
        if process.exitcode > 0:
            raise SystemExit(f"{run} failed")
        if process.exitcode < 0:
            store_run(options.output, {"run": run})
        return record(sampler, model, key)

    for group in options.groups:
        rows = []
        for name, model in GROUPS[group].items():
            ours = [record(by_semis, model, key) for key in range(options.keys)]
            theirs = [record(by_nuts, model, key) for key in range(options.nuts_keys)]
            rows.append(row(name, ours, theirs, options.limit))
        fill_page(options.page, {group: table(HEADER.split(", "), rows)})
