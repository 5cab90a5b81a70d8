"""The FFT history: O(N log^2 N) time while stepping, O(N) memory.

The weights are cut into levels, and each level into equal parts whose spectra are made once. When a level's stretch of
values is complete, one transform of it and one back give what that level adds to the next stretch. Only values of a
similar age share a transform, so rounding stays relative to the terms of each sum.
"""

import math
from typing import Any

import numpy as np
import scipy.fft
from rocket_fft import c2r, r2c

from .._rules.weights import transient_length, weight_sequence
from .._support.checks import Array
from .._support.jit import kernel
from .._support.native import address_of, aligned_zeros, floats_at, fma, integers_at
from .block import block_rows, copy, header_at, push_rows, refresh
from .costs import DIRECT_REACH, fft_levels
from .direct import BLOCK, DirectEngine, store_and_sum, stored_rows
from .engine import panel_layout

_REPLAYED_AT_ONCE = 2**22
_LONGEST_FILTER = 8192
_STRETCH = 512  # entries of a spectrum that stay in cache while all parts are added


@kernel(inline=True)
def _multiply_add(total: Any, values: Any, weights: Any, first: int, count: int, stride: int, half: int) -> None:
    """total += values * weights for `count` frequencies from `first`. Imaginary parts follow the real ones."""
    real, imag = total[: count * stride], total[count * stride :]
    x, y = values[first * stride :], values[(half + first) * stride :]
    a, b = weights[first:], weights[half + first :]
    if stride == 1:
        for k in range(count):
            real[k] = fma(a[k], x[k], fma(-b[k], y[k], real[k]))
        for k in range(count):
            imag[k] = fma(a[k], y[k], fma(b[k], x[k], imag[k]))
        return
    for k in range(count):
        real_k, imag_k, x_k, y_k, a_k, b_k = (
            real[k * stride :],
            imag[k * stride :],
            x[k * stride :],
            y[k * stride :],
            a[k],
            b[k],
        )
        for j in range(stride):
            real_k[j] = fma(a_k, x_k[j], fma(-b_k, y_k[j], real_k[j]))
        for j in range(stride):
            imag_k[j] = fma(a_k, y_k[j], fma(b_k, x_k[j], imag_k[j]))


@kernel(inner=True, allocates=True)
def _add_level(header: Any, panel: int, level: Any) -> None:
    """Add one level's share of the next `length` sums to the store's rows that are not yet in use."""
    length, parts, stride, count = level[0], level[1], header.stride, header.count
    half, size, turn = length + 1, 2 * (length + 1) * stride, count // length
    store, axes = stored_rows(header, panel), np.zeros(1, np.int64)
    signal, spectrum = np.empty((2 * length, stride)), np.empty((half, stride), np.complex128)
    samples, frequencies = signal.reshape(-1), spectrum.reshape(-1)
    missing = length * stride if turn == 1 else 0
    for i in range(missing):
        samples[i] = 0.0
    copy(samples[missing:], store[(count - 2 * length) * stride + missing :], len(samples) - missing)
    r2c(signal, spectrum, axes, True, 1.0, 1)

    recent = floats_at(level[2] + 8 * panel * parts * size, parts * size)
    real = recent[turn % parts * size :]
    imag = real[half * stride :]
    for i in range(half * stride):
        real[i], imag[i] = frequencies[i].real, frequencies[i].imag
    together = max(1, _STRETCH // stride)
    total = np.empty(2 * together * stride)
    for first in range(0, half, together):
        taken = min(together, half - first)
        for i in range(2 * taken * stride):
            total[i] = 0.0
        for part in range(min(parts, turn)):
            weights = floats_at(level[3] + 16 * part * half, 2 * half)
            _multiply_add(total, recent[(turn - part) % parts * size :], weights, first, taken, stride, half)
        target, imag = frequencies[first * stride :], total[taken * stride :]
        for i in range(taken * stride):
            target[i] = complex(total[i], imag[i])

    c2r(spectrum, signal, axes, False, 0.5 / length, 1)
    pending, sums = store[count * stride :], samples[length * stride :]
    for i in range(min(len(sums), len(pending))):
        pending[i] += sums[i]


@kernel(allocates=True)
def _catch_up(address: int, first: int, end: int, thread: int) -> None:
    header = header_at(address)
    for panel in range(first, end):
        if header.position < BLOCK:
            refresh(header, panel)
            continue
        store_and_sum(header, panel, header.lag_count - 2 * BLOCK)
        for index in range(integers_at(header.method, 3)[2]):
            level = integers_at(header.method + 8 * (3 + 4 * index), 4)
            if header.count % level[0] == 0:
                _add_level(header, panel, level)
        rows, pending = (
            block_rows(header, panel, np.int64(0)),
            stored_rows(header, panel)[header.count * header.stride :],
        )
        for i in range(len(rows)):
            rows[i] += pending[i]


class FftEngine(DirectEngine):
    name = "fft"

    @staticmethod
    def bytes_needed(width: int, capacity: int, limit: int) -> int:
        panels, stride = panel_layout(width)
        levels = fft_levels(capacity, limit)
        spectra = sum(16 * (length + 1) * parts for length, parts in levels) * (panels * stride + 2)
        transforms = 32 * stride * max((length for length, _ in levels), default=0)
        return DirectEngine.bytes_needed(width, capacity, limit) + spectra + transforms

    def _prepare(self, capacity: int, directory: list[int]) -> None:
        panels, stride = panel_layout(self.width)
        levels, reach = fft_levels(capacity, self.limit), DIRECT_REACH
        # Weights that end, or fall geometrically, are a short filter; a transform's rounding would swamp their tail.
        if not self._function.branches and (end := transient_length(self._function, 0.0)) < _LONGEST_FILTER:
            levels, reach = [], -(-end // BLOCK) * BLOCK
        weights = weight_sequence(
            self._function, max((length * (parts + 1) for length, parts in levels), default=reach)
        )
        tables = [self._store]
        directory.append(len(levels))
        for length, parts in levels:
            spectra, recent = aligned_zeros(parts, 2, length + 1), aligned_zeros(panels, parts, 2, length + 1, stride)
            for part, spectrum in enumerate(spectra, 1):
                transformed = scipy.fft.rfft(getattr(weights.values(part * length, length), self._part), 2 * length)
                spectrum[0], spectrum[1] = transformed.real, transformed.imag
            tables += [spectra, recent]
            directory += [length, parts, address_of(recent), address_of(spectra)]
        nearby = np.r_[self._weights(reach), np.zeros(BLOCK)]
        self._install(_catch_up, nearby, BLOCK, 0, capacity, [np.array(directory, np.int64), *tables])

    def _take_finished_blocks(self, values: Array) -> None:
        rows = math.ceil(_REPLAYED_AT_ONCE / self.width)
        for first in range(0, len(values), rows):  # in pieces, so that Ctrl-C is heard
            push_rows(self.address, values[first : first + rows])
