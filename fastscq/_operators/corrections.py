"""The starting part of a quadrature on sampled data."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._rules.asymptotic import AsymptoticSequence
from .._support.checks import Array

_VALUES_AT_ONCE = 2**18
_LOOK_AHEAD = 8


def add_sequences(out: Array, first: int, sequences: Sequence[AsymptoticSequence], amplitudes: Array) -> None:
    """out[i] += sum_k sequences[k][first + i] amplitudes[k]."""
    if out.shape[1] == 1:
        AsymptoticSequence.combine(amplitudes[:, 0], sequences).add_to(out[:, 0], first)
        return
    rows = max(64, _VALUES_AT_ONCE // out.shape[1])
    for start in range(0, len(out), rows):
        part = out[start : start + rows]
        part += np.array([sequence.values(first + start, len(part)) for sequence in sequences]).T @ amplitudes


def polynomial(values: Array, degree: int) -> Array:
    """The coefficients of the polynomial through the first degree + 1 rows, by differences, which keep constants exact."""
    coefficients = np.zeros((degree + 1, values.shape[1]), values.dtype)
    basis, differences = np.ones(1), values[: degree + 1]
    for k in range(degree + 1):
        coefficients[: k + 1] += basis[:, None] * differences[0]
        basis, differences = np.convolve(basis, [-k, 1]) / (k + 1), np.diff(differences, axis=0)
    return coefficients


def polynomial_amplitudes(values: Array, degree: int) -> Iterator[tuple[int, int, Array]]:
    """(first row, end row, coefficients of a polynomial of `degree` that stands for the start of the data).

    What a rule of order `degree` misses of t^degree does not fade with time. Read from neighbouring samples, that
    coefficient would turn noise, or a start like t^0.5, into a lasting error; so row n reads it from samples spread
    over about the first n / 8.
    """
    first, spacing = 0, 1
    while first < len(values):
        end = 2 * _LOOK_AHEAD * degree * spacing if degree else len(values)
        top = polynomial(values[::spacing], degree)[-1:] / float(spacing) ** degree
        lower = values[:degree] - np.arange(degree)[:, None] ** degree * top
        yield first, end, np.r_[polynomial(lower, degree - 1), top]
        first, spacing = end, 2 * spacing
