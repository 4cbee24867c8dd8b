"""Where the benchmarks read and write, and their store of runs: a line of JSON for each."""

import argparse
import json
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
OUTPUT = ROOT / "bench" / "output"
# The public data sets aren't part of the project.
DATA = ROOT.parent / "shared" / "data"


def stored_runs(path: Path) -> list[dict]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def store_run(path: Path, record: dict) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        file.write(json.dumps(record) + "\n")


def parser_of(docstring: str | None) -> argparse.ArgumentParser:
    """A benchmark's help is its module's docstring, with its lines kept."""
    return argparse.ArgumentParser(
        description=docstring, formatter_class=argparse.RawDescriptionHelpFormatter
    )


def add_part_argument(parser: argparse.ArgumentParser) -> None:
    """Several processes may fill one store."""
    parser.add_argument(
        "--part", type=_part, default=(1, 1), metavar="i/n", help="only this share of the problems"
    )


def _part(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise argparse.ArgumentTypeError(f"{text!r} is not i/n with i from 1 to n")
    return int(match[1]), int(match[2])
