"""A run of any integrator: chunks, progress, Ctrl-C, checkpoints and the solution."""
