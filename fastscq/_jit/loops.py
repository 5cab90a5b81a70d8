"""The plainest loops, which views do not offer as operators."""

from typing import Any

from .kernel import kernel


@kernel(inline=True)
def copy(target: Any, source: Any) -> None:
    """All of `source`, to the start of `target`."""
    for i in range(len(source)):
        target[i] = source[i]


@kernel(inline=True)
def clear(values: Any) -> None:
    for i in range(len(values)):
        values[i] = 0.0
