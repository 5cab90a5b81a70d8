"""Which powers of t the starting weights of an ordinary equation are made exact on."""

import functools
from collections.abc import Sequence

from ..._rules.starting import condition
from ..corrections import STARTING_WEIGHTS, Plan
from ..operator import Term

_CLOSE_POWER = 0.023
_CONSTANT_AFTER_START = 1e-30  # the power 0, read from step 1 on
_ADDED_CONDITION = 1e8


@functools.lru_cache(maxsize=256)
def _extended(required: tuple[float, ...], optional: tuple[float, ...], limit: float) -> tuple[float, ...]:
    """`required`, and the lowest of `optional` for as long as the samples can tell them apart."""
    chosen = required
    for sigma in sorted(optional):
        if all(abs(sigma - other) > 1e-9 for other in chosen):
            if condition((*chosen, sigma)) <= limit:
                chosen = (*chosen, sigma)
            elif all(abs(sigma - other) > _CLOSE_POWER for other in chosen):  # else its neighbour stands for it
                break
    return tuple(sorted(chosen))


def _leading_orders(terms: Sequence[Term]) -> list[float]:
    """For each term, the highest order on its columns."""
    leading: dict[range, float] = {}
    return [leading.setdefault(term.columns, abs(term.rule.alpha)) for term in terms]


def requested_plan(
    exponents: tuple[float, ...],
    terms: Sequence[Term],
    is_integral: bool,
    is_shifted: bool,
    is_volterra: bool,
    exists: bool,
) -> Plan:
    """`exponents` are the solution's. f has them too, with 0 and, in a differential equation, each less the order.

    `exists` says whether f does at t0. A power below the order needs an f that does not.
    """
    leading, positive = set(_leading_orders(terms)), tuple(sigma for sigma in exponents if sigma > 0)
    lowered = tuple(sigma - top for sigma in positive for top in leading if sigma > top)
    singular = [sigma - min(leading) for sigma in positive if -1 < sigma - min(leading) < -1e-9]
    if exists and (is_volterra or not singular):
        slopes = _extended((0.0, *positive), () if is_volterra else lowered, _ADDED_CONDITION)
    else:
        slopes = _extended((*singular, _CONSTANT_AFTER_START), (*positive, *lowered), _ADDED_CONDITION)
    if not is_integral:
        return Plan(STARTING_WEIGHTS, [positive] * len(terms), slopes if is_shifted else ())
    if is_volterra:  # only y - g is interpolated
        positive = _extended((), tuple(sigma + top for sigma in slopes for top in leading), _ADDED_CONDITION)
    return Plan(STARTING_WEIGHTS, [slopes] * len(terms), positive if is_shifted else ())
