"""Where a square matrix may have entries. Matrices on one pattern are plain vectors of values."""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from .._jit.kernel import kernel
from .._support.checks import Array

_LARGEST_SHARED = 64


@kernel()
def _colour(starts: Array, rows: Array, row_starts: Array, columns: Array, taken_by: Array, colours: Array) -> None:
    """Give each column the first colour that no earlier column with a row in common has."""
    for column in range(len(colours)):
        for entry in range(starts[column], starts[column + 1]):
            for other in range(row_starts[rows[entry]], row_starts[rows[entry] + 1]):
                if columns[other] < column:
                    taken_by[colours[columns[other]]] = column
        while taken_by[colours[column]] == column:
            colours[column] += 1


class Pattern:
    """Column j has the entries starts[j] to starts[j + 1], in the order of their `rows`. The diagonal is among them."""

    def __init__(self, starts: Array, rows: Array, is_dense: bool = False) -> None:
        self.size, self.is_dense = len(starts) - 1, is_dense
        self.starts, self.rows = starts.astype(np.int64), rows.astype(np.int64)
        self.columns = np.repeat(np.arange(self.size), np.diff(self.starts))
        self.identity = (self.rows == self.columns).astype(float)
        self.diagonal = np.flatnonzero(self.identity)
        self.half = int(np.abs(self.rows - self.columns).max(initial=0))  # of the bandwidth

    @classmethod
    def of(cls, *matrices: Any) -> "Pattern":
        """All that is stored in any of these matrices."""
        size = matrices[0].shape[0]
        entries = [scipy.sparse.coo_array(matrix) for matrix in matrices]
        rows = np.concatenate([np.arange(size), *(part.row for part in entries)])
        columns = np.concatenate([np.arange(size), *(part.col for part in entries)])
        union = scipy.sparse.csc_array((np.ones(len(rows), np.float32), (rows, columns)), (size, size))
        union.sum_duplicates()
        return cls(union.indptr, union.indices)

    def matrix(self, values: Array) -> scipy.sparse.csc_array:
        return scipy.sparse.csc_array((values, self.rows, self.starts), (self.size, self.size))

    def places(self, rows: Array, columns: Array) -> Array:
        """Which value each of these entries is, or -1 for one outside the pattern."""
        keys, wanted = self.columns * self.size + self.rows, columns.astype(np.int64) * self.size + rows
        places = np.searchsorted(keys, wanted)
        return np.where(keys[places] == wanted, places, -1)

    def values(self, matrix: Any) -> Array:
        """Of a matrix within the pattern."""
        entries = scipy.sparse.coo_array(matrix)
        values = np.zeros(len(self.rows), np.result_type(entries.dtype, float))
        np.add.at(values, self.places(entries.row, entries.col), entries.data)
        return values

    @functools.cached_property
    def groups(self) -> tuple[Array, Array]:
        """Columns that share no row: group k is members[starts[k] : starts[k + 1]]. Returns (starts, members)."""
        colours = np.arange(self.size) % (2 * self.half + 1)
        if self.half > 2 and not self.is_dense:
            by_rows, colours = self.matrix(self.identity).tocsr(), np.zeros(self.size, np.int64)
            row_starts, columns = by_rows.indptr.astype(np.int64), by_rows.indices.astype(np.int64)
            _colour(self.starts, self.rows, row_starts, columns, np.full(self.size + 1, -1), colours)
        return np.r_[0, np.cumsum(np.bincount(colours))], np.argsort(colours, kind="stable")


def _new_dense(size: int) -> Pattern:
    return Pattern(size * np.arange(size + 1), np.tile(np.arange(size), size), is_dense=True)


_shared_dense = functools.cache(_new_dense)


def dense_pattern(size: int) -> Pattern:
    return _shared_dense(size) if size <= _LARGEST_SHARED else _new_dense(size)


def in_pairs(matrix: Any) -> scipy.sparse.csr_array:
    """The real matrix that acts on the floats of a complex vector as `matrix` acts on the vector."""
    paired = scipy.sparse.kron(matrix.real, np.eye(2), "csr") + scipy.sparse.kron(matrix.imag, [[0, -1], [1, 0]], "csr")
    paired.eliminate_zeros()
    return scipy.sparse.csr_array(paired)


def rough_vector(size: int) -> Array:
    """A fixed vector with a share of every mode. Checkpoints store products with it, so it must never change."""
    return np.cos(np.arange(size) ** 2.0)
