"""The flags that the commands share, and what they set up: precision, cache and method."""

import argparse
import os
import sys
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

import semis_jax as sj
from semis_jax.driver.storage.disk_cache import SharedFolderError

_LADDER_SETTINGS = ("num_samples", "level_probability", "max_levels", "max_calls")
_METHODS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "semis": (sj.SeMIS, ("target_error", "min_ess", "max_calls", "frugal")),
    "paper": (sj.SeMIS.paper, _LADDER_SETTINGS),
    "sus": (sj.SuS, _LADDER_SETTINGS),
    "abus": (sj.ABUS, _LADDER_SETTINGS),
}
_SETTINGS = {
    "target_error": ("X", "semis: stop at this error of ln Z"),
    "min_ess": ("N", "semis: and at this effective sample size"),
    "max_calls": ("N", "the most likelihood calls, such as 2e6"),
    "num_samples": ("N", "paper, sus, abus: samples a level"),
    "level_probability": ("P", "paper, sus, abus: the chance of passing a level"),
    "max_levels": ("N", "paper, sus, abus: the most levels"),
}


def add_output_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object, and no text")
    parser.add_argument("--traceback", action="store_true", help="show where an error arose")


def add_sampling_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("sampling")
    group.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    group.add_argument(
        "--method", type=str.lower, choices=_METHODS, default="semis", help="default: semis"
    )
    for name, (metavar, text) in _SETTINGS.items():
        group.add_argument(flag(name), type=float, metavar=metavar, help=text)
    group.add_argument(
        "--frugal",
        action=argparse.BooleanOptionalAction,
        help="semis: spend few calls (default: where there is no gradient)",
    )
    group.add_argument("--float32", action="store_true", help="compute in float32, not float64")
    group.add_argument("--no-cache", action="store_true", help="keep no compiled programs on disk")
    group.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show progress on standard error (default: in a terminal)",
    )


def set_up(arguments: argparse.Namespace) -> None:
    """Apply the flags to JAX, and replace `arguments.method` by the method that it names."""
    jax.config.update("jax_enable_x64", not getattr(arguments, "float32", False))
    if not hasattr(arguments, "method"):
        return
    arguments.method = _build_method(arguments)
    if arguments.no_cache:
        _use_no_cache()
    else:
        _use_compilation_cache()


def _build_method(arguments: argparse.Namespace) -> Any:
    build, known = _METHODS[arguments.method]
    names = (*_SETTINGS, "frugal")
    given = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    for name in given.keys() - set(known):
        raise ValueError(
            f"{flag(name)} isn't a setting of --method {arguments.method}, "
            f"which takes {', '.join(map(flag, known))}."
        )
    return build(**given)


def _use_compilation_cache() -> None:
    """JAX's own variables take precedence. A cache only saves time, so a run goes on without it."""
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    is_remote = "://" in (chosen or "")
    if is_remote or chosen == "" or not jax.config.values["jax_enable_compilation_cache"]:
        return
    try:
        sj.enable_cache(chosen)
    except SharedFolderError as error:
        print(f"semis: compiled programs aren't kept. {error}", file=sys.stderr)
        _use_no_cache()
    except (OSError, RuntimeError):  # there is no folder to write to, or no home
        pass


def _use_no_cache() -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
