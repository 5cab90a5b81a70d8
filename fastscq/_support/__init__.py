"""Argument checks, errors, files, the guard on RAM, ranks and plots: plain Python that every layer uses."""
