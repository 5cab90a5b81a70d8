"""Where the pickles of 0.2.0 look for `MultiTerm`."""

from .._memory.multiterm import MultiTerm

__all__ = ["MultiTerm"]
