"""Tables that a benchmark writes into a page, between `<!-- NAME -->` and `<!-- end -->`."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

# A normal error is this far out less than once in a million runs, so no study sees it by chance.
WRONG_ERRORS = 5


def is_wrong(miss: ArrayLike, error: ArrayLike) -> np.ndarray:
    """Whether a run is further off than its stated error allows. A NaN is."""
    return ~(np.abs(miss) <= WRONG_ERRORS * np.asarray(error))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def fill_page(page: Path, parts: Mapping[str, str]) -> None:
    """Replace these parts of the page. Where there is no page, make one of them alone."""
    bare = "".join(f"## {name}\n\n<!-- {name} -->\n<!-- end -->\n\n" for name in parts)
    text = page.read_text(encoding="utf-8") if page.exists() else bare

    def fill(place: re.Match[str]) -> str:
        return f"<!-- {place[1]} -->\n{parts[place[1]]}\n<!-- end -->"

    pattern = rf"<!-- ({'|'.join(parts)}) -->.*?<!-- end -->"
    page.parent.mkdir(parents=True, exist_ok=True)
    page.write_text(re.sub(pattern, fill, text, flags=re.S), encoding="utf-8")


def thousands(calls: float) -> str:
    return f"{calls / 1000:,.0f}k"
