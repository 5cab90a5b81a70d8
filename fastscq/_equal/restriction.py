"""From the samples of a sequence to half as many that stand for them in every later step.

The weights of later steps are smooth, so they see only the low moments of the samples, and those are kept. Whatever
happened between the coarse steps therefore still counts in full.
"""

import functools
import math

import numpy as np
from scipy.special import erfc

from .._support.checks import Array
from .outputs import lagrange_weights

LONGEST_SPAN, _SHORTEST_SPAN = 128, 24
_HIGHEST_DEGREE, _ALTERNATING_MOMENTS = 17, 3
_WIDEST_BLEND = 3.0  # steps
_BLEND_REACH = 7.5  # widths, after which a blend is complete to rounding


def span_for(steps: int, differences: int = 0) -> int:
    """How many coarse steps a start covers. It grows with a short run, which more steps would else not improve."""
    return min(max(8 * math.isqrt(steps), 16 * differences, _SHORTEST_SPAN), LONGEST_SPAN)


def _without_ringing(matrix: Array, degree: int) -> Array:
    """With its first rows changed so that the low alternating moments vanish, and the moments to `degree` stay.

    Some schemes have weights that alternate, or hardly damp a stiff mode that does.
    """
    n = np.arange(len(matrix))
    count = min(2 * (degree + 1 + _ALTERNATING_MOMENTS), len(n) // 2)
    polynomials = np.polynomial.legendre.legvander(2 * n / (count - 1) - 1, degree).T
    alternating = polynomials[:_ALTERNATING_MOMENTS] * (-1.0) ** n
    conditions = np.concatenate([alternating, polynomials])[:, :count]
    if count >= len(conditions):
        matrix[:count] -= np.linalg.pinv(conditions)[:, :_ALTERNATING_MOMENTS] @ (alternating @ matrix)
    return matrix


@functools.lru_cache(maxsize=32)
def restriction(order: int, span: int, differences: int = 0) -> Array:
    """Shape (span + 1, 2 span + 1), for a rule of this order: the adjoint of interpolation, and at last sampling.

    It acts on so many backward `differences` of the sequence.
    """
    order += differences
    x, width = np.arange(2 * span + 1) / 2, min(_WIDEST_BLEND, span / 12)
    centre = max(span - _BLEND_REACH * width, span / 2)
    share = 0.5 * erfc((x - centre) / width)
    # The derivative form has steep weights, which ask for a high degree. One-sided, that would amplify errors.
    degrees = np.maximum(np.minimum(2 * x.astype(int) + 1, min(_HIGHEST_DEGREE, span // 4 | 1)), (order + 2) | 1)
    matrix = np.zeros((span + degrees.max() + 1, len(x)))
    for degree in np.unique(degrees).tolist():
        columns = np.flatnonzero(degrees == degree)
        first = np.maximum(x[columns].astype(int) - degree // 2, 0)
        for node, weights in enumerate(lagrange_weights(x[columns] - first, degree)):
            matrix[first + node, columns] = weights * share[columns] / 2
    matrix = _without_ringing(matrix[: span + 1], int(degrees[0]))
    matrix[:, ::2] += np.diag(1 - share[::2])
    for _ in range(differences):  # a coarse difference is the sum of two fine ones
        matrix[:, :-1] += matrix[:, 1:].copy()
    return matrix
