"""Discretisations in space, with their boundaries and sources."""
