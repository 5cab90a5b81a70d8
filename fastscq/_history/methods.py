"""Make an engine by any method, and choose the method for "auto"."""

from collections.abc import Mapping

from .._rules.exponentials import FitError, rounded_horizon
from .._rules.generating import GeneratingFunction
from .._support.checks import MAX_STEPS, Array
from .costs import costs_when_known, estimated_costs
from .direct import DirectEngine
from .engine import Engine
from .recurrence import recurrence_for
from .soe import SoeEngine

METHODS = ("auto", "direct", "fft", "soe")
# Beyond this, "auto" takes flat memory even where a method that keeps every value would be faster.
_MODEST_BYTES = 2**28


def _storing_class(method: str) -> type[DirectEngine]:
    if method == "direct":
        return DirectEngine
    from .fft import FftEngine

    return FftEngine


def choose_method(
    function: GeneratingFunction, width: int, steps: int | None, method: str, tol: float, known: bool = False
) -> str:
    """`method` itself, or for "auto" the cheapest that meets `tol`. The choice depends on the arguments alone.

    `known` is for values that are all known before the first sum.
    """
    if method != "auto":
        return method
    if steps is None or 32 * width * steps > _MODEST_BYTES:
        candidates = ["soe", "fft"]
    else:
        costs = (costs_when_known if known else estimated_costs)(function, width, steps, tol)
        candidates = sorted(costs, key=costs.__getitem__)
    if candidates[0] == "soe":
        try:
            recurrence_for(function, "real", rounded_horizon(steps or MAX_STEPS), tol)
        except FitError:
            return candidates[1]
    return candidates[0]


def new_engine(
    function: GeneratingFunction, part: str, width: int, steps: int | None, method: str, tol: float
) -> Engine:
    """An empty engine for the "real" or "imag" part of the weights, which takes steps + 1 values."""
    limit = (MAX_STEPS if steps is None else steps) + 1
    if method == "soe":
        return SoeEngine(recurrence_for(function, part, rounded_horizon(max(1, limit - 1)), tol), width, limit)
    return _storing_class(method)(function, part, width, limit, 0 if steps is None else limit)


def restored_engine(
    function: GeneratingFunction,
    part: str,
    width: int,
    steps: int | None,
    method: str,
    arrays: Mapping[str, Array],
    reserve: bool = False,
) -> Engine:
    """An engine that continues from a snapshot. Unless told to `reserve` more, it allocates in proportion to it."""
    limit = (MAX_STEPS if steps is None else steps) + 1
    if method == "soe":
        return SoeEngine.from_snapshot(arrays, width, limit)
    block, stored_width = arrays["state"].shape
    if stored_width != width or not block or arrays["values"].shape[1] != width:
        raise ValueError("its state does not match its shape")
    engine = _storing_class(method)(function, part, width, limit, limit if reserve else len(arrays["values"]) + block)
    engine.restore(arrays)
    return engine
