"""What a person is told on standard error. No run fails because that stream is missing, closed or broken."""

import contextlib
import sys
from typing import Any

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
