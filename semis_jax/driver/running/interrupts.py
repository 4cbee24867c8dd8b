"""Hold Ctrl-C and SIGTERM back until the work done so far is saved."""

import os
import signal
import threading
from types import FrameType
from typing import Any, Self


class Interrupts:
    """While `holding`, the first signal waits for `deliver`. A second one acts at once."""

    def __init__(self) -> None:
        self.holding = True
        self.pending = 0
        self._process = os.getpid()
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        self._install()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._restore()
        if self.pending and kind is not KeyboardInterrupt:
            signal.raise_signal(self.pending)

    def deliver(self, number: int) -> None:
        """Let the signal do what it would have done. If the program lives on, so does the run."""
        self.pending = 0
        self._restore()
        signal.raise_signal(number)
        self._install()

    def _receive(self, number: int, _frame: FrameType | None) -> None:
        # A pool's worker that was forked meanwhile has this handler too, and nothing to save.
        if self.holding and os.getpid() == self._process:
            self.pending = number
            self._restore()
        else:
            self.deliver(number)

    def _install(self) -> None:
        if threading.current_thread() is not threading.main_thread():
            return
        for number in (signal.SIGINT, signal.SIGTERM):
            # None is a handler from outside Python, which couldn't be put back.
            if signal.getsignal(number) not in (None, signal.SIG_IGN):
                self._handlers[number] = signal.signal(number, self._receive)

    def _restore(self) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())
