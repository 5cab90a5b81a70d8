"""Dense, tridiagonal, banded and sparse systems, and a user's own solver: factor, then solve."""
