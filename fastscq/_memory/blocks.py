"""The operator on the left of an equation: which derivatives act on which components."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.checks import Array
from .multiterm import MultiTerm, terms_of

Alpha: TypeAlias = ArrayLike | MultiTerm | Callable[[float], ArrayLike]
Pairs: TypeAlias = tuple[tuple[float, float], ...]  # (order, coefficient), highest order first


class Block(NamedTuple):
    """Neighbouring components with one operator."""

    pairs: Pairs
    components: range


def component_blocks(alpha: Any, shape: tuple[int, ...], size: int) -> list[Block]:
    """For one order, a `MultiTerm`, or an order for each of the components of a state of this shape and size."""
    if isinstance(alpha, MultiTerm):
        return [Block(tuple(terms_of(alpha)), range(size))]
    if isinstance(alpha, float) and 0 < alpha <= checks.MAX_ORDER:
        return [Block(((float(alpha), 1.0),), range(size))]
    orders = checks.real_vector("alpha", per_component("alpha", alpha, shape))
    if len(orders) not in (1, size):
        raise ValueError(
            f"alpha must be one order, or one for each of the {size} components, got {len(orders)}; "
            "for a sum of derivatives, use fs.MultiTerm"
        )
    if not np.all((orders > 0) & (orders <= checks.MAX_ORDER)):
        raise ValueError(f"alpha must be positive and at most {checks.MAX_ORDER}, got {checks.shown(alpha)}")
    edges = [0, *(np.flatnonzero(np.diff(orders)) + 1).tolist(), size]
    return [Block(((float(orders[first]), 1.0),), range(first, end)) for first, end in itertools.pairwise(edges)]


def per_component(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """Numbers that broadcast against a state with several axes, flattened as it is. Others stay as they are."""
    if len(shape) > 1:
        values = checks.numeric(name, value)
        lengths = zip(values.shape[::-1], shape[::-1], strict=False)
        if 0 < values.ndim <= len(shape) and all(length in (1, wanted) for length, wanted in lengths):
            return np.broadcast_to(values, shape).ravel()
    return value


class VariableOrder:
    """alpha(t): one order, or one for each component. Its blocks hold the order 1, which is the highest it may take."""

    def __init__(self, function: Callable[[float], ArrayLike], shape: tuple[int, ...], size: int, first_time: float):
        self._function, self._shape = checks.function("alpha", function, "alpha(t)", 1), shape
        self.count = self._raw(np.float64(first_time)).size
        if self.count not in (1, size):
            raise ValueError(f"alpha(t) must return one order, or one for each of the {size}, got {self.count}")
        edges = range(0, size + 1, size // self.count) if size else (0, 0)
        self.blocks = [Block(((1.0, 1.0),), range(first, end)) for first, end in itertools.pairwise(edges)]

    def _raw(self, t: float) -> Array:
        return checks.numeric("the result of alpha", per_component("alpha", self._function(t), self._shape)).ravel()

    def at(self, times: Array) -> Array:
        """A row of orders for each time."""
        orders = np.empty((len(times), self.count))
        for t, row in zip(times, orders, strict=True):
            values = self._raw(t)
            if values.size not in (1, self.count) or values.dtype.kind == "c":
                raise ValueError(
                    f"alpha(t) must return {self.count} real orders, got {checks.shown(values)} at t = {t}"
                )
            row[:] = values
        is_outside = ~((orders > 0) & (orders <= 1))
        if is_outside.any():
            t = times[is_outside.any(axis=1)][0]
            raise ValueError(f"alpha(t) must lie in (0, 1], but is {orders[is_outside][0]} at t = {t}")
        return orders


def highest_order(blocks: Sequence[Block]) -> float:
    return max(block.pairs[0][0] for block in blocks)
