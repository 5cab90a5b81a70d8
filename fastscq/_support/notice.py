"""One line that tells a person at a terminal or a notebook why a first call takes seconds."""

import contextlib
import sys
from typing import Any

from numba.core import event

_TEXT = "fastscq: compiling kernels for their first use, which takes a few seconds"
_NOTEBOOKS = ("ipykernel", "marimo")


def _is_watched(stream: Any) -> bool:
    return type(stream).__module__.startswith(_NOTEBOOKS) or stream.isatty()


class _Notice(event.Listener):
    """Numba reports a compilation only once the cache has failed to supply it."""

    def __init__(self, kind: type[Any]) -> None:
        self._kind, self._is_due = kind, True

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        # An inner kernel alone is part of the user's own function, which compiles in every process.
        if self._is_due and isinstance(dispatcher, self._kind) and not dispatcher.is_inner:
            self._is_due = False
            with contextlib.suppress(AttributeError, OSError, ValueError):  # no stream, or a closed one
                if _is_watched(sys.stderr):
                    print(_TEXT, file=sys.stderr, flush=True)

    def on_end(self, ended: Any) -> None:
        pass


def announce_first_compilation(kind: type[Any]) -> None:
    """Show the line once in this process, when a dispatcher of this class first has to compile."""
    event.register("numba:compile", _Notice(kind))
