"""The share of the time that a pool's workers spend in a likelihood that sleeps."""

import os
import tempfile
import time
from pathlib import Path

import numpy as np

import semis_jax as sj

WORKERS, SLEEP, DIMENSION = 16, 0.01, 5


def sleeping(x: np.ndarray, folder: str) -> float:
    start = time.time()
    time.sleep(SLEEP)
    with open(os.path.join(folder, str(os.getpid())), "a") as log:
        log.write(f"{start} {time.time()}\n")
    return -0.5 * np.sum(((x - 0.5) / 0.1) ** 2)


def measure(seed: int) -> dict:
    """From the moment that the last worker has started, to the end of the run."""
    with tempfile.TemporaryDirectory() as folder:
        model = sj.Model.from_numpy(sleeping, sj.Normal(shape=DIMENSION), (folder,), pool=WORKERS)
        result, end = sj.run(seed, model, progress=False), time.time()
        logs = [np.loadtxt(path, ndmin=2) for path in Path(folder).iterdir()]
    start = max(log[0, 0] for log in logs)
    busy = np.diff(np.concatenate(logs).clip(start), axis=1).sum()
    return {
        "share": busy / (WORKERS * (end - start)),
        "calls": result.num_calls,
        "seconds": end - start,
    }
