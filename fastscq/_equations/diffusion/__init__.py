"""Diffusion problems, discrete in space."""
