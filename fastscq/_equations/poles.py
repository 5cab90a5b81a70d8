"""A pole of f just beyond zero, which a solution that undershoots must not cross."""

from collections.abc import Callable

import numpy as np

from .._support.checks import Array
from .._support.team import Team

_NEAREST = 1e-30  # of a value: a pole is looked for from there on
_HALVINGS = 24  # of those decades, which comes within 1e-5 of the pole
_POLE = 100.0  # times the bend halfway
_SMOOTH = (0.55, 0.9)  # the bend at a quarter, over that halfway: 0.75 for a square and 0.625 for a cube
_ROUNDING = 1e-13


def poles_passed(
    f: Callable[[Array], Array], state: Array, is_across: Array, team: Team, is_pointwise: bool = True
) -> Array:
    """For each unknown that `is_across` zero and beyond a pole of f, that pole's size; otherwise 0. It is collective.

    Saturating kinetics such as -u / (K + u) holds an undershoot back before -K, however narrow that barrier is. A step
    that jumps it finds a false solution with a small error, where the term drives the value on.
    """
    poles = np.zeros(len(state))
    if not team.any(is_across.any()):
        return poles
    at_zero = f(np.where(is_across, 0.0, state)).copy()
    chord = f(state) - at_zero

    def bend(shares: Array | float) -> Array:
        """Away from the chord and back towards zero. Linear terms have none, and at a pole it changes its sign."""
        return -np.sign(state) * (f(np.where(is_across, shares * state, state)) - at_zero - shares * chord)

    half, quarter = bend(0.5), bend(0.25)
    is_bent = np.abs(half) > _ROUNDING * (np.abs(at_zero) + np.abs(chord))
    is_suspect = is_across & is_bent & ~((_SMOOTH[0] < quarter / half) & (quarter / half < _SMOOTH[1]))
    if not team.any(is_suspect.any()):
        return poles
    if not is_pointwise:  # then unknowns cannot be moved by different shares at once
        singly = (poles_passed(f, state, np.arange(len(state)) == i, team) for i in np.flatnonzero(is_suspect))
        return next((found for found in singly if found.any()), poles)
    held, driven = np.where(is_suspect, _NEAREST, 1.0), np.ones(len(state))
    for _ in range(_HALVINGS):
        middle = np.sqrt(held * driven)
        is_driven = bend(middle) < -_ROUNDING * np.abs(at_zero)
        held, driven = np.where(is_driven, held, middle), np.where(is_driven, middle, driven)
    return np.where(is_suspect & (bend(driven) < -_POLE * np.abs(half)), driven * np.abs(state), poles)
