"""Banded systems, by LU factorisation without pivoting."""

from typing import Any

import numpy as np

from .._history.block import copy
from .._support.checks import Array
from .._support.jit import kernel
from .._support.native import fma


def half_bandwidth(matrix: Any) -> int:
    entries = matrix.tocoo()
    return int(np.abs(entries.row - entries.col).max(initial=0))


def diagonals(matrix: Any, half: int) -> Array:
    """bands[k, i] is the entry (i, i + k - half)."""
    entries = matrix.tocoo()
    bands = np.zeros((2 * half + 1, matrix.shape[0]), matrix.dtype)
    bands[entries.col - entries.row + half, entries.row] = entries.data
    return bands


@kernel()
def _eliminate(rows: Array) -> None:
    size, half = len(rows), rows.shape[1] // 2
    for k in range(size):
        for below in range(1, min(half, size - 1 - k) + 1):
            multiplier = rows[k + below, half - below] = rows[k + below, half - below] * (1 / rows[k, half])
            for right in range(1, half + 1):
                rows[k + below, half - below + right] -= multiplier * rows[k, half + right]


def factorise(bands: Array) -> Array:
    """The rows of L, then those of U over its diagonal, nearest entry first. Column 0 of U holds the inverse pivots."""
    rows, half = np.array(bands.T, order="C"), len(bands) // 2
    _eliminate(rows)
    inverse = 1 / rows[:, half : half + 1]
    return np.ascontiguousarray(np.r_[rows[:, half::-1], np.c_[inverse, rows[:, half + 1 :] * inverse]])


@kernel(inline=True)
def _subtract_products(mass: Array, stiffness: Array, a: Array, b: Array, load: Array, out: Array) -> None:
    size, half = len(out), len(mass) // 2
    copy(out, load, size)
    for band in range(len(mass)):
        row, column = max(0, half - band), max(0, band - half)
        m, k, x, y, target = mass[band, row:], stiffness[band, row:], a[column:], b[column:], out[row:]
        for i in range(size - row - column):
            target[i] -= fma(m[i], x[i], k[i] * y[i])


@kernel(inline=True)
def _substitute(factors: Array, x: Array, half: int) -> None:
    """The nearest entry comes last and from a register, so that the serial chain is one operation a row."""
    size = len(x)
    edge = min(half, size)
    for i in range(edge):
        for k in range(1, i + 1):
            x[i] -= factors[i, k] * x[i - k]
    nearest = x[edge - 1]
    for i in range(edge, size):
        row = np.uint64(i)
        total = x[row]
        for k in range(half, 1, -1):
            total = fma(-factors[row, np.uint64(k)], x[np.uint64(i - k)], total)
        x[row] = nearest = fma(-factors[row, 1], nearest, total)
    for i in range(size - 1, size - 1 - edge, -1):
        x[i] *= factors[size + i, 0]
        for k in range(1, size - i):
            x[i] -= factors[size + i, k] * x[i + k]
    nearest = x[size - edge]
    for i in range(size - 1 - edge, -1, -1):
        row = np.uint64(size + i)
        total = x[np.uint64(i)] * factors[row, 0]
        for k in range(half, 1, -1):
            total = fma(-factors[row, np.uint64(k)], x[np.uint64(i + k)], total)
        x[np.uint64(i)] = nearest = fma(-factors[row, 1], nearest, total)


@kernel()
def solve(mass: Array, stiffness: Array, factors: Array, a: Array, b: Array, load: Array, out: Array) -> None:
    """The factored matrix times `out` is load - mass a - stiffness b."""
    _subtract_products(mass, stiffness, a, b, load, out)
    half = len(mass) // 2
    if half == 2:  # the compiler unrolls a known width
        _substitute(factors, out, np.int64(2))
    elif half == 3:
        _substitute(factors, out, np.int64(3))
    elif half == 4:
        _substitute(factors, out, np.int64(4))
    else:
        _substitute(factors, out, half)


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
