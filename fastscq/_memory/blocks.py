"""Which operator acts on which components of an equation."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .multiterm import MultiTerm
from .operator import TimeOperator
from .orders import Orders

Alpha: TypeAlias = ArrayLike | MultiTerm | Callable[[float], ArrayLike]


class Block(NamedTuple):
    """Neighbouring components with one operator."""

    operator: TimeOperator
    components: range


def component_blocks(alpha: Any, shape: tuple[int, ...], size: int) -> list[Block]:
    """For one order, a `MultiTerm`, or an order for each of the components of a state of this shape and size."""
    if isinstance(alpha, MultiTerm):
        return [Block(Orders.of(alpha), range(size))]
    if isinstance(alpha, float) and 0 < alpha <= checks.MAX_ORDER:
        return [Block(Orders.of(float(alpha)), range(size))]
    orders = checks.real_vector("alpha", per_component("alpha", alpha, shape))
    if len(orders) not in (1, size):
        raise ValueError(
            f"alpha must be one order, or one for each of the {size} components, got {len(orders)}; "
            "for a sum of derivatives, use fs.MultiTerm"
        )
    if not np.all((orders > 0) & (orders <= checks.MAX_ORDER)):
        raise ValueError(f"alpha must be positive and at most {checks.MAX_ORDER}, got {checks.shown(alpha)}")
    edges = [0, *(np.flatnonzero(np.diff(orders)) + 1).tolist(), size]
    return [Block(Orders.of(float(orders[first])), range(first, end)) for first, end in itertools.pairwise(edges)]


def per_component(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """Numbers that broadcast against a state with several axes, flattened as it is. Others stay as they are."""
    if len(shape) > 1:
        values = checks.numeric(name, value)
        lengths = zip(values.shape[::-1], shape[::-1], strict=False)
        if 0 < values.ndim <= len(shape) and all(length in (1, wanted) for length, wanted in lengths):
            return np.broadcast_to(values, shape).ravel()
    return value


def highest_order(blocks: Sequence[Block]) -> float:
    return max(block.operator.order for block in blocks)
