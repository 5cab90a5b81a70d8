"""All that knows Numba: kernels and their cache, frames, views, hooks, vector code, and users' functions."""

from . import internals

internals.require_essentials()
