"""What the lengthwise convolution rests on: a rule's weights as tables, and the product that applies them."""

import functools
from typing import NamedTuple

import numpy as np

from .._history.product import TILE_ROWS
from .._history.recurrence import recurrence_for
from .._jit import tiles
from .._jit.kernel import address_for_integers, kernel
from .._jit.lanes import MOST_LANES, NATIVE_LANES
from .._jit.native import aligned_zeros, smaller
from .._rules.exponentials import rounded_horizon
from .._rules.generating import GeneratingFunction
from .._rules.weights import weights
from .._support.checks import Array

_TILE_VECTORS = 5 if NATIVE_LANES == MOST_LANES else 3  # the wider vectors come with twice the registers
_TILE_COLUMNS = _TILE_VECTORS * NATIVE_LANES
OVERWRITE, ACCUMULATE = np.array([tiles.OVERWRITE, tiles.ACCUMULATE], np.int64)
_DIRECT_BLOCK = 24  # whole tiles of rows, and whole vectors of any width

_tile = tiles.tile(TILE_ROWS, _TILE_VECTORS, NATIVE_LANES)


class Tables(NamedTuple):
    """A `Recurrence`, with its modes padded to whole vectors. Without modes, the sum is direct."""

    lags: Array  # a block of zeros, then the weights of the `reach` values before a block and of the block itself
    output: Array
    gain: Array
    change: Array
    block: int
    reach: int

    @property
    def products(self) -> int:
        """About how many multiplications a value takes."""
        return self.reach + self.block + 2 * len(self.change)


@kernel()
def _multiply(
    out: int,
    out_stride: int,
    x: int,
    x_stride: int,
    x_step: int,
    y: int,
    y_stride: int,
    columns: int,
    depth: int,
    mode: int,
) -> None:
    """out[i, j] (+)= sum_k x[i x_stride + k x_step] y[k, j] for one tile's rows. `mode` is as for `product`."""
    for j in range(0, columns, _TILE_COLUMNS):
        vectors = smaller(_TILE_VECTORS, (columns - j) // NATIVE_LANES)
        _tile(vectors, (out + 8 * j, out_stride, x, x_step, y + 8 * j, y_stride, depth, mode, x_stride))


@functools.cache
def multiply_address() -> int:
    return address_for_integers(_multiply)


@functools.lru_cache(maxsize=32)
def _direct_tables(function: GeneratingFunction, part: str, count: int) -> Tables:
    block = _DIRECT_BLOCK
    own = getattr(weights(function, count), part)
    last = int(np.flatnonzero(own).max(initial=0))
    reach = -(-last // block) * block
    lags = np.zeros(reach + 2 * block)
    lags[block : block + last + 1] = own[: last + 1]
    return Tables(lags, np.zeros((0, block)), np.zeros((block, 0)), np.zeros(0), block, reach)


@functools.lru_cache(maxsize=64)
def _fitted_tables(function: GeneratingFunction, part: str, horizon: int, tol: float) -> Tables:
    recurrence = recurrence_for(function, part, horizon, tol)
    (modes, block), depth = recurrence.output.shape, len(recurrence.gain)
    padding = -modes % NATIVE_LANES  # in front, since the modes that feed others must stay last
    output, gain = aligned_zeros(padding + modes, block), aligned_zeros(depth, padding + modes)
    change = np.zeros(padding + modes)
    output[padding:], gain[:, padding:], change[padding:] = recurrence[1:]
    return Tables(np.concatenate([np.zeros(block), recurrence.weights]), output, gain, change, block, block)


def tables_for(function: GeneratingFunction, part: str, count: int, method: str, tol: float) -> Tables:
    """For `count` samples and the "real" or "imag" part of the weights, by the "direct" or the "soe" method."""
    if method == "soe":
        return _fitted_tables(function, part, rounded_horizon(count), tol)
    return _direct_tables(function, part, count)
