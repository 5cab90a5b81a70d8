"""Tridiagonal systems, eliminated from both ends at once: two independent chains halve the time of a serial sweep."""

import numpy as np

from .._support.checks import Array
from .._support.jit import kernel
from .._support.native import fma

SMALLEST_SIZE = 3


@kernel()
def _factorise(bands: Array, factors: Array) -> None:
    lower, diagonal, upper = bands[0], bands[1], bands[2]
    inward, inverse, outward = factors[0], factors[1], factors[2]
    size = len(diagonal)
    middle = size // 2
    for i in range(middle):
        inward[i] = lower[i] * inverse[i - 1] if i else 0
        inverse[i] = 1 / (diagonal[i] - inward[i] * upper[i - 1] if i else diagonal[i])
        outward[i] = upper[i] * inverse[i]
    for i in range(size - 1, middle, -1):
        inward[i] = upper[i] * inverse[i + 1] if i < size - 1 else 0
        inverse[i] = 1 / (diagonal[i] - inward[i] * lower[i + 1] if i < size - 1 else diagonal[i])
        outward[i] = lower[i] * inverse[i]
    inward[middle], outward[middle] = lower[middle] * inverse[middle - 1], upper[middle] * inverse[middle + 1]
    inverse[middle] = 1 / (diagonal[middle] - inward[middle] * upper[middle - 1] - outward[middle] * lower[middle + 1])


def factorise(bands: Array) -> Array:
    """Rows: multipliers towards the middle, inverse pivots, multipliers away from it."""
    factors = np.zeros_like(bands)
    _factorise(bands, factors)
    return factors


@kernel(inline=True)
def _subtract_products(mass: Array, stiffness: Array, a: Array, b: Array, load: Array, out: Array) -> None:
    last = len(out) - 1
    m0, m1, m2, k0, k1, k2 = mass[0, 1:], mass[1, 1:], mass[2, 1:], stiffness[0, 1:], stiffness[1, 1:], stiffness[2, 1:]
    a1, a2, b1, b2, inner_load, inner = a[1:], a[2:], b[1:], b[2:], load[1:], out[1:]
    for i in range(last - 1):
        stiff = fma(k0[i], b[i], fma(k2[i], b2[i], k1[i] * b1[i]))
        inner[i] = inner_load[i] - fma(m0[i], a[i], fma(m2[i], a2[i], fma(m1[i], a1[i], stiff)))
    for i, neighbour, side in ((0, 1, 2), (last, last - 1, 0)):
        stiff = stiffness[1, i] * b[i] + stiffness[side, i] * b[neighbour]
        out[i] = load[i] - (mass[1, i] * a[i] + mass[side, i] * a[neighbour] + stiff)


@kernel(inline=True)
def _substitute(factors: Array, x: Array) -> None:
    inward, inverse, outward = factors[0], factors[1], factors[2]
    last, middle = len(x) - 1, len(x) // 2
    pairs = last - middle  # with an even size, the upper half has one row more
    top = bottom = 0 * inward[0]
    for k in range(pairs):
        i, j = np.uint64(k), np.uint64(last - k)
        x[i] = top = fma(-inward[i], top, x[i])
        x[j] = bottom = fma(-inward[j], bottom, x[j])
    if pairs < middle:
        x[pairs] = top = fma(-inward[pairs], top, x[pairs])
    x[middle] = top = bottom = (x[middle] - inward[middle] * top - outward[middle] * bottom) * inverse[middle]
    for k in range(1, pairs + 1):
        i, j = np.uint64(middle - k), np.uint64(middle + k)
        x[i] = top = fma(-outward[i], top, x[i] * inverse[i])
        x[j] = bottom = fma(-outward[j], bottom, x[j] * inverse[j])
    if pairs < middle:
        x[0] = fma(-outward[0], top, x[0] * inverse[0])


@kernel()
def solve(mass: Array, stiffness: Array, factors: Array, a: Array, b: Array, load: Array, out: Array) -> None:
    """The factored matrix times `out` is load - mass a - stiffness b."""
    _subtract_products(mass, stiffness, a, b, load, out)
    _substitute(factors, out)


@kernel()
def solve_complex(mass: Array, stiffness: Array, factors: Array, a: Array, b: Array, load: Array, out: Array) -> None:
    kind = np.complex128
    solve(
        mass.view(kind),
        stiffness.view(kind),
        factors.view(kind),
        a.view(kind),
        b.view(kind),
        load.view(kind),
        out.view(kind),
    )
