"""The convolution of series that each lie in one run of memory.

A series is cut into blocks, which are the rows of a matrix. So its sums are matrix products as a wide history's are.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numba import types

from .._history.product import ACCUMULATE, OVERWRITE, TILE_ROWS
from .._history.recurrence import recurrence_for
from .._rules.exponentials import rounded_horizon
from .._rules.generating import GeneratingFunction
from .._rules.weights import weights
from .._support.checks import Array
from .._support.jit import kernel, kernel_address
from .._support.lanes import MOST_LANES, NATIVE_LANES, flushed, load, multiply_add, spread, store
from .._support.native import aligned_zeros, call_kernel, data_address, float_view, larger, smaller
from .._support.tiles import tile

_TILE_VECTORS = 5 if NATIVE_LANES == MOST_LANES else 3  # the wider vectors come with twice the registers
_DIRECT_BLOCK = 24
_BLOCKS_IN_CACHE = 16
_WORK_AT_ONCE = 2**30  # multiplications between two chances for Ctrl-C
_OVERWRITE, _ACCUMULATE = np.array([OVERWRITE, ACCUMULATE], np.int64)
_MULTIPLY_TYPES = (types.int64,) * 8

_tile = tile(TILE_ROWS, _TILE_VECTORS, NATIVE_LANES)


class _Tables(NamedTuple):
    """A `Recurrence`, with its modes padded to whole vectors. Without modes, the sum is direct."""

    lags: Array  # a block of zeros, then the weights of the `reach` values before a block and of the block itself
    output: Array
    gain: Array
    change: Array
    block: int
    reach: int


@kernel()
def _multiply(out: int, x: int, x_stride: int, y: int, y_stride: int, columns: int, depth: int, mode: int) -> None:
    """out[i, j] (+)= sum_k x[i, k] y[k, j] for one tile's rows."""
    for j in range(0, columns, NATIVE_LANES * _TILE_VECTORS):
        vectors = smaller(_TILE_VECTORS, (columns - j) // NATIVE_LANES)
        _tile(vectors, (out + 8 * j, columns, x, 1, y + 8 * j, y_stride, depth, mode, x_stride))


@kernel(inline=True)
def _fill(window: Any, values: Any, first: int) -> None:
    """Copy `values` from index `first` on, with zeros before their start and after their end."""
    if first < 0 or first + len(window) > len(values):
        for i in range(0, len(window), NATIVE_LANES):
            store(window, i, spread(0.0))
    for i in range(larger(0, first), len(values)):
        window[i - first] = values[i]


@kernel(inline=True)
def _copy_vectors(target: Any, source: Any) -> None:
    for i in range(0, smaller(len(target), len(source)), NATIVE_LANES):
        store(target, i, load(source, i))


@kernel(inline=True)
def _run_modes(states: Any, blocks: int, change: Any, feeding: Any, coupled: int) -> None:
    """Row 0 holds the modes, and each later row what one block adds. Make each the modes after that block."""
    modes = len(change)
    for row in range(0, blocks * modes, modes):
        for j in range(0, modes, NATIVE_LANES):
            old = load(states, row + j)
            step = multiply_add(load(change, j), old, load(states, row + modes + j))
            for k in range(coupled):
                step = multiply_add(states[row + modes - coupled + k], load(feeding, k * modes + j), step)
            store(states, row + modes + j, flushed(old + step))


@kernel()
def _convolve(
    multiply: int,
    series: Array,
    out: Array,
    carried: Array,
    work: Array,
    first: int,
    end: int,
    chunk: int,
    scale: float,
    lags: Array,
    output: Array,
    gain: Array,
    change: Array,
    block: int,
    reach: int,
) -> None:
    """Entries `first` to `end` of each series, `chunk` at a time. `carried` holds its modes between calls."""
    length, modes, coupled, tile_length = series.shape[1], len(change), len(gain) - block, TILE_ROWS * block
    sums = float_view((data_address(work) + 63) & -64, chunk)
    states = float_view(data_address(sums) + 8 * chunk, (chunk // block + 1) * modes)
    window_at = data_address(states) + 8 * len(states)
    changes, feeding = float_view(data_address(change), modes), float_view(data_address(gain), coupled * modes)
    gain_at = data_address(gain) + 8 * len(feeding)
    for index in range(len(series)):
        values = float_view(data_address(series) + 8 * index * length, length)
        target = float_view(data_address(out) + 8 * index * length, length)
        own = float_view(data_address(carried) + 8 * index * modes, modes)
        for start in range(first, end, chunk):
            count, before = smaller(chunk, end - start), smaller(reach, start + tile_length)
            blocks = (count + tile_length - 1) // tile_length * TILE_ROWS
            window = float_view(window_at, before + blocks * block)
            _fill(window, values[: start + count], start - before)
            for row in range(0, blocks, TILE_ROWS):
                depth = smaller(reach + block, start + row * block + tile_length)
                oldest = window_at + 8 * (before + (row + 1) * block - depth)
                row_sums, farthest = data_address(sums) + 8 * row * block, data_address(lags) + 8 * depth
                call_kernel(multiply, (row_sums, oldest, block, farthest, -1, block, depth, _OVERWRITE))
                gains, previous = data_address(states) + 8 * (row + 1) * modes, window_at + 8 * row * block
                call_kernel(multiply, (gains, previous, block, gain_at, modes, modes, block, _OVERWRITE))
            if modes:
                _copy_vectors(states, own)
                _run_modes(states, blocks, changes, feeding, coupled)
                _copy_vectors(own, states[blocks * modes :])
                for row in range(0, blocks, TILE_ROWS):
                    row_sums, row_states = data_address(sums) + 8 * row * block, data_address(states) + 8 * row * modes
                    call_kernel(
                        multiply, (row_sums, row_states, modes, data_address(output), block, block, modes, _ACCUMULATE)
                    )
            for i in range(count):
                target[start + i] = scale * sums[i]


@functools.lru_cache(maxsize=32)
def _direct_tables(function: GeneratingFunction, part: str, count: int) -> _Tables:
    block = _DIRECT_BLOCK
    own = getattr(weights(function, count), part)
    last = int(np.flatnonzero(own).max(initial=0))
    reach = -(-last // block) * block
    lags = np.zeros(reach + 2 * block)
    lags[block : block + last + 1] = own[: last + 1]
    return _Tables(lags, np.zeros((0, block)), np.zeros((block, 0)), np.zeros(0), block, reach)


@functools.lru_cache(maxsize=64)
def _fitted_tables(function: GeneratingFunction, part: str, horizon: int, tol: float) -> _Tables:
    recurrence = recurrence_for(function, part, horizon, tol)
    (modes, block), depth = recurrence.output.shape, len(recurrence.gain)
    padding = -modes % NATIVE_LANES  # in front, since the modes that feed others must stay last
    output, gain = aligned_zeros(padding + modes, block), aligned_zeros(depth, padding + modes)
    change = np.zeros(padding + modes)
    output[padding:], gain[:, padding:], change[padding:] = recurrence[1:]
    return _Tables(np.concatenate([np.zeros(block), recurrence.weights]), output, gain, change, block, block)


def convolve_series(
    function: GeneratingFunction, part: str, series: Array, scale: float, method: str, tol: float
) -> Array:
    """For a clean real array (series, samples), by the "direct" or the "soe" method."""
    width, count = series.shape
    if method == "soe":
        tables = _fitted_tables(function, part, rounded_horizon(count), tol)
    else:
        tables = _direct_tables(function, part, count)
    block, modes = tables.block, len(tables.change)
    chunk = _BLOCKS_IN_CACHE * block
    stride = chunk * (1 + _WORK_AT_ONCE // (chunk * width * (tables.reach + block + 2 * modes)))
    out, carried = np.empty((width, count)), np.zeros((width, modes))
    work = np.empty(MOST_LANES + 2 * chunk + (chunk // block + 1) * modes + tables.reach)
    multiply = kernel_address(_multiply, *_MULTIPLY_TYPES)
    for first in range(0, count, stride):
        _convolve(multiply, series, out, carried, work, first, min(count, first + stride), chunk, scale, *tables)
    return out
