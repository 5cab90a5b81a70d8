"""The convolution of many series that lie side by side.

The columns are cut into strips. A strip's modes, its recent values and its block are the rows of one small matrix,
which stays in the fastest cache while all products read it.
"""

from typing import Any

import numpy as np

from .._history.product import TILE_ROWS
from .._jit.kernel import kernel
from .._jit.lanes import NATIVE_LANES, load, store
from .._jit.native import aligned_empty, aligned_zeros, call_kernel, data_address, float_view, prefetch, smaller
from .._support.checks import Array
from .tables import ACCUMULATE, OVERWRITE, TILE_COLUMNS, WORK_AT_ONCE, Tables, multiply_address

_COLUMNS_AT_ONCE = 16 * TILE_COLUMNS


@kernel(inline=True)
def _copy_rows(target: Any, source: Any, source_stride: int, rows: int, columns: int) -> None:
    for row in range(rows):
        for j in range(0, columns, NATIVE_LANES):
            store(target, row * TILE_COLUMNS + j, load(source, row * source_stride + j))


@kernel()
def _convolve(
    multiply: int,
    values: Array,
    out: Array,
    strips: Array,
    left: int,
    right: int,
    first: int,
    end: int,
    lags: Array,
    output: Array,
    gain: Array,
    change: Array,
    block: int,
    reach: int,
) -> None:
    """Rows `first` to `end` of columns `left` to `right`."""
    width, modes, gain_rows, size = values.shape[1], len(change), len(gain), strips.shape[1]
    source, stride = float_view(data_address(values), values.size), np.int64(TILE_COLUMNS)
    widest = smaller(TILE_COLUMNS, width & -NATIVE_LANES)
    for start in range(first, end, block):
        count, before = smaller(block, end - start), smaller(reach, start)
        for index, own_left in enumerate(range(left, right, widest)):
            columns = smaller(widest, (right - own_left + NATIVE_LANES - 1) & -NATIVE_LANES)
            # The last strip moves back to end with the data; some columns are then worked out twice.
            corner = start * width + smaller(own_left, width - columns)
            strip = float_view(data_address(strips) + 8 * index * size, size)
            state, recent = data_address(strip), strip[(modes + reach - before) * stride :]
            _copy_rows(recent[before * stride :], source[corner:], width, count, columns)

            for row in range(0, count, TILE_ROWS):
                # The processor does not foresee reads that are a whole row apart.
                for ahead in range(row + block, row + block + TILE_ROWS):
                    for j in range(corner + ahead * width, corner + ahead * width + columns, 8):
                        prefetch(data_address(values) + 8 * j)
                        prefetch(data_address(out) + 8 * j)
                sums, far = data_address(out) + 8 * (corner + row * width), data_address(output) + 8 * row
                call_kernel(multiply, (sums, width, far, 1, block, state, stride, columns, modes, OVERWRITE))
                near, depth = data_address(lags) + 8 * (block + before + row), before + smaller(count, row + TILE_ROWS)
                call_kernel(
                    multiply, (sums, width, near, 1, -1, data_address(recent), stride, columns, depth, ACCUMULATE)
                )

            feeding = state + 8 * (modes + block - gain_rows) * stride
            for row in range(0, modes, TILE_ROWS):
                own, gains, decay = (
                    state + 8 * row * stride,
                    data_address(gain) + 8 * row,
                    data_address(change) + 8 * row,
                )
                call_kernel(multiply, (own, stride, gains, 1, modes, feeding, stride, columns, gain_rows, decay))
            kept = smaller(reach, start + block)
            oldest = strip[(modes + reach - kept) * stride :]
            _copy_rows(oldest, oldest[block * stride :], stride, kept, columns)


def convolve_abreast(tables: Tables, values: Array, scale: float) -> Array:
    """For a clean real array (samples, series), at least a vector wide."""
    (count, width), block = values.shape, tables.block
    tables = tables._replace(lags=scale * tables.lags, output=scale * tables.output)
    out = aligned_empty(count + -count % TILE_ROWS, width)
    for left in range(0, width, _COLUMNS_AT_ONCE):
        right = min(width, left + _COLUMNS_AT_ONCE)
        rows = block * (1 + WORK_AT_ONCE // (block * (right - left) * tables.products))
        strip_size = (len(tables.change) + tables.reach + block) * TILE_COLUMNS
        strips = aligned_zeros((right - left) // TILE_COLUMNS + 2, strip_size)
        for first in range(0, count, rows):
            _convolve(multiply_address(), values, out, strips, left, right, first, min(count, first + rows), *tables)
    return out[:count]
