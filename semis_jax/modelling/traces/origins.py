"""Tell from an equation's traceback whether the user's code made it, and whether just now."""

import contextlib
import functools
import itertools
import os
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jax.extend.core import JaxprEqn

from semis_jax.modelling.traces import jaxprs

OUR_FOLDER = f"{Path(__file__).parents[2]}{os.sep}"
# Code that reads nothing that a user would change.
_LIBRARIES = (
    jaxprs.JAX_FOLDER,
    OUR_FOLDER,
    f"-packages{os.sep}numpyro{os.sep}",
    contextlib.__file__,  # through which JAX calls some of its own functions
)


def marked_caller() -> Callable[..., Any]:
    """A function that calls its first argument, from a frame whose code no other frame has."""

    def call(function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)

    return types.FunctionType(call.__code__.replace(), {})


def holds_users_code(equation: JaxprEqn, unless_under: Any = None) -> bool:
    """Whether its bodies hold the user's code, other than that traced under a marked caller."""
    mark = getattr(unless_under, "__code__", None)
    for body in jaxprs.bodies(equation):
        source = jaxprs.source_of(body)
        if not body.eqns and source and not is_library(source):
            return True
        for inner in body.eqns:
            traceback = inner.source_info.traceback
            codes = traceback.raw_frames()[0] if traceback else []
            if _by_user(codes) and not any(code is mark for code in codes):
                return True
            if holds_users_code(inner, unless_under):
                return True
    return False


def _by_user(codes: list[types.CodeType]) -> bool:
    """Frames beyond the start of the body's own trace are those of whoever first called it."""
    within = itertools.takewhile(lambda code: not code.co_name.startswith("trace_to_jaxpr"), codes)
    return not all(is_library(code.co_filename) for code in within)


@functools.lru_cache(maxsize=1024)
def is_library(source: str) -> bool:
    return any(folder in source for folder in _LIBRARIES)
