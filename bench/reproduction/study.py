"""Reproduce Tables 2 to 4 and the figures of Li, He and Liao, and write docs/reproduction.md.

python -m bench.reproduction                     # everything; stop it and run it again to go on
python -m bench.reproduction --quick             # a few runs of three problems, kept out of docs/
python -m bench.reproduction --methods default   # one column
python -m bench.reproduction --methods           # no runs: only the page, from what is stored
"""

from pathlib import Path

import jax

from bench.reproduction.paper import DEFAULT, METHODS, ROWS
from bench.reproduction.runs import extend, part_size
from bench.store import OUTPUT, ROOT, parser_of
from semis_jax.applications.problems import problem

QUICK_PROBLEMS = ("eggbox", "shells-10", "loggamma-20")
QUICK_RUNS = 20


def schedule(names: list[str], runs: dict[str, int]) -> list[tuple[str, str, int]]:
    """Each (problem, method, runs so far), so that a study stopped early has every row."""
    parts = []
    for name in names:
        cost = max(ROWS[name].calls) * (problem(name).model.dimension + 5)
        for label, total in runs.items():
            for done in range(0, total, part_size(label)):
                order = (label == DEFAULT, done * cost**0.5, label != "SeMIS")
                parts.append((order, (name, label, done + 1)))
    return [part for _, part in sorted(parts)]


def main(arguments: list[str] | None = None) -> None:
    parser = parser_of(__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--runs", type=int, default=1000, help="of each of the paper's methods")
    parser.add_argument("--default-runs", type=int, default=50, help="of the default method")
    parser.add_argument("--problems", nargs="+", choices=ROWS)
    parser.add_argument("--methods", nargs="*", choices=(*METHODS, DEFAULT))
    parser.add_argument("--no-figures", action="store_true")
    parser.add_argument("--output", type=Path, default=OUTPUT / "reproduce")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)

    names = options.problems or list(QUICK_PROBLEMS if options.quick else ROWS)
    labels = options.methods
    if labels is None:
        labels = METHODS if options.quick else (*METHODS, DEFAULT)
    runs = {label: options.default_runs if label == DEFAULT else options.runs for label in labels}
    if options.quick:
        runs = {label: min(count, QUICK_RUNS) for label, count in runs.items()}
    for name, label, count in schedule(names, runs):
        if extend(options.output, name, label, count):
            print(f"{name}, {label}: {count - 1 + part_size(label)} runs", flush=True)

    from bench.reproduction.figures import draw_figures
    from bench.reproduction.page import write_page

    # Only the project's own study, in its usual folder, may rewrite the manual.
    official = not options.quick and options.output == parser.get_default("output")
    pages = ROOT / "docs" if official else options.output
    if not options.no_figures:
        draw_figures(options.output, pages / "figures", options.quick)
    print(f"Wrote {write_page(options.output, pages / 'reproduction.md')}")
