"""Compile quickly: lighter options on the CPU, and a run's programs side by side."""

import functools
import itertools
import os
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, Self

import jax
import numpy as np

# Together these nearly halve the time to compile a step. It runs as fast, but for scatters, as in
# the gradient of `x[groups]`, which take about twice as long without the fusion emitters.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
_MOST_AT_ONCE = 4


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


class Compiler:
    """Fills JAX's cache in the background, while the caller traces and runs other programs."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(min(_cores(), _MOST_AT_ONCE))
        self._jobs: dict[Hashable, Future[Any] | None] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def begin(self, name: Hashable, call: Call) -> None:
        if name in self._jobs:
            return
        self._jobs[name] = None
        leaves, structure = jax.tree.flatten(call.arguments)
        signature = tuple((x.shape, x.dtype) if isinstance(x, jax.Array) else x for x in leaves)
        if next(_visits(call.program, structure, signature)) == 0:
            # Tracing stays on this thread, where the caller's JAX settings hold.
            lowered = call.program.jitted.lower(*call.arguments)
            self._jobs[name] = self._pool.submit(lowered.compile)

    def wait(self, name: Hashable) -> None:
        if job := self._jobs[name]:
            job.result()


@functools.lru_cache(maxsize=256)
def _visits(*_signature: Any) -> Iterator[int]:
    """A counter for each signature, so that a warm run doesn't pay even for the look-ups."""
    return itertools.count()


@functools.cache
def _options() -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    # Each part that a program is split into has a cost, which only idle cores make up for.
    options = {**_CPU_OPTIONS, "xla_cpu_parallel_codegen_split_count": min(_cores(), 32)}
    return {name: value for name, value in options.items() if _is_known(name, value)}


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _is_known(name: str, value: Any) -> bool:
    """XLA's options come and go between versions."""
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
