"""The figure of the losses."""

from typing import Any

import numpy as np

from semis_jax.applications.structural.updating.damage import Damage
from semis_jax.reports.plots_style import ACCENT, GREY, INK, as_text, new_figure, tidy

# A verdict's marker differs as well as its colour, for print.
_STYLES = {
    "damaged": (ACCENT, "s"),
    "sound": (INK, "o"),
    "unclear": (GREY, "D"),
    "undetermined": (GREY, "x"),
}
_LONGEST_NAME = 40


def plot_damage(damage: Damage) -> Any:
    """Draw each stiffness's loss with its 95% interval and verdict, the first at the bottom.

    Args:
        damage: From `assess_damage`.

    Returns:
        A Matplotlib figure.

    Raises:
        ImportError: Without the `plot` extra.

    Examples:
        >>> building = structural.shear_building([4e6, 3e6], [1e3, 1e3])
        >>> modes = structural.Modes([5.9, 14.8], [[0.5, 0.9], [0.9, -0.5]])
        >>> update = structural.update_structure(0, building, modes, sj.SeMIS.paper())
        >>> structural.plot_damage(structural.assess_damage(update, update)).savefig("damage.png")
    """
    figure = new_figure(6.4, 1.5 + 0.28 * len(damage.names))
    axes = figure.subplots()
    for verdict, (colour, marker) in _STYLES.items():
        rows = np.flatnonzero(np.array(damage.verdicts) == verdict)
        if len(rows):
            axes.hlines(rows, *(100 * damage.interval[rows].T), color=colour)
            axes.plot(100 * damage.loss[rows], rows, marker, color=colour, ms=5, label=verdict)
    axes.axvline(0, color="black", linewidth=0.6)
    axes.axvline(100 * damage.threshold, color=GREY, linestyle=":", label="threshold")
    names = [name[:_LONGEST_NAME] + "…" * (len(name) > _LONGEST_NAME) for name in damage.names]
    axes.set_yticks(range(len(names)), list(map(as_text, names)))
    axes.set(xlabel="loss of stiffness (%), with its 95% interval", ylim=(-0.6, len(names) - 0.4))
    # An undetermined stiffness may seem many times its reference, and would squeeze the rest.
    axes.set_xlim(left=max(axes.get_xlim()[0], -100))
    tidy(axes)
    figure.legend(frameon=False, loc="outside upper center", ncols=5, fontsize=9)
    return figure
