"""Measure how time and memory scale, and write the tables and figure of docs/scaling.md.

python -m bench.scaling                        # everything; stop it and run it again to go on
python -m bench.scaling --studies throughput   # only this
python -m bench.scaling --studies              # no runs: only the page, from what is stored
"""

import argparse
import json
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import jax

from bench import machine
from bench.public_data import DEFAULT_FOLDER
from bench.scaling import measurements as scaling_studies
from bench.scaling.page import write_page
from bench.store import OUTPUT, ROOT

SIZES = (("min_ess", 20_000), ("min_ess", 200_000), ("num_samples", 2000), ("num_samples", 20_000))
DIMENSIONS = (10, 20, 50, 100, 200, 500, 1000)


def measurements(data: Path) -> dict[str, dict[str, Callable[[], dict]]]:
    """Each study's measurements, by the title of their row."""
    return {
        "throughput": {
            name: partial(scaling_studies.throughput, name, data) for name in ("pima-1", "sonar")
        },
        "samples": {
            f"{kind}={size}": partial(scaling_studies.samples, kind, size) for kind, size in SIZES
        },
        "study": {
            name: partial(scaling_studies.study, name, with_loop=name == "eggbox")
            for name in ("eggbox", "loggamma-20")
        },
        "in-a-row": {"gauss-5": scaling_studies.in_a_row},
        "dimension": {str(size): partial(scaling_studies.dimension, size) for size in DIMENSIONS},
        "pines": {"pines-900": partial(scaling_studies.pines, data)},
    }


def measure(function: Callable[[], dict]) -> dict:
    jax.config.update("jax_enable_x64", True)
    return {**function(), "peak_bytes": machine.peak_bytes(), "machine": machine.describe()}


def in_fresh_process(function: Callable[[], dict]) -> dict:
    """So that the peak memory is this measurement's own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, function).result()


def main(arguments: list[str] | None = None) -> None:
    names = list(measurements(DEFAULT_FOLDER))
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--studies", nargs="*", choices=names, default=names)
    parser.add_argument("--data", type=Path, default=DEFAULT_FOLDER, help="the public data sets")
    parser.add_argument("--output", type=Path, default=OUTPUT / "scaling")
    options = parser.parse_args(arguments)
    options.output.mkdir(parents=True, exist_ok=True)
    stored: dict[str, dict[str, dict]] = {name: {} for name in names}
    for study, rows in measurements(options.data).items():
        wanted = study in options.studies
        if wanted and study in ("throughput", "pines") and not options.data.is_dir():
            print(f"{study} is skipped: there is no folder {options.data}")
            wanted = False
        for title, function in rows.items():
            path = options.output / f"{study}-{title}.json"
            if wanted and not path.exists():
                path.write_text(json.dumps(in_fresh_process(function)))
                print(f"{study}, {title}: {path.read_text()}", flush=True)
            if path.exists():
                stored[study][title] = json.loads(path.read_text())
    # Only a study in the usual folder may rewrite the manual.
    official = options.output == parser.get_default("output")
    write_page(ROOT / "docs" if official else options.output, stored)
