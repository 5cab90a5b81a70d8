"""Which powers of t the starting weights of an ordinary equation are made exact on."""

import functools
import itertools
from collections.abc import Iterable, Sequence

from ..._rules.starting import condition
from ..corrections import STARTING_WEIGHTS, Plan
from ..operator import Term

NEARLY_WHOLE = 3.3e-5  # an order this close to a whole number is treated as that is, so no result jumps there
_DIGITS = 12
_SAME_POWER, _CLOSE_POWER = 2.3e-4, 0.023
_CONSTANT_AFTER_START = 1e-30  # the power 0, read from step 1 on
_MOST_CANDIDATES = 16
_AUTOMATIC_CONDITION, _ADDED_CONDITION = 1e6, 1e8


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


@functools.lru_cache(maxsize=256)
def _sums(generators: frozenset[float], highest: float) -> tuple[float, ...]:
    """The lowest sums of whole multiples of the generators."""
    lowest, found = sorted(generators)[:_MOST_CANDIDATES], [0.0]
    while True:
        larger = {round(sigma + generator, _DIGITS) for sigma in found for generator in lowest}
        ordered = sorted(sigma for sigma in larger.union(found) if sigma <= highest + _SAME_POWER)
        grown = [0.0, *(high for low, high in itertools.pairwise(ordered) if high - low > _SAME_POWER)]
        del grown[_MOST_CANDIDATES:]
        if grown == found:
            return tuple(found)
        found = grown


def _leading_orders(terms: Sequence[Term]) -> list[float]:
    """For each term, the highest order on its columns."""
    leading: dict[range, float] = {}
    return [leading.setdefault(term.columns, abs(term.rule.alpha)) for term in terms]


def is_classical(terms: Sequence[Term]) -> bool:
    return all(abs(term.rule.alpha - round(term.rule.alpha)) < NEARLY_WHOLE for term in terms)


def automatic_plan(terms: Sequence[Term], order: int, is_integral: bool, is_shifted: bool) -> Plan:
    """Exact on what would cost a rule of this order any of it: the powers of f up to order - 1, and their integrals."""
    leading = _leading_orders(terms)
    gaps = [top - abs(term.rule.alpha) for term, top in zip(terms, leading, strict=True)]
    remainders = [-abs(term.rule.alpha) % 1 for term, gap in zip(terms, gaps, strict=True) if gap]
    generators = frozenset(step for step in (1.0, *leading, *gaps, *remainders) if step > _SAME_POWER)
    # A classical method starts with one power fewer, as BDF(2) does with one step of implicit Euler.
    of_f = _sums(generators, order - 1 - is_classical(terms))

    def of_solution(tops: Iterable[float], highest: float) -> tuple[float, ...]:
        # A higher power needs no correction, and its correction would grow with time.
        powers = tuple(sigma + top for top in set(tops) for sigma in of_f if sigma + top <= highest + _SAME_POWER)
        return _extended((), powers, _AUTOMATIC_CONDITION)

    slopes = _extended((0.0,), of_f, _AUTOMATIC_CONDITION)
    if is_integral:
        return Plan(STARTING_WEIGHTS, [slopes] * len(terms), of_solution(leading, order) if is_shifted else ())
    own = [of_solution([top], order - 1 - term.rule.alpha) for term, top in zip(terms, leading, strict=True)]
    return Plan(STARTING_WEIGHTS, own, slopes if is_shifted else ())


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
