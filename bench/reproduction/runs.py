"""Repeated runs of one method on one problem, kept in small files so that a study can resume."""

import os
import zlib
from pathlib import Path

import jax
import numpy as np

import semis_jax as sj
from bench.reproduction.paper import DEFAULT, KS, KS_PROBLEM, ROWS, method_for
from semis_jax.applications.problems import loggamma_cdf, problem

SCALARS = (
    "log_evidence",
    "log_evidence_error",
    "log_evidence_sis",
    "ess",
    "weight_ess",
    "num_calls",
    "reliable",
)


def ks_statistic(values: np.ndarray, weights: np.ndarray, dimension: int, index: int) -> float:
    """The largest gap between weighted samples' distribution function and loggamma's own."""
    order = np.argsort(values)
    exact = loggamma_cdf(dimension, index, values[order])
    above = np.cumsum(weights[order])
    return float(max(np.max(above - exact), np.max(exact - above + weights[order])))


def _record(name: str, result: sj.Result) -> dict[str, np.ndarray]:
    record = {field: getattr(result, field) for field in SCALARS}
    weights = np.exp(result.log_weights)
    record["mean"] = weights @ result.positions
    record["variance"] = weights @ (result.positions - record["mean"]) ** 2
    if name == KS_PROBLEM:
        size = result.samples.shape[1]
        record["ks"] = [ks_statistic(result.samples[:, k - 1], weights, size, k - 1) for k in KS]
    return record


def part_size(label: str) -> int:
    return 5 if label == DEFAULT else 20


def _path(folder: Path, name: str, label: str, part: int) -> Path:
    size = getattr(method_for(name, label), "num_samples", "auto")
    return folder / label / f"{name}-{size}-{part:04d}.npz"


def extend(folder: Path, name: str, label: str, runs: int) -> bool:
    """Make, in whole parts, those of the first `runs` runs that aren't stored; say if any were."""
    made = False
    model, method, size = problem(name).model, method_for(name, label), part_size(label)
    stream = jax.random.key(zlib.crc32(f"{name} {label}".encode()))
    # Batches pay where a level is little work, and only add waiting where it is much.
    batch_size = 10 if max(ROWS[name].calls) < 30 else 2
    for part in range(-(-runs // size)):
        path = _path(folder, name, label, part)
        if path.exists():
            continue
        keys = jax.random.split(jax.random.fold_in(stream, part), size)
        if label == DEFAULT:
            study = [sj.run(key, model, method, progress=False) for key in keys]
        else:
            study = sj.run_many(keys, model, method, batch_size=batch_size, progress=False)
        records = [_record(name, result) for result in study]
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}.part")
        with draft.open("wb") as file:
            np.savez(file, **{field: [row[field] for row in records] for field in records[0]})
        draft.replace(path)
        made = True
    return made


def gather(folder: Path, name: str, label: str) -> dict[str, np.ndarray] | None:
    """Every stored run, as a column for each figure; None if there is none."""
    parts = []
    while (path := _path(folder, name, label, len(parts))).exists():
        with np.load(path) as file:
            parts.append(dict(file))
    if not parts:
        return None
    return {field: np.concatenate([part[field] for part in parts]) for field in parts[0]}
