"""What a run keeps on the host from one batch of a NumPy likelihood's calls to the next.

Compiled programs are shared between runs, so it can't be a part of the model. The calls are made
on the run's own thread, and find it there.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from semis_jax.modelling.bridges.blobs import Blobs
from semis_jax.modelling.bridges.sharing import Sharer


@dataclass
class Visit:
    host: Any = None  # whose calls it is for; a likelihood may call another model
    blobs: Blobs | None = None
    sharer: Sharer | None = None

    @contextlib.contextmanager
    def attended(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_current: ContextVar[Visit | None] = ContextVar("visit", default=None)


def visit_to(host: Any) -> Visit:
    """The run's; or outside one, as under `jit`, one for this batch alone."""
    visit = _current.get()
    return visit if visit is not None and visit.host is host else Visit(host)
