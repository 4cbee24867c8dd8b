"""The tables and figure of docs/scaling.md, from the stored measurements."""

from collections.abc import Callable
from pathlib import Path

from bench.pages import fill_page, table, thousands

Records = dict[str, dict]
Columns = dict[str, Callable[[dict], str]]

CALLS: Columns = {"calls": lambda row: thousands(row["calls"])}
SECONDS: Columns = {"seconds": lambda row: f"{row['seconds']:,.{2 if row['seconds'] < 30 else 0}f}"}
MEMORY: Columns = {"peak memory, GB": lambda row: f"{row['peak_bytes'] / 1e9:.2f}"}
ONE_RUN: Columns = {
    **CALLS,
    **SECONDS,
    **MEMORY,
    "miss ± stated error": lambda row: f"{row['miss']:+.3f} ± {row['error']:.3f}",
    "reliable": lambda row: "yes" if row["reliable"] else "no",
}
TABLES: dict[str, tuple[str, Columns]] = {
    "throughput": (
        "problem",
        {
            **CALLS,
            **SECONDS,
            "share of the bare rate": lambda row: f"{row['bare_seconds'] / row['seconds']:.0%}",
            "computed / used": lambda row: f"{1 + row['padding'] / row['calls']:.2f}",
        },
    ),
    "samples": ("setting", {**CALLS, **SECONDS, **MEMORY}),
    "study": (
        "problem",
        {
            **SECONDS,
            "over a loop's": lambda row: (
                f"{row['seconds'] / row['loop_seconds']:.2f}" if "loop_seconds" in row else ""
            ),
            **MEMORY,
        },
    ),
    "in-a-row": (
        "problem",
        {
            "MB held after 20 runs": lambda row: f"{row['early_bytes'] / 1e6:,.0f}",
            "after 200": lambda row: f"{row['late_bytes'] / 1e6:,.0f}",
        },
    ),
    "dimension": ("dimension", ONE_RUN),
    "pines": ("problem", ONE_RUN),
}


def draw_dimensions(records: Records, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    sizes = [int(title) for title in records]
    labels = {"seconds": "warm seconds", "calls": "likelihood calls"}
    for axes, (field, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        axes.loglog(sizes, [row[field] for row in records.values()], "o-")
        axes.set(xlabel="dimension", ylabel=label)
        axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
        axes.grid(alpha=0.3)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def write_page(folder: Path, stored: dict[str, Records]) -> None:
    machines = {
        row["machine"].rpartition(",")[0] for rows in stored.values() for row in rows.values()
    }
    parts = {"setting": f"Measured on {'; '.join(sorted(machines))}."}
    for study, (first, columns) in TABLES.items():
        if records := stored[study]:
            rows = (
                [title, *(cell(row) for cell in columns.values())] for title, row in records.items()
            )
            parts[study] = table([first, *columns], rows)
    fill_page(folder / "scaling.md", parts)
    if stored["dimension"]:
        draw_dimensions(stored["dimension"], folder / "figures" / "scaling.png")
