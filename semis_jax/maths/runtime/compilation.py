"""Functions that are compiled when they are first needed, and that say so."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np

from semis_jax.maths.runtime.arrays import firm
from semis_jax.modelling.base import is_concrete
from semis_jax.modelling.bridges import relay
from semis_jax.modelling.core import ModelCore

# LLVM's lighter level compiles faster, and its code runs as fast. So do XLA's older emitters,
# where a version still has them, but for scatters, as in the gradient of `x[groups]`.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
}
# From JAX 0.10.2, YNNPACK's fused reductions give wrong sums for some shapes, as of `(A @ x) ** 2`
# under `vmap`. In 0.12 they are right, and up to twice as quick as XLA's own.
if (0, 10, 2) <= jax.__version_info__ < (0, 12):
    _CPU_OPTIONS["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
_MOST_PARTS = 32
# Trying out kernels takes several times as long as the rest of a first run.
_GPU_OPTIONS = {
    "xla_gpu_autotune_level": 0,
    "xla_gpu_enable_triton_gemm": False,
    "xla_gpu_experimental_enable_fusion_autotuner": False,
}

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


@contextlib.contextmanager
def announcing(listener: Callable[[str], None]) -> Iterator[None]:
    """Within this, `listener` is told the purpose of each program before it is compiled."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


class Program:
    """`function` under `jax.jit`. Given tracers, it becomes a part of the program being traced.

    On a CPU, one that isn't optimised compiles in a third of the time, and is 2 to 20 times slower.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        purpose: str,
        is_optimised: bool = True,
        **jit_options: Any,
    ) -> None:
        self._level = {} if is_optimised else {"xla_backend_optimization_level": 0}
        self.purpose, self._jit_options = purpose, jit_options
        self._by_platform: dict[str, Any] = {}
        self.traces = 0

        @functools.wraps(function)
        def exact(*arguments: Any) -> Any:
            with jax.default_matmul_precision("highest"):
                return function(*arguments)

        self.function = exact

    @property
    def jitted(self) -> Any:
        """Made on first use: the options depend on the backend, which mustn't start on import."""
        if (name := platform()) not in self._by_platform:

            @functools.wraps(self.function)
            def announced(*arguments: Any) -> Any:
                self.traces += 1
                if listener := _listener.get():
                    listener(self.purpose)
                return self.function(*arguments)

            options = _options(name) | (self._level if name == "cpu" else {})
            self._by_platform[name] = jax.jit(
                announced, compiler_options=options, **self._jit_options
            )
        return self._by_platform[name]

    def __call__(self, *arguments: Any) -> Any:
        if not is_concrete(arguments):
            return self.function(*arguments)
        return relay.call(self.jitted, *arguments)


class Routine(Program):
    """A program for code that runs in NumPy, whose arrays it takes and gives."""

    def _firm(self, arguments: tuple[Any, ...]) -> list[Any]:
        static = self._jit_options.get("static_argnums", ())
        return [
            argument if place in static or isinstance(argument, ModelCore) else firm(argument)
            for place, argument in enumerate(arguments)
        ]

    @contextlib.contextmanager
    def compiled_meanwhile(self, *arguments: Any) -> Iterator[None]:
        """On another thread, by a call with these arguments, which must leave it nothing to do."""
        with _side_threads() as start:
            start(lambda: relay.call(self.jitted, *self._firm(arguments)))
            yield

    def __call__(self, *arguments: Any) -> Any:
        outputs = super().__call__(*self._firm(arguments))
        if not is_concrete(outputs):
            return outputs
        for argument in arguments:
            if isinstance(argument, ModelCore):
                argument.raise_pending()  # at once, so that the rest of the step makes no calls
        return fetched(outputs)


Call = tuple[Program, tuple[Any, ...]]


def compile_together(calls: Iterable[Call]) -> None:
    """Each program for its arguments, side by side. If one is known already, so are the rest."""
    with _side_threads() as start:
        for each, arguments in calls:
            before, traced = each.traces, each.jitted.trace(*arguments)
            if each.traces == before:
                return
            start(traced.lower().compile)


@contextlib.contextmanager
def _side_threads() -> Iterator[Callable[[Callable[[], Any]], Any]]:
    """With this one's settings. A fault there is raised again by the call that needs its work."""
    x64, device = jax.enable_x64.value, jax.default_device.value

    def do(work: Callable[[], Any]) -> None:
        with jax.enable_x64(x64), jax.default_device(device):
            work()

    with ThreadPoolExecutor() as threads:
        yield lambda work: threads.submit(do, work)


def fetched(outputs: Any) -> Any:
    """As NumPy arrays. Here the host waits for the device, once for all of them."""
    if has_accelerator():
        outputs = jax.device_get(outputs)
    return jax.tree.map(np.asarray, outputs)


def program(purpose: str, **jit_options: Any) -> Callable[[Callable[..., Any]], Program]:
    return functools.partial(Program, purpose=purpose, **jit_options)


def routine(purpose: str, **jit_options: Any) -> Callable[[Callable[..., Any]], Routine]:
    return functools.partial(Routine, purpose=purpose, **jit_options)


def has_accelerator() -> bool:
    return platform() != "cpu"


def host_device() -> Any:
    """The default device, or if that is an accelerator, a CPU where JAX has one."""
    with contextlib.suppress(RuntimeError):
        if has_accelerator():
            return jax.local_devices(backend="cpu")[0]
    return jax.default_device.value


@functools.cache
def _options(platform: str) -> dict[str, Any]:
    # Each part that a program is split into has a cost, which only idle cores make up for.
    parts = {"xla_cpu_parallel_codegen_split_count": min(_cores(), _MOST_PARTS)}
    options = {"cpu": _CPU_OPTIONS | parts, "gpu": _GPU_OPTIONS}.get(platform, {})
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


def platform() -> str:
    """That of the device which JAX would use now. Every choice by the hardware asks this."""
    device = jax.default_device.value  # which `jax.default_backend` ignores
    return jax.default_backend() if device is None else str(getattr(device, "platform", device))
