"""A matrix times several vectors.

Where the rows' sums are known, a row is applied to the differences from its own entry of the vector. A constant then
gives exactly those sums, and rounding scales with the vector's variation and not with its size.
"""

from typing import Any

import numpy as np
import scipy.sparse

from .._support.checks import Array
from .._support.frame import Frame, Hook
from .._support.jit import kernel
from .._support.native import fma, larger
from .._support.views import Floats, Integers, Table
from .pattern import in_pairs

_MOST_BANDS = 49


class Product(Frame):
    """`subtract` takes the matrix times each row of `source` from that row of `target`."""

    source: Table
    target: Table
    subtract: Hook
    size: int
    values: Floats  # band after band, or row after row
    offsets: Integers  # of each band or entry from the diagonal
    anchors: Floats  # 1 for a band or entry that takes a difference, else 0
    starts: Integers


@kernel()
def _by_bands(product: Product) -> None:
    size = product.size
    for k in range(len(product.source)):
        for band in range(len(product.offsets)):
            offset, anchor = product.offsets[band], product.anchors[band]
            first = larger(0, -offset)
            own, other = product.source[k][first:], product.source[k][first + offset :]
            values, target = product.values[band * size + first :], product.target[k][first:]
            for i in range(size - abs(offset)):
                target[i] = fma(values[i], fma(anchor, own[i], -other[i]), target[i])


@kernel()
def _by_rows(product: Product) -> None:
    values, offsets, anchors, starts = product.values, product.offsets, product.anchors, product.starts
    for k in range(len(product.source)):
        source, target = product.source[k], product.target[k]
        for i in range(product.size):
            total = target[i]
            for entry in range(starts[i], starts[i + 1]):
                total = fma(values[entry], fma(anchors[entry], source[i], -source[i + offsets[entry]]), total)
            target[i] = total


def new_product(matrix: Any, source: Array, target: Array, parts: int = 1, sums: Array | None = None) -> Product:
    """For tables of floats whose rows may be padded. With 2 `parts`, they hold complex numbers."""
    matrix = scipy.sparse.csr_array(matrix)
    if sums is not None:  # the imaginary part is applied as it is
        matrix = matrix - scipy.sparse.diags_array(matrix.diagonal().real) + scipy.sparse.diags_array(sums.real)
    matrix = in_pairs(matrix) if parts == 2 else scipy.sparse.csr_array(matrix)
    matrix.sum_duplicates()
    size, entries = matrix.shape[0], matrix.tocoo()
    offsets = entries.col.astype(np.int64) - entries.row
    product = Product(source=source, target=target, size=size)
    bands, band_of = np.unique(offsets, return_inverse=True)
    if len(bands) <= _MOST_BANDS:
        product.values, product.subtract, offsets = np.zeros(len(bands) * size), Hook(_by_bands), bands
        product.values[band_of * size + entries.row] = entries.data
    else:
        product.values, product.starts = entries.data.astype(float), matrix.indptr.astype(np.int64)
        product.subtract = Hook(_by_rows)
    product.offsets = offsets
    product.anchors = ((offsets != 0) & (offsets % parts == 0) & (sums is not None)).astype(float)
    return product
