"""An ordinary equation, differential or Volterra."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._support import checks
from .._support.callback import Callback, checked_result
from .._support.checks import Array
from .equation import Equation
from .orders import Block, highest_order


def checked_state(name: str, value: Any) -> Array:
    """A number or a vector. A row or a column counts as a vector."""
    values = checks.array(name, value)
    if not values.size or values.squeeze().ndim > 1:
        raise ValueError(f"{name} must be a number or a vector, got shape {values.shape}; flatten it with numpy.ravel")
    return values.ravel() if values.ndim else values


def _flattened(value: Any, name: str) -> dict[str, Any]:
    """Extra arguments as the numbers and text that a checkpoint can compare."""
    if isinstance(value, dict | tuple):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return {inner: item for key, entry in items for inner, item in _flattened(entry, f"{name}[{key}]").items()}
    with contextlib.suppress(TypeError, ValueError):
        return {name: checks.numeric(name, value)}
    return {name: value if isinstance(value, str | None) else type(value).__name__}


class OrdinaryEquation(Equation):
    """`data` holds y(t0) and its derivatives. A function `g` takes the place of their Taylor polynomial.

    The type of the state is read from f at `first_time`, a little after t0, where f need not exist.
    """

    def __init__(
        self,
        solver: str,
        first_time: float,
        blocks: list[Block],
        data: Sequence[Array],
        f: Any,
        jac: Any,
        args: Any,
        g: Callable[..., Any] | None = None,
    ) -> None:
        self.solver, self.is_volterra = solver, solver == "solve_volterra"
        self.blocks, self.order, self.counts = blocks, highest_order(blocks), np.zeros(2, np.int64)
        if not isinstance(args, tuple | list | None):
            raise TypeError(f"args must be a tuple, got {checks.shown(args)}; write args=({checks.shown(args)},)")
        self.args, shape = tuple(args or ()), data[0].shape
        dtype = np.result_type(*data)
        checks.function("f", f, "f(t, y, *args)")
        first = checked_result("f", f(np.float64(first_time), data[0].astype(dtype)[()], *self.args), shape)
        dtype = np.result_type(dtype, first)
        self.initial = data[0].astype(dtype)
        self.f = Callback("f", f, self.args, shape, shape, dtype)
        self.g = None if g is None else Callback("g", g, (), None, shape, dtype)
        if jac is not None and not callable(jac):
            constant = checks.array("jac", checked_result("jac", jac, shape * 2))
            jac = lambda *_: constant  # noqa: E731
        self.jac = None if jac is None else Callback("jac", jac, self.args, shape, shape * 2, dtype)

        derivatives = np.array([values.ravel() for values in data], dtype)
        for block in blocks if len(data) > 1 else ():  # a component of lower order has no use for the higher ones
            unused = np.arange(len(data)) >= block.pairs[0][0]
            derivatives[unused, block.components.start : block.components.stop] = 0
        self.derivatives = checks.as_floats(derivatives)

    def slope(self, t: float, state: Array) -> Array:
        self.counts[0] += 1
        return self.f(t, state)

    def identity(self) -> dict[str, Any]:
        operators = [block.pairs for block in self.blocks for _ in block.components]
        alpha = [pairs[0][0] if pairs[1:] == () and pairs[0][1] == 1 else pairs for pairs in operators]
        return {
            "alpha": alpha[0] if len(self.blocks) == 1 else alpha,
            "g" if self.is_volterra else "y0": self.initial,
            "initial_derivatives": self.derivatives[1:],
            "jac": "given" if self.jac else None,
            **_flattened(self.args, "args"),
        }

    def samples(self, t: float, state: Array) -> dict[str, Array]:
        return {"f": self.f(t, state)} | ({"g": self.g(t)} if self.g else {})
