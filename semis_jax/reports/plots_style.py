"""What the figures share. None of it touches Matplotlib's settings or pyplot's open figures."""

import functools
import io
from typing import Any

from semis_jax.driver.results.summary import printable
from semis_jax.modelling.extras import require

# These two can be told apart with any colour vision, and in grey.
INK, ACCENT, GREY = "#1f5f99", "#d55e00", "#777777"


def new_figure(width: float, height: float, layout: str | None = "constrained") -> Any:
    figure = require("matplotlib.figure", "plot").Figure(figsize=(width, height), layout=layout)
    # A notebook shows a figure by itself only once pyplot has been used.
    figure._repr_png_ = functools.partial(_png, figure)
    return figure


def _png(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", bbox_inches="tight")
    return buffer.getvalue()


def tidy(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)


def as_text(name: str) -> str:
    """A user's name, which Matplotlib must not read as mathematics."""
    return printable(name).replace("$", r"\$")
