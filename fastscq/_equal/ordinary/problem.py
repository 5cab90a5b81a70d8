"""An ordinary equation under a scheme: its form and its terms."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._equations.orders import Block
from ..._equations.ordinary import OrdinaryEquation
from ..._rules.conditions import has_stable_weights
from ..._rules.rule import generating_function
from ..._rules.scheme import Scheme
from ..._rules.stability import FORMS, stability_region
from ..._support import checks
from ..._support.checks import Array
from ..operator import Term, derivative_terms
from ..settings import Settings
from ..stability import Discretisation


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


def chosen_form(form: Any, scheme: Scheme, blocks: Sequence[Block]) -> str:
    is_sum = len(blocks[0].pairs) > 1
    if form is None:
        return "derivative" if is_sum else _better_form(scheme, {block.pairs[0][0] for block in blocks})
    if checks.choice("form", form, FORMS) == "integral" and is_sum:
        raise ValueError(
            "form='integral' inverts one derivative, so it has no meaning for a MultiTerm of several; "
            "use form='derivative'"
        )
    return form


class OdeProblem:
    """What the steppers on all grids of one run share."""

    def __init__(self, equation: OrdinaryEquation, settings: Settings, form: Any) -> None:
        self.equation, self.settings = equation, settings
        self.form = chosen_form(form, settings.scheme, equation.blocks)
        self.warned = False
        self.first_jacobian: Array = np.zeros(0)  # at y0, found by the first stepper
        self.terms = [term for block in equation.blocks for term in self._terms(block)]
        columns: dict[Any, list[int]] = {}
        for block in equation.blocks:
            columns.setdefault(block.pairs, []).extend(equation.columns(block))
        self.blocks = [
            (Discretisation(settings.scheme, pairs, self.form), np.array(part)) for pairs, part in columns.items()
        ]

    def _terms(self, block: Block) -> list[Term]:
        scheme, columns = self.settings.scheme, self.equation.columns(block)
        if self.form == "integral":
            order, coefficient = block.pairs[0]
            return [Term(scheme.rule(order), 1 / coefficient, columns)]
        return derivative_terms(scheme, block.pairs, columns)
