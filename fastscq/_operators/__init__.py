"""Fractional integrals and derivatives of sampled data."""
