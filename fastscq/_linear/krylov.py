"""GMRES, for what a factored matrix leaves out of a system. Each rank holds its own part of every vector."""

from collections.abc import Callable

import numpy as np

from .._support.checks import Array, as_floats
from .._support.team import Team

_MOST_VECTORS, _FEWEST_VECTORS, _MOST_VALUES = 200, 20, 2**25


def norm(values: Array, team: Team) -> float:
    """Euclid's, over all ranks, at any scale. It is not finite if any value is not."""
    floats = as_floats(np.ascontiguousarray(values)).ravel()
    squares = float(team.sum(np.einsum("i,i", floats, floats)))
    if 1e-280 < squares < np.inf:
        return squares**0.5
    largest = float(team.max(np.abs(floats).max(initial=0)))
    return largest * norm(floats / largest, team) if 0 < largest < np.inf else largest


def gmres(apply: Callable[[Array], Array], right: Array, share: float, team: Team) -> tuple[Array, float]:
    """An x with apply(x) = right, and the share of `right` that it leaves: `share` or less, if one cycle gets there.

    `apply` need only be linear over the real numbers.
    """
    length = norm(right, team)
    if not 0 < length < np.inf:
        return right, 0.0
    most = int(np.clip(_MOST_VALUES // team.max(right.size), _FEWEST_VECTORS, _MOST_VECTORS))
    basis = np.empty((most + 1, as_floats(right).size))  # memory is taken only as rows are written
    basis[0] = as_floats(right).ravel() / length
    triangle, rotations = np.zeros((most, most)), np.eye(most + 1)
    count = 0
    while count < most and abs(rotations[count, 0]) > share:
        vector = as_floats(apply(basis[count].view(right.dtype).reshape(right.shape))).flatten()
        known, column = basis[: count + 1], np.zeros(count + 1)
        for _ in range(2):  # once is not enough to keep the basis orthogonal
            overlaps = team.sum(np.einsum("ki,i", known, vector))
            vector -= np.einsum("k,ki", overlaps, known)
            column += overlaps
        beyond = norm(vector, team)
        column = rotations[: count + 1, : count + 1] @ column
        pivot = np.hypot(column[count], beyond)
        if not 0 < pivot < np.inf:
            break
        cosine, sine = column[count] / pivot, beyond / pivot
        rotations[count : count + 2] = np.array([[cosine, sine], [-sine, cosine]]) @ rotations[count : count + 2]
        triangle[:count, count], triangle[count, count] = column[:count], pivot
        count += 1
        basis[count] = vector / (beyond or 1.0)
    if not count:
        return right, 1.0
    weights = np.linalg.solve(triangle[:count, :count], length * rotations[:count, 0])
    solution = np.einsum("k,ki", weights, basis[:count])
    return solution.view(right.dtype).reshape(right.shape), float(abs(rotations[count, 0]))
