"""Compilation, argument checks, errors, files and plots: what every layer uses."""

from . import internals

internals.require_all()
