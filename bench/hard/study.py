"""Run the default method on hard posteriors, and write the tables of docs/hard-posteriors.md.

python -m bench.hard                                # everything; run it again to go on
python -m bench.hard --problems ordered labels-6    # by name; a kind picks generated problems
python -m bench.hard --studies generated --first-seed 40000 --count 300
python -m bench.hard --part 1/2                     # beside another process with --part 2/2
python -m bench.hard --limit 60                     # stop slow runs; a higher limit redoes them
python -m bench.hard --studies                      # no runs: only the tables, from what is stored

Runs are in float64 and are stored a line each. The tables of generated problems hold only the
seeds that are asked for. Delete the output folder after a change to the method.
"""

import argparse
import contextlib
import math
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax

import semis_jax as sj
from bench.hard.cases import NAMES, named
from bench.hard.generator import KINDS, generated, kind_of
from bench.hard.page import STUDIES, store_of, write_page
from bench.public_data import BROAD_EPRV, DEFAULT_FOLDER, public_problem
from bench.store import OUTPUT, ROOT, add_part_argument, parser_of, store_run, stored_runs

# The method is developed on keys and seeds below these.
FIRST_KEY = 1000
FIRST_SEED = 25_000
KEYS = {"named": 10, "eprv": 5}


class Job(NamedTuple):
    """The runs of one problem, which share a compiled program."""

    study: str
    label: str  # what --problems calls it
    build: Callable[[], Any]
    keys: Sequence[int]  # a generated problem has one: its seed
    turn: int  # its place in the order by which --part deals jobs out


def jobs(options: argparse.Namespace) -> Iterator[Job]:
    builders = {
        "named": {name: partial(named, name) for name in NAMES},
        "eprv": {name: partial(public_problem, name, options.data) for name in BROAD_EPRV},
    }
    for study, problems in builders.items():
        keys = range(FIRST_KEY, FIRST_KEY + (options.keys or KEYS[study]))
        for turn, (name, build) in enumerate(problems.items()):
            yield Job(study, name, build, keys, turn)
    for seed in seeds(options):
        # A round of the kinds at a time, so that every part has its share of each.
        yield Job("generated", kind_of(seed), partial(generated, seed), [seed], seed // len(KINDS))


def seeds(options: argparse.Namespace) -> range:
    return range(options.first_seed, options.first_seed + options.count)


def chosen(options: argparse.Namespace) -> list[Job]:
    part, parts = options.part
    return [
        job
        for job in jobs(options)
        if job.study in options.studies
        and (not options.problems or _is_picked(job, options.problems))
        and job.turn % parts == part - 1
    ]


def _is_picked(job: Job, problems: list[str]) -> bool:
    return job.label in problems or (job.study == "generated" and str(job.keys[0]) in problems)


class _OutOfTime(BaseException):
    """Not an `Exception`, so that nothing in a run takes it for the likelihood's."""


@contextlib.contextmanager
def _at_most(cpu_seconds: float) -> Iterator[None]:
    """Leave the block once the process has spent this long in it."""

    def stop(*_: Any) -> None:
        raise _OutOfTime

    if cpu_seconds == math.inf:
        yield
        return
    usual = signal.signal(signal.SIGVTALRM, stop)
    # It repeats, since Python drops an exception that falls within a callback.
    signal.setitimer(signal.ITIMER_VIRTUAL, cpu_seconds, 1.0)
    try:
        with contextlib.suppress(_OutOfTime):
            yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, usual)


def measure(job: Job, output: Path, limit: float) -> None:
    path = store_of(output, job.study, job.label)
    done = {run["key"] for run in stored_runs(path) if run.get("stopped_at", math.inf) >= limit}
    if done.issuperset(job.keys):
        return
    with jax.enable_x64(True):
        problem = job.build()
        for key in (key for key in job.keys if key not in done):
            print(f"{problem.name}, key {key}: ", end="", flush=True)
            start, outcome = time.process_time(), {"stopped_at": limit}
            with _at_most(limit):
                outcome = _outcome(problem, sj.run(key, problem.model, progress=False))
            seconds = time.process_time() - start
            store_run(path, _traits(problem) | outcome | {"key": key, "seconds": seconds})
            print(_line(outcome), flush=True)
    jax.clear_caches()


def _traits(problem: Any) -> dict:
    traits = ("kind", "has_gradient", "dropped", "redrawn")
    return {
        "name": problem.name,
        "dimension": problem.model.dimension,
        **{trait: getattr(problem, trait) for trait in traits if hasattr(problem, trait)},
    }


def _outcome(problem: Any, result: sj.Result) -> dict:
    known = math.isfinite(problem.log_evidence)
    return {
        "log_evidence": result.log_evidence,
        "miss": result.log_evidence - problem.log_evidence if known else None,
        "error": result.log_evidence_error,
        "calls": result.num_calls,
        "reliable": result.reliable,
        "warnings": result.warnings,
    }


def _line(record: dict) -> str:
    if "stopped_at" in record:
        return "stopped"
    miss = record["miss"]
    value = f"ln Z {record['log_evidence']:.3f}" if miss is None else f"miss {miss:+.3f}"
    verdict = "reliable" if record["reliable"] else "unreliable"
    return f"{value} ± {record['error']:.3f}, {record['calls']:,} calls, {verdict}"


def _at_least(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"it must be at least {least}")
        return int(text)

    return integer


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = parser_of(__doc__)
    add = parser.add_argument
    add("--studies", nargs="*", choices=STUDIES, default=STUDIES)
    add("--problems", nargs="+", help="only these names, or kinds or seeds of generated problems")
    add("--keys", type=_at_least(1), help="runs of a named problem (10) or an EPRV one (5)")
    add("--first-seed", type=_at_least(0), default=FIRST_SEED, help="of the generated problems")
    add("--count", type=_at_least(1), default=300, help="of the generated problems")
    add_part_argument(parser)
    add("--limit", type=_at_least(1), default=math.inf, help="CPU seconds of a run; not on Windows")
    add("--data", type=Path, default=DEFAULT_FOLDER, help="the public data sets")
    add("--output", type=Path, default=OUTPUT / "hard")
    add("--page", type=Path, default=ROOT / "docs" / "hard-posteriors.md")
    options = parser.parse_args(arguments)
    known = dict.fromkeys([*NAMES, *BROAD_EPRV, *KINDS])
    if unknown := set(options.problems or ()) - {*known, *map(str, seeds(options))}:
        parser.error(
            f"There is no problem {min(unknown)!r}. Choose from {', '.join(known)}, "
            "or a seed within --first-seed and --count."
        )
    return options


def main(arguments: list[str] | None = None) -> None:
    options = parse(arguments)
    for job in chosen(options):
        if job.study == "eprv" and not (options.data / "eprv3").is_dir():
            print(f"{job.label} is skipped: there is no folder {options.data / 'eprv3'}")
        else:
            measure(job, options.output, options.limit)
    write_page(options.page, options.output, seeds(options))
