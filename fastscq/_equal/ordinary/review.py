"""A step that its guess did not settle: its solution, the next guess's degree, and a look at its root and growth."""

import numpy as np

from ..._jit.frame import Frame, Hook, run
from ..._jit.kernel import kernel
from ..._jit.native import fma, larger
from ..._jit.views import Table
from .newton import BASE, DAMPING, GAIN, GUESS, NEXT, NOISE, SOLVED, VALUE, Newton, Y, evaluate, largest_size

# The rows of `rows`. AHEAD is the next guess. A miss is how far a state is from its prediction:
# RECENT fades with every step, and PEAK does not.
# ABOVE and BELOW are how far from zero a component is known to have gone safely after crossing it.
# Below its FLOOR, a component is noise.
FLOOR, ABOVE, BELOW, RECENT, PEAK, STATE, AHEAD, TREND = range(8)
HIGHEST_DEGREE = 7
ROWS = TREND + HIGHEST_DEGREE + 1
LAST, ROOT, _NEAR_SLOPE, ROOT_SLOPE = range(4)  # the rows of `chord`
ROUTINE = 64  # every so many steps are reviewed in any case

NEAR_ZERO = 1e-14  # of a component: where a guess stops before it changes sign
KNOWN_REACH = 4.0
_INNER = 0.382  # where a chord is tested; the middle could be a point of symmetry
_ALERT_STEPS = 2
_ABOVE_NOISE, _TINY = 100.0, 1e-290
_NOISE_FADING = 0.99
# Misses are soon forgotten, unless that has made more than a small share of the steps surprising, as noise does.
_QUICK_FADING, _SLOW_FADING, _INSPECTED_SHARE = 0.5, 0.97, 64

LASTING = ("degree", "muted", "alert", "inspections")  # the numbers that one step leaves to the next


class Review(Frame):
    """From TREND on, `rows` holds the backward differences of the predicted state."""

    newton: Newton
    rows: Table
    degree: int
    step: int
    stride: int  # between the steps at which `watch` runs in any case
    muted: int  # surprises that are not to be followed up
    alert: int  # the last step that is inspected for an earlier surprise
    inspections: int
    is_bent: bool
    has_crossed: bool
    chord: Table
    inspect: Hook
    follow: Hook
    watch: Hook
    watch_growth: Hook


@kernel(compact=True)
def inspect(review: Review) -> None:
    """Whether f bends so much between a state and a root that another root, or a pole, may lie between them.

    Beside a pole at a tiny distance from zero, f looks flat from either side. So the chord then starts at zero.
    """
    newton, chord, work, size = review.newton, review.chord, review.newton.work, len(review.chord[ROOT])
    for turn in range(2):
        for i in range(size):
            near = chord[LAST, i]
            if review.has_crossed and near * chord[ROOT, i] < 0:
                near *= NEAR_ZERO
            work[Y, i] = fma(turn * _INNER, chord[ROOT, i] - near, near)
            chord[_NEAR_SLOPE, i] = work[VALUE, i]
        evaluate(newton, size)
    is_bent, noise = False, _ABOVE_NOISE * largest_size(work)
    for i in range(size):
        gain, length = abs(work[GAIN, i]) / work[DAMPING, i], abs(chord[ROOT, i] - chord[LAST, i])
        rise = chord[ROOT_SLOPE, i] - chord[_NEAR_SLOPE, i]
        bend = gain * abs(work[VALUE, i] - fma(_INNER, rise, chord[_NEAR_SLOPE, i]))
        rounding = (
            1e-10 * abs(chord[ROOT, i]) + 1e-12 * abs(gain * chord[ROOT_SLOPE, i]) + fma(noise, work[NOISE, i], _TINY)
        )
        is_visible = bend > 1e-6 * length + rounding
        may_hold_pole = bend > 0.3 * gain * abs(rise)  # a parabola from its vertex has 0.24
        may_hold_root = bend > 0.1 * (length + gain * abs(rise))
        is_bent |= is_visible & (may_hold_pole | may_hold_root)
    review.is_bent = is_bent


