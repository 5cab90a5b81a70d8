"""Compilation, argument checks, errors, files and plots: what every layer uses."""
