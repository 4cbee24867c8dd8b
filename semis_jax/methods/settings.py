"""Checks for a method's settings. Each returns a plain Python value, which hashes and saves."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

# Calls are counted in int32, with room for the step that passes the budget.
MOST_CALLS = 2_000_000_000


def whole_number(name: str, value: Any, low: int, high: int = MOST_CALLS) -> int:
    """An integer in [low, high]. A float such as 1e6 will do."""
    number = _number(name, value)
    if not math.isfinite(number) or number != int(number):
        raise ValueError(f"{name} must be a whole number, but it is {value!r}.")
    if not low <= number <= high:
        raise ValueError(f"{name} must be from {low:,} to {high:,}, but it is {int(number):,}.")
    return int(number)


def positive_number(name: str, value: Any) -> float:
    """A finite number above zero."""
    number = _number(name, value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, but it is {value!r}.")
    return float(number)


def number_between(name: str, value: Any, low: float, high: float) -> float:
    """A number in [low, high]."""
    number = _number(name, value)
    if not low <= number <= high:
        raise ValueError(f"{name} must be from {low:g} to {high:g}, but it is {value!r}.")
    return float(number)


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, but it is {value!r}.")
    return str(value)


def choice_or_none(name: str, value: Any) -> bool | None:
    if value is not None and not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True, False or None, but it is {value!r}.")
    return None if value is None else bool(value)


def store(settings: Any, **values: Any) -> None:
    """Put checked values into a frozen dataclass, from its `__post_init__`."""
    for name, value in values.items():
        object.__setattr__(settings, name, value)


def _number(name: str, value: Any) -> Any:
    if getattr(value, "shape", None) == ():
        try:
            value = np.asarray(value).item()
        except TypeError:
            raise TypeError(f"{name} must be a plain number, not a traced one.") from None
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but it is {value!r}.")
    return value
