"""The flags that the commands share, and what they set up: precision, cache and method."""

import argparse
import os
from pathlib import Path
from typing import Any

import jax

import semis_jax as sj

_LADDER_SETTINGS = ("num_samples", "level_probability", "max_levels", "max_calls")
_METHODS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "semis": (sj.SeMIS, ("target_error", "min_ess", "max_calls")),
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
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        _use_compilation_cache()


def _build_method(arguments: argparse.Namespace) -> Any:
    build, known = _METHODS[arguments.method]
    given = {name: value for name in _SETTINGS if (value := getattr(arguments, name)) is not None}
    for name in given.keys() - set(known):
        raise ValueError(
            f"{flag(name)} isn't a setting of --method {arguments.method}, "
            f"which takes {', '.join(map(flag, known))}."
        )
    return build(**given)


def _use_compilation_cache() -> None:
    """JAX's own variables take precedence. Without a folder to write to, there is no cache."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "semis_jax"
            # The cache holds code that will be run, so no one else may write to it.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        if not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
