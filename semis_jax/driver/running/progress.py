"""One line on standard error that follows a long run or study."""

import math
import shutil
import sys
import time
from typing import Self

from semis_jax.driver.results.summary import with_error
from semis_jax.methods.contract import DONE, Status

_QUIET_START = 1.0  # seconds: work that ends sooner shows nothing unless asked to
_REDRAW, _LOG_EVERY = 0.2, 10.0


class Progress:
    """In a terminal or a notebook the line is redrawn. Elsewhere, if asked for, lines add up."""

    def __init__(self, wanted: bool | None, runs: int | None) -> None:
        self._live = _is_live()
        self._shown = self._live if wanted is None else bool(wanted)
        self._runs, self._began = runs, time.monotonic()
        self._due = self._began + (_QUIET_START if wanted is None else 0.0)
        self._drawn = 0  # the width of the line on the screen
        self._is_compiling = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._drawn:
            self._write("\r" + " " * self._drawn + "\r")

    def update(self, status: Status, runs_done: int) -> None:
        now = time.monotonic()
        # A line that says "compiling" is replaced as soon as that is over.
        if self._shown and (now >= self._due or (self._live and self._is_compiling)):
            self._due, self._is_compiling = now + (_REDRAW if self._live else _LOG_EVERY), False
            self._show(self._describe(status, runs_done))

    def compiling(self, purpose: str) -> None:
        """Shown at once, since nothing more can be until it is over."""
        if self._shown:
            self._is_compiling = True
            self._show(f"compiling {purpose}")

    def _show(self, text: str) -> None:
        minutes, seconds = divmod(int(time.monotonic() - self._began), 60)
        line = f"semis {minutes}:{seconds:02}  {text}"
        if self._live:
            line = line.ljust(self._drawn)[: shutil.get_terminal_size().columns - 1]
            self._drawn = len(line)
        self._write(f"\r{line}" if self._live else f"{line}\n")

    def _describe(self, status: Status, runs_done: int) -> str:
        level = f"level {status.num_levels.max()}"
        if self._runs is not None:
            # Lanes that only fill a batch are done from the start, with no call made.
            ended = ((status.phase == DONE) & (status.tally.calls > 0)).sum()
            return f"{runs_done + ended:,} of {self._runs:,} runs done, the next at {level}"
        value, error = float(status.log_evidence), float(status.log_evidence_error)
        parts = [level, f"{int(status.tally.calls):,} calls"]
        if math.isfinite(value):
            known = math.isfinite(error)
            parts.append(f"ln Z {with_error(value, error) if known else format(value, '.2f')}")
        return ", ".join(parts)

    def _write(self, text: str) -> None:
        try:
            print(text, end="", file=sys.stderr, flush=True)
        except (OSError, ValueError):
            self._shown = False  # a closed terminal must not end the run


def _is_live() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
