"""Compile quickly: lighter options on the CPU, and a run's programs side by side."""

import functools
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

# Together these nearly halve the time to compile a step, and it runs as fast.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


class Program:
    """`function` under `jax.jit`, for calls from the host. Traced code calls `function` itself.

    The options depend on the backend, which mustn't start on import, so it is jitted on first use.
    """

    def __init__(self, function: Callable[..., Any], **jit_options: Any) -> None:
        self.function, self._jit_options = function, jit_options

    @functools.cached_property
    def jitted(self) -> Any:
        return jax.jit(self.function, compiler_options=_options(), **self._jit_options)

    def __call__(self, *arguments: Any) -> Any:
        return self.jitted(*arguments)


def program(**jit_options: Any) -> Callable[[Callable[..., Any]], Program]:
    return functools.partial(Program, **jit_options)


class Call(NamedTuple):
    program: Program
    arguments: tuple[Any, ...]

    def __call__(self) -> Any:
        return self.program.jitted(*self.arguments)


def compile_together(calls: Sequence[Call]) -> None:
    """Fill JAX's cache for these calls. Each is traced here while earlier ones are compiled."""
    leaves, structure = jax.tree.flatten(calls[0].arguments)
    signature = tuple(jax.typeof(x) if isinstance(x, jax.Array) else x for x in leaves)
    if next(_visits(structure, signature)) > 0:
        return
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        try:
            lowered = (call.program.jitted.lower(*call.arguments) for call in calls)
            for job in [pool.submit(each.compile) for each in lowered]:
                job.result()
        finally:
            pool.shutdown(cancel_futures=True)


@functools.lru_cache(maxsize=256)
def _visits(*_signature: Any) -> Iterator[int]:
    """A counter for each signature, so that a warm run doesn't pay even for the look-ups."""
    return itertools.count()


@functools.cache
def _options() -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    return {name: value for name, value in _CPU_OPTIONS.items() if _is_known(name, value)}


def _is_known(name: str, value: Any) -> bool:
    """XLA's options come and go between versions."""
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
