"""What a person is told on standard error. No run fails because that stream is missing, closed or broken."""

import contextlib
import sys
from typing import Any

from numba.core import event

_TEXT = "fastscq: compiling kernels for their first use, which takes a few seconds"
_NOTEBOOKS = ("ipykernel", "marimo")
_UNUSABLE = (AttributeError, OSError, ValueError)  # of no stream, a broken one and a closed one


class ErrorStream:
    """Standard error as it is now. What it cannot take is dropped."""

    def __init__(self) -> None:
        self._stream: Any = getattr(sys, "stderr", None)
        self.encoding = getattr(self._stream, "encoding", None)

    def write(self, text: str) -> None:
        with contextlib.suppress(*_UNUSABLE):
            self._stream.write(text)

    def flush(self) -> None:
        with contextlib.suppress(*_UNUSABLE):
            self._stream.flush()

    def fileno(self) -> int:
        """By this, a progress bar learns the width of a terminal."""
        return self._stream.fileno()

    def is_watched(self) -> bool:
        with contextlib.suppress(*_UNUSABLE):
            return type(self._stream).__module__.startswith(_NOTEBOOKS) or self._stream.isatty()
        return False


class _Notice(event.Listener):
    """Says why a first call takes seconds. Numba reports a compilation only once the cache has failed to supply it."""

    def __init__(self, kind: type[Any]) -> None:
        self._kind, self._is_due = kind, True

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        # An inner kernel alone is part of the user's own function, which compiles in every process.
        if self._is_due and isinstance(dispatcher, self._kind) and not dispatcher.is_inner:
            self._is_due = False
            stream = ErrorStream()
            if stream.is_watched():
                print(_TEXT, file=stream, flush=True)

    def on_end(self, ended: Any) -> None:
        pass


def announce_first_compilation(kind: type[Any]) -> None:
    """Show the line once in this process, when a dispatcher of this class first has to compile."""
    event.register("numba:compile", _Notice(kind))
