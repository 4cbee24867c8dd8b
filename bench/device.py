"""Measure speed, dimension and studies on JAX's default device, and write a table to send in.

python -m bench.device            # needs no data; stop it and run it again to go on
python -m bench.device --brief    # only the first and shortest row of each table
"""

from pathlib import Path

import semis_jax as sj
from bench.scaling.page import setting, tables
from bench.scaling.study import measure_all, measurements
from bench.store import DATA, OUTPUT, parser_of

ROWS = {
    "speed": ("regression", "eggbox", "gauss-50", "inverse-300"),
    "dimension": ("inverse-300", "inverse-3000", "inverse-10000", "gauss-500", "hierarchy-2000"),
    "study": ("64 regressions", "1,000 of eggbox"),
    "batch": ("1", "64"),
}


def main(arguments: list[str] | None = None) -> None:
    parser = parser_of(__doc__)
    parser.add_argument("--brief", action="store_true")
    parser.add_argument("--float64", action="store_true", help="a TPU has none")
    parser.add_argument("--output", type=Path, default=OUTPUT / "device")
    options = parser.parse_args(arguments)
    wanted = [(study, row) for study, rows in ROWS.items() for row in rows[: options.brief or None]]
    folder = options.output / ("float64" if options.float64 else "float32")
    # This process never starts JAX's backend, which would take the device from those that measure.
    stored = measure_all(measurements(DATA), lambda *row: row in wanted, folder, options.float64)
    parts = [f"# semis_jax {sj.__version__}", setting(stored)]
    parts += [f"## {study}\n\n{table}" for study, table in tables(stored).items()]
    if failed := [f"{study}, {row}" for study, row in wanted if row not in stored[study]]:
        parts.append(f"These failed: {'; '.join(failed)}.")
    (folder / "report.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    print("", *parts, f"This is also in {folder / 'report.md'}", sep="\n\n")
    raise SystemExit(bool(failed))


if __name__ == "__main__":
    main()
