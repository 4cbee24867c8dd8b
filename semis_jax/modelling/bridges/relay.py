"""Call a NumPy likelihood on the caller's thread, from a compiled program.

XLA makes its callbacks on threads of its own, where a database handle raises, the caller's
settings don't hold, and subnormal numbers are flushed. So the program runs on a side thread, and
its callbacks hand their work to the caller, who waits for it. A ticket, which travels through the
program with the model, says which caller that is.
"""

import contextlib
import contextvars
import itertools
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from typing import Any

import jax
import numpy as np

from semis_jax.modelling.base import is_concrete

NO_TICKET = 0
# Seconds between looks at a signal, on systems where a wait doesn't end for one.
_LOOK_UP = 0.2
# XLA copies an array of up to about twice this many bytes on the thread that asks.
_COPIED_AT_ONCE = 50_000

_numbers = itertools.count()
# An entry lasts for one call of a program. None means that it is cancelled.
_desks: dict[int, queue.SimpleQueue[Any] | None] = {}
_closing = threading.Lock()
_callers_errors = contextvars.ContextVar[Any]("callers_errors", default=None)


@contextlib.contextmanager
def numpy_silenced() -> Iterator[None]:
    """NumPy is as silent about inf and NaN as JAX is, but for the likelihood's own arithmetic."""
    token = _callers_errors.set(np.geterr())
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _callers_errors.reset(token)


def call(program: Callable[..., Any], *arguments: Any) -> Any:
    """`program(*arguments)`. If one of them is a model on the host, this thread makes its calls."""
    is_hosted = [getattr(argument, "on_host", False) for argument in arguments]
    if not any(is_hosted) or not is_concrete(arguments):
        return program(*arguments)
    ticket, desk = next(_numbers) % np.iinfo(np.int32).max + 1, queue.SimpleQueue[Any]()
    given = [
        x.with_ticket(ticket) if flag else x for x, flag in zip(arguments, is_hosted, strict=True)
    ]
    x64, device, outcome = jax.enable_x64.value, jax.default_device.value, Future[Any]()

    def run() -> None:
        with jax.enable_x64(x64), jax.default_device(device):
            _settle(outcome, lambda: jax.block_until_ready(program(*_transferred(given))))
        desk.put(None)
        with _closing:
            del _desks[ticket]

    _desks[ticket] = desk
    try:
        threading.Thread(target=contextvars.copy_context().run, args=(run,), name="semis").start()
        with np.errstate(**(_callers_errors.get() or {})):
            _serve(desk)
    finally:
        _close(ticket, desk)
    return outcome.result()


def _transferred(arguments: list[Any]) -> list[Any]:
    """With large arrays on the device already.

    A program that has to wait for one is run by a thread of XLA's own. Its callback then needs
    another of those to copy its inputs, and on one core would wait for ever.
    """

    def transfer(leaf: Any) -> Any:
        is_large = isinstance(leaf, np.ndarray) and leaf.nbytes > _COPIED_AT_ONCE
        return jax.device_put(leaf) if is_large else leaf

    return jax.block_until_ready(jax.tree.map(transfer, arguments))


def hand_over(ticket: int, work: Callable[[], Any]) -> Any:
    """`work()`, on the thread that holds the ticket; or here, if there is none.

    Raises:
        CancelledError: the ticket is cancelled.
    """
    if ticket == NO_TICKET:
        return work()
    answer = Future[Any]()
    with _closing:
        if (desk := _desks[ticket]) is None:
            raise CancelledError
        desk.put((answer, work))
    return answer.result()


def cancel(ticket: int) -> None:
    """Hand over no more work for this ticket."""
    with _closing:
        if ticket in _desks:
            _desks[ticket] = None


def _serve(desk: queue.SimpleQueue[Any]) -> None:
    while True:
        try:
            request = desk.get(timeout=_LOOK_UP)
        except queue.Empty:
            continue
        if request is None:
            return
        answer, work = request
        try:
            answer.set_result(work())
        finally:
            answer.cancel()  # if it wasn't given, the program mustn't wait for it


def _settle(future: Future[Any], work: Callable[[], Any]) -> None:
    try:
        future.set_result(work())
    except BaseException as error:
        future.set_exception(error)


def _close(ticket: int, desk: queue.SimpleQueue[Any]) -> None:
    """Let a program whose caller is leaving run to its end with no more calls."""
    cancel(ticket)
    while not desk.empty():
        if request := desk.get():
            request[0].cancel()
