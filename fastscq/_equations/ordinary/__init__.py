"""Ordinary equations, differential and Volterra."""
