"""Error against time, a panel for each problem."""

from pathlib import Path

from matplotlib.figure import Figure

from bench.speed.cases import OURS, PACKAGES, PROBLEMS, TARGETS
from bench.speed.page import Study

COLOURS = ("black", "0.5", "#d55e00", "#0072b2", "#56b4e9", "#009e73", "#e69f00", "#cc79a7", "#80f")
MARKERS = "*osD^v<>P"
COLUMNS = 3


def draw(study: Study, path: Path, field: str) -> None:
    """`field` is the cost along the bottom: "warm" or "first"."""
    names = [name for name in PROBLEMS if (name, OURS) in study]
    rows = max(1, -(-len(names) // COLUMNS))
    figure = Figure(figsize=(9, 0.9 + 2.1 * rows), layout="constrained")
    panels = figure.subplots(rows, COLUMNS, sharex=True, sharey=True, squeeze=False).ravel()
    lines = {}
    for axes, name in zip(panels, names, strict=False):
        for sampler, colour, marker in zip(PACKAGES, COLOURS, MARKERS, strict=True):
            if rungs := study.get((name, sampler)):
                points = [getattr(rung.cost, field) for rung in rungs], [r.rmse for r in rungs]
                style = {"color": colour, "marker": marker, "linewidth": 1}
                (lines[sampler],) = axes.loglog(
                    *points, markersize=12 if sampler == OURS else 4, **style
                )
        axes.axhline(min(TARGETS), color="0.8", zorder=0)
        axes.set_title(name, fontsize="medium")
    figure.supxlabel(f"seconds of a {field} run", fontsize="medium")
    figure.supylabel("RMSE of ln Z", fontsize="medium")
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=5, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
