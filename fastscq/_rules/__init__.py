"""Schemes, and everything that follows from a generating function."""
