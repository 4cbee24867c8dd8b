"""Time this sampler beside its peers, and write the tables and figures of docs/speed.md.

pip install -e ".[peers]"
python -m bench.speed                          # everything; stop it and run it again to go on
python -m bench.speed --samplers semis jaxns   # only these
python -m bench.speed --samplers               # no runs: only the page, from what is stored

Each rung of a sampler's ladder gets a fresh process, with no compilation cache, on JAX's default
device. Runs are stored a line each. Delete the output folder to measure afresh.
"""

import multiprocessing
import time
from collections.abc import Iterator
from importlib import metadata
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

from bench.speed.cases import ON_HOST, PACKAGES, PROBLEMS, TARGETS, Case, ladder
from bench.speed.figure import draw
from bench.speed.page import read_study, write_tables
from bench.speed.reach import ENOUGH_RUNS, is_stuck, summarise
from bench.store import DATA, OUTPUT, ROOT, add_part_argument, parser_of, store_run, stored_runs

# No sampler was tuned on these.
FIRST_SEED = 2000


class Plan(NamedTuple):
    runs: int = 20  # at most, on a rung
    rung_seconds: float = 30  # after which no further warm run is begun, once there are enough
    run_seconds: float = 300  # after which a run is stopped
    float32: bool = False
    data: Path = DATA


def work(case: Case, plan: Plan, pipe: Connection) -> None:
    """Make runs in this process until it is killed, and send a record of each."""
    import jax

    jax.config.update("jax_enable_x64", not plan.float32)
    jax.config.update("jax_enable_compilation_cache", False)
    from bench import machine
    from bench.speed.samplers import SAMPLERS
    from bench.speed.targets import target

    problem = target(case.problem, plan.data)
    sample = SAMPLERS[case.sampler](problem, **case.effort)
    about = {"machine": machine.describe(), "version": metadata.version(PACKAGES[case.sampler])}
    pipe.send("ready")
    for seed in range(FIRST_SEED, FIRST_SEED + plan.runs):
        start = time.perf_counter()
        estimate = sample(seed)
        seconds, miss = time.perf_counter() - start, estimate.log_evidence - problem.log_evidence
        pipe.send(estimate._asdict() | about | {"seconds": seconds, "miss": miss})


def records(case: Case, plan: Plan, worker=work) -> Iterator[dict]:
    """A record of each run, the first cold. A time-out or a crash is one too, and the last."""
    context = multiprocessing.get_context("spawn")
    reader, writer = context.Pipe(duplex=False)
    process = context.Process(target=worker, args=(case, plan, writer))
    process.start()
    writer.close()
    # However long it took to compile, that must not pass for its warm time.
    needs_warm_run = case.sampler not in ON_HOST and plan.runs > 1
    try:
        reader.recv()
        seconds: list[float] = []
        while wants_another(seconds, plan) or (len(seconds) == 1 and needs_warm_run):
            if not reader.poll(plan.run_seconds):
                yield {"failure": f"timed out at {plan.run_seconds:g} s"}
                return
            yield (record := reader.recv())
            seconds.append(record["seconds"])
    except EOFError:
        yield {"failure": "crashed"}
    finally:
        process.kill()
        process.join()


def wants_another(seconds: list[float], plan: Plan) -> bool:
    if len(seconds) < min(ENOUGH_RUNS, plan.runs):
        return sum(seconds) < 2 * plan.rung_seconds
    return len(seconds) < plan.runs and sum(seconds[1:]) < plan.rung_seconds


def climb(sampler: str, problem: str, output: Path, plan: Plan) -> None:
    """Raise the effort until the error is met or stops falling, or runs get too long to repeat."""
    rungs = []
    for case in ladder(sampler, problem):
        if not case.path(output).exists():
            # A rung is stored whole, so that only its first run is cold.
            for record in list(records(case, plan)):
                store_run(case.path(output), record)
        rung = summarise(stored_runs(case.path(output)))
        print(f"{sampler}, {problem}, {case.effort}: {rung or 'no run ended'}", flush=True)
        if rung is None:
            return
        rungs.append(rung)
        is_too_long = 4 * rung.cost.warm * ENOUGH_RUNS > 2 * plan.rung_seconds
        if rung.rmse <= min(TARGETS) or is_stuck(rungs) or is_too_long:
            return


def is_installed(package: str) -> bool:
    return any(metadata.distributions(name=package))


def main(arguments: list[str] | None = None) -> None:
    parser = parser_of(__doc__)
    parser.add_argument("--samplers", nargs="*", choices=PACKAGES, default=list(PACKAGES))
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    usual = Plan()
    parser.add_argument("--runs", type=int, default=usual.runs, help="the most on a rung")
    parser.add_argument("--rung-seconds", type=float, default=usual.rung_seconds)
    parser.add_argument("--run-seconds", type=float, default=usual.run_seconds)
    parser.add_argument("--float32", action="store_true", help="as a TPU needs")
    parser.add_argument("--data", type=Path, default=usual.data, help="the public data sets")
    add_part_argument(parser)
    parser.add_argument("--output", type=Path, default=OUTPUT / "speed")
    options = parser.parse_args(arguments)
    if missing := {PACKAGES[name] for name in options.samplers if not is_installed(PACKAGES[name])}:
        parser.error(f'{", ".join(sorted(missing))} not found: pip install -e ".[peers]"')
    options.output.mkdir(parents=True, exist_ok=True)
    plan = Plan(*(getattr(options, field) for field in Plan._fields))
    part, parts = options.part
    for sampler in options.samplers:
        for problem in options.problems[part - 1 :: parts]:
            climb(sampler, problem, options.output, plan)
    # Only a study in the usual folder may rewrite the manual.
    official = options.output == parser.get_default("output")
    page = (ROOT / "docs" if official else options.output) / "speed.md"
    write_tables(page, options.output)
    for field in ("warm", "first"):
        draw(read_study(options.output), page.parent / "figures" / f"speed_{field}.png", field)
    print(f"Wrote {page}")
