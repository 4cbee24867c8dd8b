"""The paper's Figures 6 to 9, by its three methods and the default.

    python -m bench.structural.figures [--out docs/figures]

It runs whatever `bench.structural.updating` hasn't kept already.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

from bench.store import parser_of
from bench.structural.updating import METHODS, Case, damage, is_damaged, updated

COLOURS = dict(zip(METHODS, ("#0072b2", "#e69f00", "#009e73", "#cc79a7"), strict=True))
LABELS = {"default": "SeMIS()", "paper": "SeMIS.paper", "SuS": "SuS", "aBUS": "aBUS"}


def grouped_bars(axes, names, means, deviations) -> None:
    """A bar a method for each name, with three standard deviations."""
    for index, method in enumerate(METHODS):
        axes.bar(
            np.arange(len(names)) + 0.2 * (index - 1.5),
            means[method],
            0.2,
            yerr=3 * deviations[method],
            color=COLOURS[method],
            label=LABELS[method],
            error_kw={"linewidth": 0.7},
        )
    axes.set_xticks(range(len(names)), [name.replace("torsion", "θ") for name in names])


def parameters() -> plt.Figure:
    figure, panels = plt.subplots(2, figsize=(8, 4.6))
    updates = {method: updated(Case(method=method)) for method in METHODS}
    for axes, kind in zip(panels, ("stiffness", "mass"), strict=True):
        draws = {method: getattr(update, kind) for method, update in updates.items()}
        grouped_bars(
            axes,
            list(getattr(updates["default"].structure, kind)),
            {method: values.mean(axis=0) for method, values in draws.items()},
            {method: values.std(axis=0) for method, values in draws.items()},
        )
        axes.set_ylabel(f"{kind} multiplier")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def fit() -> plt.Figure:
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.1))
    first = updated(Case())
    numbers = np.arange(1, len(first.modes) + 1)
    before = {"color": "0.4", "marker": "x", "linestyle": ":", "label": "before updating"}
    left.plot(numbers, first.nominal_frequencies / first.modes.frequencies, **before)
    right.plot(numbers, first.nominal_mac, **before)
    for method, marker in zip(METHODS, "os^v", strict=True):
        update = updated(Case(method=method))
        style = {"color": COLOURS[method], "marker": marker, "fillstyle": "none", "linewidth": 0.8}
        ratios = update.frequencies / update.modes.frequencies
        left.plot(numbers, ratios, label=LABELS[method], **style)
        right.plot(numbers, update.mac, **style)
    left.axhspan(0.97, 1.03, color="0.92", zorder=0)
    right.axhline(0.98, color="0.7", zorder=0)
    left.set(xlabel="mode", xticks=numbers, ylabel="model / identified frequency")
    right.set(xlabel="mode", xticks=numbers, ylabel="MAC")
    figure.legend(*left.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def samples() -> plt.Figure:
    figure, panels = plt.subplots(2, 3, figsize=(8, 5.2), sharex=True, sharey=True)
    for row, partial in zip(panels, (False, True), strict=True):
        for axes, pattern in zip(row, (None, 1, 2), strict=True):
            for method in reversed(METHODS):
                draws = updated(Case(pattern, method=method, partial=partial)).stiffness[::20]
                style = {"color": COLOURS[method], "label": LABELS[method], "linewidths": 0}
                axes.scatter(draws[:, 2], draws[:, 6], 4, alpha=0.6, **style)
            title = f"pattern {pattern or 0}" + ", partial data" * partial
            axes.set(title=title, xlim=(0, 1.5), ylim=(0, 1.5))
    figure.supxlabel("multiplier x 3", fontsize="medium")
    figure.supylabel("multiplier y 3", fontsize="medium")
    panels[0, 0].legend(loc="lower right", markerscale=3, reverse=True)
    return figure


def losses() -> plt.Figure:
    figure, panels = plt.subplots(2, 2, figsize=(11, 5.2), sharex=True, sharey="row")
    for row, partial in zip(panels, (False, True), strict=True):
        for axes, pattern in zip(row, (1, 2), strict=True):
            found = {m: damage(Case(pattern, method=m, partial=partial)) for m in METHODS}
            grouped_bars(
                axes,
                found["default"].names,
                {method: 100 * one.loss for method, one in found.items()},
                {method: 100 * one.deviation for method, one in found.items()},
            )
            for index in np.flatnonzero(is_damaged(pattern)):
                axes.axvspan(index - 0.5, index + 0.5, color="0.92", zorder=0)
            for index in np.flatnonzero(np.array(found["default"].verdicts) == "undetermined"):
                axes.text(index, 0.93, "?", ha="center", transform=axes.get_xaxis_transform())
            axes.axhline(0, color="black", linewidth=0.6)
            title = f"pattern {pattern}" + ", partial data" * partial
            axes.set(title=title, xlim=(-0.5, 11.5), ylim=(-100, 125) if partial else (-35, 100))
        row[0].set_ylabel("loss of stiffness (%)")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def main() -> None:
    parser = parser_of(__doc__)
    parser.add_argument("--out", type=Path, default=Path("docs/figures"))
    folder = parser.parse_args().out
    folder.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    plt.rcParams.update({"figure.constrained_layout.use": True, "font.size": 9})
    for draw in (parameters, fit, samples, losses):
        draw().savefig(folder / f"structural_{draw.__name__}.png", dpi=90)


if __name__ == "__main__":
    main()
