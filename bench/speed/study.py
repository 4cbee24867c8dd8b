"""Time this sampler beside its peers, and write the tables of docs/speed.md.

pip install -e ".[peers]"
python -m bench.speed                          # everything; stop it and run it again to go on
python -m bench.speed --samplers semis jaxns   # only these
python -m bench.speed --samplers               # no runs: only the tables, from what is stored

Each sampler gets a fresh process for each problem, with no compilation cache, on JAX's default
device. Runs are stored a line each. Delete the output folder to measure afresh.
"""

import argparse
import multiprocessing
import time
from collections.abc import Iterator
from importlib import metadata
from multiprocessing.connection import Connection
from pathlib import Path

from bench.speed.cases import PACKAGES, PROBLEMS, Case, cases
from bench.speed.page import write_tables
from bench.store import OUTPUT, ROOT, store_run, stored_runs

# No sampler was tuned on these.
FIRST_SEED = 2000


def work(case: Case, seeds: range, float32: bool, pipe: Connection) -> None:
    """Make the runs in this process, and send a record of each. The first is the cold one."""
    import jax

    jax.config.update("jax_enable_x64", not float32)
    jax.config.update("jax_enable_compilation_cache", False)
    from bench import machine
    from bench.speed import samplers as speed_samplers
    from semis_jax.applications.problems import problem

    exact = problem(case.problem).log_evidence
    sample = speed_samplers.SAMPLERS[case.sampler](speed_samplers.target(case.problem))
    pipe.send("ready")
    for seed in seeds:
        start = time.perf_counter()
        estimate = sample(seed)
        pipe.send(
            {
                "seconds": time.perf_counter() - start,
                "cold": seed == seeds[0],
                "miss": estimate.log_evidence - exact,
                "stated_error": estimate.stated_error,
                "calls": estimate.calls,
                "peak_bytes": machine.peak_bytes(),
                "machine": machine.describe(),
                "version": metadata.version(PACKAGES[case.sampler]),
            }
        )


def records(case: Case, seeds: range, float32: bool, limit: float, worker=work) -> Iterator[dict]:
    """A record of each run. A time-out or a crash is recorded as such, and ends the case."""
    context = multiprocessing.get_context("spawn")
    reader, writer = context.Pipe(duplex=False)
    process = context.Process(target=worker, args=(case, seeds, float32, writer))
    process.start()
    writer.close()
    try:
        reader.recv()
        for _ in seeds:
            if not reader.poll(limit):
                yield {"failure": f"timed out at {limit:g} s"}
                return
            yield reader.recv()
    except EOFError:
        yield {"failure": "crashed"}
    finally:
        process.kill()
        process.join()


def measure(case: Case, output: Path, float32: bool, limit: float) -> None:
    done = stored_runs(case.path(output))
    if len(done) >= case.runs or any("failure" in record for record in done):
        return
    seeds = range(FIRST_SEED + len(done), FIRST_SEED + case.runs)
    for record in records(case, seeds, float32, limit):
        store_run(case.path(output), record)
    print(f"{case.sampler}, {case.problem}: {record.get('failure', 'done')}", flush=True)


def is_installed(package: str) -> bool:
    return any(metadata.distributions(name=package))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--samplers", nargs="*", choices=PACKAGES, default=list(PACKAGES))
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--runs", type=int, default=20, help="the most of any case")
    parser.add_argument("--limit", type=float, default=1800, help="seconds for one run")
    parser.add_argument("--float32", action="store_true", help="as a TPU needs")
    parser.add_argument("--output", type=Path, default=OUTPUT / "speed")
    options = parser.parse_args(arguments)
    if missing := {PACKAGES[name] for name in options.samplers if not is_installed(PACKAGES[name])}:
        parser.error(f'{", ".join(sorted(missing))} not found: pip install -e ".[peers]"')
    options.output.mkdir(parents=True, exist_ok=True)
    for case in cases():
        if case.sampler in options.samplers and case.problem in options.problems:
            case = case._replace(runs=min(case.runs, options.runs))
            measure(case, options.output, options.float32, options.limit)
    # Only a study in the usual folder may rewrite the manual.
    official = options.output == parser.get_default("output")
    page = (ROOT / "docs" if official else options.output) / "speed.md"
    write_tables(page, options.output)
    print(f"Wrote {page}")
