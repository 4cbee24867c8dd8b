"""The tables of docs/speed.md, from the stored runs of the speed benchmark."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bench.pages import fill_page, table, thousands
from bench.speed.cases import OURS, PACKAGES, PROBLEMS, cases
from bench.store import stored_runs


class Summary(NamedTuple):
    runs: int
    bias: float
    rmse: float
    calls: float
    warm: float  # the cold time, where there was only one run
    peak_bytes: int

    @property
    def cost(self) -> float:
        return self.rmse**2 * self.warm


def summarise(records: list[dict]) -> Summary | str:
    """The figures of one sampler on one problem, or why there are none."""
    if failures := [record["failure"] for record in records if "failure" in record]:
        return f"{failures[0]} in run {len(records)}"
    misses, calls, seconds, cold, memory = (
        np.array([record[field] for record in records])
        for field in ("miss", "calls", "seconds", "cold", "peak_bytes")
    )
    warm = seconds if cold.all() else seconds[~cold]
    rmse = np.sqrt(np.mean(misses**2))
    return Summary(len(records), misses.mean(), rmse, calls.mean(), warm.mean(), memory.max())


Study = dict[tuple[str, str], Summary | str]


def rounded(value: float) -> str:
    """To two figures, which is more than the ratios are known to."""
    return f"{float(f'{value:.2g}'):,.10g}"


def run_rows(study: Study) -> Iterator[list[object]]:
    for name in PROBLEMS:
        for sampler in PACKAGES:
            row = study.get((name, sampler))
            if isinstance(row, str):
                yield [name, sampler, row, *[""] * 5]
            elif row:
                errors = [f"{row.bias:+.3f}", rounded(row.rmse), thousands(row.calls)]
                seconds = f"{row.warm:.2f}" if row.runs > 1 else f"{row.warm:.0f}"
                yield [name, sampler, row.runs, *errors, seconds, f"{row.peak_bytes / 1e9:.2f}"]


def ratio_rows(study: Study) -> Iterator[list[object]]:
    for name in PROBLEMS:
        ours = study.get((name, OURS))
        if not isinstance(ours, Summary):
            continue
        peers = (study.get((name, sampler), "") for sampler in PACKAGES if sampler != OURS)
        costs = [row if isinstance(row, str) else rounded(row.cost / ours.cost) for row in peers]
        yield [name, *costs]


def setting(records: dict[tuple[str, str], list[dict]]) -> str:
    whole = [(key[1], run) for key, runs in records.items() for run in runs if "miss" in run]
    machines = sorted({run["machine"] for _, run in whole})
    versions = sorted({f"{PACKAGES[sampler]} {run['version']}" for sampler, run in whole})
    return f"Measured on {'; '.join(machines)}, with\n{', '.join(versions)}."


def write_tables(page: Path, output: Path) -> None:
    stored = {(case.problem, case.sampler): stored_runs(case.path(output)) for case in cases()}
    records = {key: runs for key, runs in stored.items() if runs}
    study = {key: summarise(runs) for key, runs in records.items()}
    peers = [sampler for sampler in PACKAGES if sampler != OURS]
    columns = [
        "problem",
        "sampler",
        "runs",
        "bias",
        "RMSE",
        "calls",
        "warm, s",
        "peak memory, GB",
    ]
    parts = {
        "setting": setting(records),
        "ratios": table(["problem", *peers], ratio_rows(study)),
        "runs": table(columns, run_rows(study)),
    }
    fill_page(page, parts)
