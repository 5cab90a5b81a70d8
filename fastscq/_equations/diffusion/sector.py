"""How far a diffusion problem's rates are from the positive axis, from products and the solves of a step alone.

The rates, with stiffness u = rate mass u, are quotients of two numerical ranges. Unlike the rates, those also
show what advection does before it decays. They are taken on a few vectors, both smooth and rough.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from ..._linear.krylov import orthonormalised
from ..._linear.pattern import rough_vector
from ..._linear.pencil import Pencil
from ..._support.checks import Array, as_floats
from .nonlinear import largest
from .terms import Terms

_SOLVES, _PRODUCTS = 2, 8  # rounds of each


def _angle(matrix: Array) -> float:
    """Of the narrowest sector around the positive axis that holds its numerical range; pi if that is no half-plane."""
    if not np.isfinite(matrix).all():
        return math.pi
    try:
        slopes = scipy.linalg.eigvalsh(1j * (matrix - matrix.T), matrix + matrix.T)
    except np.linalg.LinAlgError:
        return math.pi
    return math.atan(largest(slopes))


class _Subspace:
    """Of real vectors, in which a complex unknown takes two places."""

    def __init__(self, terms: Terms, most: int) -> None:
        self._terms, self._rows, self._count = terms, np.empty((most, terms.parts * terms.size)), 0

    @property
    def basis(self) -> Array:
        return self._rows[: self._count]

    def add(self, vector: Array) -> Array:
        """Returns the unknowns of what is new in it, or of the vector itself if nothing is."""
        new = orthonormalised(as_floats(vector), self.basis, self._terms.team)
        if new is None:
            return vector
        self._rows[self._count], self._count = new, self._count + 1
        return self._terms.unknowns_in(new)

    def projected(self) -> Iterator[Array]:
        """The mass, and then the stiffness."""
        terms, basis = self._terms, self.basis
        for times in (terms.times_mass, terms.times_stiffness):
            columns = [basis @ as_floats(times(vector)) for vector in terms.unknowns_in(basis)]
            yield terms.team.sum(np.array(columns).reshape(self._count, self._count))


def angle_of_rates(terms: Terms, pencil: Pencil, slack: float) -> float:
    """About the largest angle of a rate, once `slack` is added to all. The pencil must be factored."""
    solved = terms.unknowns_in(pencil.vectors)
    space, flat = _Subspace(terms, 3 + _PRODUCTS + _SOLVES * len(solved)), terms.is_free.astype(terms.dtype)
    rough = space.add(rough_vector(terms.size) * flat)
    growing = space.add(np.minimum(terms.times_stiffness(flat).real, 0) * flat)  # where a constant would grow
    fast = slow = rough + growing / (terms.team.max(largest(growing)) or 1.0) + space.add(flat)
    for _ in range(_PRODUCTS):
        fast = space.add(terms.times_stiffness(fast))
    for _ in range(_SOLVES):
        pencil.vectors[:] = 0
        solved[::2] = terms.times_mass(slow)
        pencil.run("solve")
        slow = [space.add(vector * flat) for vector in solved][1]
    mass, stiffness = space.projected()
    return float(terms.team.max(_angle(mass) + _angle(stiffness + slack * mass)))