@kernel(compact=True)
def review_step(review: Review) -> None:
    newton, rows, chord, size = review.newton, review.rows, review.chord, len(review.rows[0])
    work, degree = newton.work, review.degree
    # A new Jacobian, then a start from the last state, then continuation.
    if newton.outcome != SOLVED:
        run(newton.iterate)
    if newton.outcome != SOLVED:
        for i in range(size):
            work[GUESS, i] = rows[STATE, i]
        run(newton.iterate)
    if newton.outcome != SOLVED:
        run(review.follow)
    if newton.outcome != SOLVED:
        return

    is_surprising = has_crossed = has_grown = False
    worst = highest = next_highest = lowest = 0.0  # the largest relative miss, and differences of these orders
    allowance = _INSPECTED_SHARE + review.step // _INSPECTED_SHARE
    fading = _QUICK_FADING if review.inspections < allowance else _SLOW_FADING
    noise = _ABOVE_NOISE * largest_size(work)
    is_due = review.step % review.stride == 0
    for i in range(size):
        last, y = rows[STATE, i], fma(work[GAIN, i], work[NEXT, i], work[BASE, i])
        chord[LAST, i], chord[ROOT, i], chord[ROOT_SLOPE, i] = last, y, work[NEXT, i]
        rows[FLOOR, i] = floor = fma(noise, work[NOISE, i], _TINY)
        miss, recent = abs(y - rows[TREND, i]), rows[RECENT, i]
        is_surprising |= (miss > 2 * recent) & (miss > 1e-5 * abs(y - last) + 1e-10 * abs(y) + floor)
        rows[RECENT, i] = larger(miss, fading * recent if recent > _TINY else 0.0)
        reach = rows[ABOVE + (y < 0), i]
        has_crossed |= ((last * y < 0) | (reach > 0)) & (abs(y) > KNOWN_REACH * reach + floor)
        has_grown |= (miss > 2 * rows[PEAK, i]) & (miss > 1e-7 * abs(y) + floor)
        work[NOISE, i] = _NOISE_FADING * work[NOISE, i] if work[NOISE, i] > _TINY else 0.0
        weight = 1 / (abs(y) + abs(work[BASE, i]) + abs(last) + 1e10 * floor)
        worst, lowest = larger(worst, weight * miss), larger(lowest, weight * abs(rows[TREND + 1, i]))
        highest = larger(highest, weight * abs(rows[TREND + degree, i]))
        next_highest = larger(next_highest, weight * abs(rows[TREND + larger(degree - 1, 0), i]))

    # The miss is the next difference. Extrapolation pays for as long as the differences shrink.
    if degree and worst > 0.3 * lowest + newton.tol:
        review.degree = 0
    elif degree > 1 and (worst > larger(highest, 0.1 * next_highest) or highest < 0.1 * newton.tol):
        review.degree = degree - 1
    elif not degree or (degree < HIGHEST_DEGREE and 0.1 * newton.tol < worst < 0.5 * highest):
        review.degree = degree + 1
        for i in range(size):
            rows[TREND + degree + 1, i] = 0.0

    # A step that ends beside a pole is the surprise, and the next may cross it quietly.
    if is_surprising and review.muted:
        review.muted -= 1
    elif is_surprising or has_crossed:
        review.alert = review.step + _ALERT_STEPS
    if has_crossed or review.step <= review.alert:
        review.has_crossed = has_crossed
        review.inspections += 1
        run(review.inspect)
        if review.is_bent:
            run(review.follow)
        for i in range(size):
            side = ABOVE + (chord[ROOT, i] < 0)
            if chord[LAST, i] * chord[ROOT, i] < 0 or rows[side, i] > 0:
                rows[side, i] = larger(rows[side, i], abs(chord[ROOT, i]))
    if newton.may_outgrow:
        newton.may_outgrow = False
        run(review.watch_growth)
    if has_grown or is_due:
        for i in range(size):
            rows[PEAK, i] = larger(0.0 if is_due else rows[PEAK, i], rows[RECENT, i])
        run(review.watch)


def new_review(newton: Newton, steps: int) -> Review:
    size = newton.work.shape[1]
    return Review(
        newton=newton,
        rows=np.zeros((ROWS, size)),
        degree=1,
        stride=ROUTINE * (1 + steps // (32 * ROUTINE)),
        chord=np.zeros((4, size)),
        inspect=Hook(inspect),
    )
