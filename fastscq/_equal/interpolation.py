"""The short filter (S.26) that moves values on the grid to the shifted time."""

from typing import NamedTuple

import numpy as np

from .._rules import starting
from .._rules.asymptotic import AsymptoticSequence
from .._rules.rule import Rule, power_residual
from .._support.checks import Array
from .._support.jit import kernel
from .._support.native import fma


class Interpolation(NamedTuple):
    """`pending[j]` is what the values so far add to the result j + 1 steps ahead. It is empty without a shift."""

    weights: Array
    pending: Array


def new_interpolation(rule: Rule, width: int) -> Interpolation:
    weights = np.trim_zeros(rule.interpolation_weights(), "b")
    return Interpolation(weights, np.zeros((len(weights) - 1, width)))


def prime(interpolation: Interpolation, values: Array) -> None:
    """Continue after `values`, of which there are at least as many as rows pending."""
    for ahead, row in enumerate(interpolation.pending):
        weights = interpolation.weights[ahead + 1 :]
        row[:] = weights @ values[::-1][: len(weights)]


def starting_parts(
    rule: Rule, exponents: tuple[float, ...], values: Array, steps: int
) -> list[tuple[AsymptoticSequence, Array]]:
    """The starting weights of `rule` on these first values, as sequences and their amplitudes."""
    residuals = [power_residual(rule, sigma, steps + 1) for sigma in exponents]
    return list(zip(residuals, starting.amplitudes(values, exponents), strict=True))


@kernel(inline=True)
def take(interpolation: Interpolation, width: int, values: Array) -> None:
    pending = interpolation.pending
    last = len(pending) - 1
    for ahead in range(last):
        weight = interpolation.weights[ahead + 1]
        for i in range(width):
            pending[ahead, i] = fma(weight, values[i], pending[ahead + 1, i])
    if last >= 0:
        weight = interpolation.weights[last + 1]
        for i in range(width):
            pending[last, i] = weight * values[i]
