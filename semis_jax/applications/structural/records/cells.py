"""The cells of a text table: numbers in either decimal style, and times of day."""

import math
import re
import unicodedata

_CLOCK = re.compile(r"(?<![\d:+-])(\d{1,2}):(\d\d)(?::(\d\d))?([.,]\d+)?(?:\s*([ap])m)?", re.I)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,'’\s]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.'’\s]\d{3})+(,\d*)?"),
}
_GROUP_MARKS = {".": re.compile(r"[,'’\s]"), ",": re.compile(r"[.'’\s]")}
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "D": "e", "d": "e"})  # 1.5D-3 is Fortran's
_MISSING = {"", "-", "na", "n/a", "#n/a", "null", "none"}
_DAY = 86400.0


def number(cell: str, decimal: str) -> float | None:
    """The cell's value: NaN if it is marked as missing, and None if it is text."""
    if decimal == "." or "." not in cell:
        try:
            return float(cell if decimal == "." else cell.replace(",", "."))
        except ValueError:
            pass
    if cell.lower() in _MISSING:
        return math.nan
    cell = unicodedata.normalize("NFKC", cell).translate(_SPELLINGS)
    if _GROUPED[decimal].fullmatch(cell):
        cell = _GROUP_MARKS[decimal].sub("", cell)
    elif decimal == "," and "." in cell:
        return None
    try:
        return float(cell.replace(decimal, "."))
    except ValueError:
        return None


def is_number(cell: str, decimal: str) -> bool:
    value = number(cell, decimal)
    return value is not None and not math.isnan(value)


def clock(cell: str) -> float | None:
    """The seconds in h:mm:ss.fff or mm:ss.fff. A date is ignored, so its order doesn't matter."""
    match = _CLOCK.search(cell)
    if not match:
        return None if cell else math.nan
    first, second, third, fraction, half = match.groups()
    part = float("0." + fraction[1:]) if fraction else 0.0
    if third is None:
        return 60 * int(first) + int(second) + part
    hours = int(first) % 12 + 12 * (half.lower() == "p") if half else int(first)
    return 3600 * hours + 60 * int(second) + int(third) + part


def clock_period(cell: str) -> float:
    """After how many seconds a clock that is written like this one starts again."""
    match = _CLOCK.search(cell)
    return 3600.0 if match and match[3] is None else _DAY
