"""The starting part of a quadrature on sampled data."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._rules.asymptotic import AsymptoticSequence
from .._support.checks import Array

_VALUES_AT_ONCE = 2**18
_WORTH_COMBINING = 2**13
_LOOK_AHEAD = 8


def add_sequences(out: Array, first: int, sequences: Sequence[AsymptoticSequence], amplitudes: Array) -> None:
    """out[i] += sum_k sequences[k][first + i] amplitudes[k]."""
    if out.shape[1] == 1 and len(out) > _WORTH_COMBINING:
        AsymptoticSequence.combine(amplitudes[:, 0], sequences).add_to(out[:, 0], first)
        return
    rows = max(64, _VALUES_AT_ONCE // out.shape[1])
    for start in range(0, len(out), rows):
        part = out[start : start + rows]
        part += np.array([sequence.values(first + start, len(part)) for sequence in sequences]).T @ amplitudes


def fitted_polynomial(values: Array) -> Array:
    """The coefficients of the polynomial in n through rows 0, 1, ..., by differences, which keep constants exact."""
    coefficients = np.zeros(values.shape, values.dtype)
    basis, differences = np.ones(1), values
    for k in range(len(values)):
        coefficients[: k + 1] += basis[:, None] * differences[0]
        basis, differences = np.convolve(basis, [-k, 1]) / (k + 1), np.diff(differences, axis=0)
    return coefficients


def polynomial_amplitudes(values: Array, degree: int) -> Iterator[tuple[int, int, Array]]:
    """(first row, end row, coefficients of a polynomial of `degree` that stands for the start of the data).

    What a rule of order `degree` misses of t^degree does not fade with time. Read from neighbouring samples, that
    coefficient would turn noise, or a start like t^0.5, into a lasting error; so row n reads it from samples spread
    over about the first n / 8.
    """
    spacings = [1]
    while degree and 2 * _LOOK_AHEAD * degree * spacings[-1] < len(values):
        spacings.append(2 * spacings[-1])
    # The windows stand side by side as columns.
    spread = values[np.arange(degree + 1)[:, None] * spacings].reshape(degree + 1, -1)
    top = fitted_polynomial(spread)[-1:] / np.repeat(np.array(spacings, float) ** degree, values.shape[1])
    lower = np.tile(values[:degree], len(spacings)) - np.arange(degree)[:, None] ** degree * top
    windows = np.split(np.r_[fitted_polynomial(lower), top], len(spacings), axis=1)
    ends = [2 * _LOOK_AHEAD * degree * spacing for spacing in spacings[:-1]]
    return zip([0, *ends], [*ends, len(values)], windows, strict=True)
