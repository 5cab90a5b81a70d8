"""The checked arguments of an ordinary equation."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._equations.multiterm import MultiTerm, terms_of
from ..._rules.conditions import has_stable_weights
from ..._rules.rule import generating_function
from ..._rules.scheme import Scheme
from ..._rules.stability import FORMS, stability_region
from ..._support import checks
from ..._support.callback import Callback, checked_result
from ..._support.checks import Array
from ..operator import Term, derivative_terms
from ..settings import Grid, Settings
from ..stability import Discretisation
from ..stepper import Problem
from .stepper import OdeStepper

Pairs = tuple[tuple[float, float], ...]


def checked_state(name: str, value: Any) -> Array:
    """A number or a vector. A row or a column counts as a vector."""
    values = checks.array(name, value)
    if not values.size or values.squeeze().ndim > 1:
        raise ValueError(f"{name} must be a number or a vector, got shape {values.shape}; flatten it with numpy.ravel")
    return values.ravel() if values.ndim else values


def component_operators(alpha: Any, size: int) -> list[Pairs]:
    """For each component, its (order, coefficient) pairs."""
    if isinstance(alpha, MultiTerm):
        return [tuple(terms_of(alpha))] * size
    orders = checks.real_vector("alpha", alpha)
    if len(orders) not in (1, size):
        raise ValueError(
            f"alpha must be one order, or one for each of the {size} components, got {len(orders)}; "
            "for a sum of derivatives, use fs.MultiTerm"
        )
    if not np.all((orders > 0) & (orders <= checks.MAX_ORDER)):
        raise ValueError(f"alpha must be positive and at most {checks.MAX_ORDER}, got {checks.shown(alpha)}")
    return [((order, 1.0),) for order in np.broadcast_to(orders, size).tolist()]


def _better_form(scheme: Scheme, orders: set[float]) -> str:
    """The form whose rules are stable, then the one with the wider stability angle.

    Between equals, the integral form has the better starting weights below order 1. The derivative form gives order 1
    its classical first step, and higher orders weights that do not grow.
    """
    merits: dict[str, tuple[bool, float, bool]] = {}
    preferred = "integral" if max(orders) < 1 else "derivative"
    for form, sign in zip(FORMS, (-1, 1), strict=True):
        with contextlib.suppress(ValueError):
            rules = [scheme.rule(sign * order) for order in orders]
            if form == "integral" and not all(rule.interpolation_weights()[0] for rule in rules):
                continue
            stable = all(has_stable_weights(generating_function(rule)) for rule in rules)
            merits[form] = (
                stable,
                round(min(stability_region(scheme, order, form).angle for order in orders), 3),
                form == preferred,
            )
    return max(merits, key=merits.__getitem__, default="derivative")


def chosen_form(form: Any, scheme: Scheme, operators: Sequence[Pairs]) -> str:
    is_sum = len(operators[0]) > 1
    if form is None:
        return "derivative" if is_sum else _better_form(scheme, {pairs[0][0] for pairs in operators})
    if checks.choice("form", form, FORMS) == "integral" and is_sum:
        raise ValueError(
            "form='integral' inverts one derivative, so it has no meaning for a MultiTerm of several; "
            "use form='derivative'"
        )
    return form


def _flattened(value: Any, name: str) -> dict[str, Any]:
    """Extra arguments as the numbers and text that a checkpoint can compare."""
    if isinstance(value, dict | tuple):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return {inner: item for key, entry in items for inner, item in _flattened(entry, f"{name}[{key}]").items()}
    with contextlib.suppress(TypeError, ValueError):
        return {name: checks.numeric(name, value)}
    return {name: value if isinstance(value, str | None) else type(value).__name__}


class OdeProblem(Problem):
    """`data` holds y(t0) and its derivatives. A function `g` takes the place of their Taylor polynomial."""

    def __init__(
        self,
        solver: str,
        settings: Settings,
        operators: Sequence[Pairs],
        form: str,
        data: Sequence[Array],
        f: Any,
        jac: Any,
        args: Any,
        g: Callable[..., Any] | None = None,
    ) -> None:
        self.solver, self.settings, self.form, self._operators = solver, settings, form, operators
        self.is_volterra, self.order = solver == "solve_volterra", max(pairs[0][0] for pairs in operators)
        self.counts, self.warned = np.zeros(2, np.int64), False
        self.first_jacobian: Array = np.zeros(0)  # at y0, found by the first stepper
        if not isinstance(args, tuple | list | None):
            raise TypeError(f"args must be a tuple, got {checks.shown(args)}; write args=({checks.shown(args)},)")
        self._args, shape = tuple(args or ()), data[0].shape
        dtype = np.result_type(*data)
        checks.function("f", f, "f(t, y, *args)")
        first = checked_result("f", f(settings.grid.time(1), data[0].astype(dtype)[()], *self._args), shape)
        dtype = np.result_type(dtype, first)
        self.initial = data[0].astype(dtype)
        self.f = Callback("f", f, self._args, shape, shape, dtype)
        self.g = None if g is None else Callback("g", g, (), None, shape, dtype)
        if jac is not None and not callable(jac):
            constant = checks.array("jac", checked_result("jac", jac, shape * 2))
            jac = lambda *_: constant  # noqa: E731
        self.jac = None if jac is None else Callback("jac", jac, self._args, shape, shape * 2, dtype)

        # A component of lower order has no use for the higher derivatives.
        used = np.arange(len(data))[:, None] < np.ceil([pairs[0][0] for pairs in operators])
        self.derivatives = checks.as_floats(np.array([values.ravel() for values in data], dtype) * used)
        self.state = self.derivatives[0]
        by_column = [pairs for pairs in operators for _ in range(len(self.state) // len(operators))]
        self.terms = self._terms(by_column)
        self.blocks = [
            (Discretisation(settings.scheme, pairs, form), np.flatnonzero([other == pairs for other in by_column]))
            for pairs in dict.fromkeys(by_column)
        ]

    def _terms(self, by_column: Sequence[Pairs]) -> list[Term]:
        terms, first, scheme = [], 0, self.settings.scheme
        for pairs, run in itertools.groupby(by_column):
            columns = range(first, first := first + len(list(run)))
            if self.form == "integral":
                terms.append(Term(scheme.rule(pairs[0][0]), 1 / pairs[0][1], columns))
            else:
                terms += derivative_terms(scheme, pairs, columns)
        return terms

    def slope(self, t: float, state: Array) -> Array:
        self.counts[0] += 1
        return self.f(t, state)

    def stepper(self, grid: Grid) -> OdeStepper:
        return OdeStepper(self, grid, self.settings.history)

    def identity(self) -> dict[str, Any]:
        alpha = [pairs[0][0] if pairs[1:] == () and pairs[0][1] == 1 else pairs for pairs in self._operators]
        return {
            "alpha": alpha[0] if len(set(alpha)) == 1 else alpha,
            "form": self.form,
            "g" if self.is_volterra else "y0": self.initial,
            "initial_derivatives": self.derivatives[1:],
            "jac": "given" if self.jac else None,
            **_flattened(self._args, "args"),
        }

    def probes(self, state: Array) -> dict[str, Array]:
        times = self.settings.grid.probe_times()
        return {
            name: np.array([function(t, state if name == "f" else 0.0) for t in times])
            for name, function in (("f", self.f), ("g", self.g))
            if function
        }
