"""Fractional ordinary differential and Volterra equations."""
