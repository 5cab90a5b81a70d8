"""`integral` and `derivative`."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import rgamma

from .._history.methods import METHODS
from .._rules import starting
from .._rules.rule import Rule, generating_function
from .._rules.scheme import Scheme, checked_scheme
from .._rules.schemes import DEFAULT_SCHEME
from .._support import checks
from .._support.checks import Array
from .._support.ram import require_memory
from . import rounded_samples, rounded_times
from .even import Correction, quadrature
from .grids import Grid
from .precision import stored_precision
from .times import Uneven, grid_or_times
from .uneven import piecewise_linear


class _DefaultAxis(int):
    """Equal to 0, but told from a 0 that the caller gave."""


_FIRST_AXIS = _DefaultAxis()
# How many arrays of the size of f a call holds at its peak. At uneven times, each whole integral adds one.
_COPIES, _COPIES_BY_FFT, _COPIES_IF_UNEVEN = 3, 10, 6


def _checked_order(alpha: Any, other: str) -> Any:
    order = checks.order("alpha", alpha)
    if order.real < 0:
        raise ValueError(f"alpha must not be negative, got {order}; use fs.{other}(f, {-order}, h) instead")
    return order


def _checked_correction(correction: Any) -> Correction:
    if isinstance(correction, str) and correction != "auto":
        note = " ('first-steps' is for solvers only)" if correction == "first-steps" else ""
        raise ValueError(f"correction must be 'auto', None or a sequence of exponents, got {correction!r}{note}")
    if correction is None or isinstance(correction, str):
        return "auto" if correction else ()
    return starting.checked_exponents("correction", correction)


def _time_first(f: ArrayLike, axis: int, name: str) -> tuple[Array, int]:
    """The samples with time on axis 0, and the axis that time came from."""
    data = checks.numeric("f", f)
    if not data.ndim:
        raise ValueError(f"f must be an array of samples, got the single number {data}")
    if axis is _FIRST_AXIS and len(data) == 1 < data.size:
        raise ValueError(
            f"f has shape {data.shape}, so only one sample along axis 0, where time is by default. "
            f"For samples in a row, call fs.{name}(f, alpha, h, axis=-1); if it is one sample, give axis=0"
        )
    axis = checks.integer("axis", axis, -data.ndim, data.ndim - 1) % data.ndim
    return np.moveaxis(data, axis, 0) if axis else data, axis


def _require_piecewise_linear(
    alpha: complex, scheme: Scheme, correction: Correction, method: str, kind: str, grid: Grid | None
) -> None:
    """Refuse what only equal steps can do. `grid` is one that the samples may have been taken on."""
    if_even = "If the samples were taken at equal steps and only their times are inexact, pass the spacing as h"
    if grid:
        if_even = rounded_times.advice(grid)
    for name, is_given in (
        ("scheme", scheme != DEFAULT_SCHEME),
        ("correction", correction not in ("auto", ())),
        ("method", method not in ("auto", "soe")),
    ):
        if is_given:
            raise ValueError(
                f"{name} is for equally spaced samples, but the times in h are uneven, and the result is then that of "
                f"the piecewise-linear function through the samples. {if_even}; otherwise leave {name} out"
            )
    if isinstance(alpha, complex) or alpha < -1:
        # A spline through rounded times would turn their rounding into wiggles, which a derivative magnifies.
        spline = ". Resample f to equal steps otherwise, as with scipy.interpolate.make_interp_spline(h, f, k=5)"
        raise ValueError(
            f"with uneven times, alpha must be real, and at most 1 for a derivative, since the function through the "
            f"samples has kinks; got {alpha if kind == 'integral' else -alpha}. {if_even}{'' if grid else spline}"
        )


def _require_room(size: int, dtype: np.dtype[Any], clock: Grid | Uneven, method: str, alpha: complex) -> None:
    if isinstance(clock, Uneven):
        copies = _COPIES_IF_UNEVEN + max(0, math.ceil(alpha.real))
    else:
        copies = _COPIES_BY_FFT if method == "fft" else _COPIES
    remedy = "work on fewer series at a time, or step through a History"
    require_memory(copies * size * dtype.itemsize, f"f of {size} samples", remedy)


def _mark_unbounded_start(first: Array, start: Array, alpha: complex) -> None:
    """A Riemann-Liouville derivative is infinite at t = 0 unless f(0) = 0."""
    if alpha.real < 0:
        directions = start * rgamma(1 + alpha)
        np.copysign(np.inf, directions.real, out=first.real, where=directions.real != 0)
        if np.iscomplexobj(first):
            np.copysign(np.inf, directions.imag, out=first.imag, where=directions.imag != 0)


def _warn_of_rounding(
    f: ArrayLike, values: Array, out: Array, clock: Grid | Uneven, rule: Rule, kind: str, tol: float
) -> None:
    alpha = rule.alpha.real
    if isinstance(clock, Uneven) and clock.grid:
        on_grid = piecewise_linear(values, clock.grid.spacing * np.arange(len(values)), alpha, kind, tol)
        rounded_times.warn_if_readings_differ(clock.grid, out, on_grid)
    if alpha >= 0:
        return
    with np.errstate(all="ignore"):
        precision = stored_precision(f, values)
        if isinstance(clock, Grid):
            rounded_samples.check_even(values, out, precision, rule, clock)
        else:
            rounded_samples.check_uneven(values, out, precision, clock.times, -alpha)


def _apply(
    f: ArrayLike,
    alpha: complex,
    h: ArrayLike,
    scheme: Scheme,
    correction: Any,
    axis: int,
    method: str,
    tol: float,
    kind: str,
) -> Array:
    scheme, correction = checked_scheme(scheme), _checked_correction(correction)
    method, tol = checks.choice("method", method, METHODS), checks.tolerance(tol)
    data, axis = _time_first(f, axis, "integral" if kind == "integral" else "derivative")
    clock = grid_or_times(h, len(data))
    if isinstance(clock, Uneven):
        if clock.grid and not rounded_times.is_plausible(clock.grid, clock.times, data.reshape(len(data), -1)):
            clock = Uneven(clock.times, None)
        _require_piecewise_linear(alpha, scheme, correction, method, kind, clock.grid)
    rule = scheme.rule(alpha)
    dtype = np.promote_types(data.dtype, generating_function(rule).dtype)
    if not data.size or (rule.alpha == rule.shift == 0 and rule.order == math.inf):
        return checks.array("f", f).astype(dtype)
    _require_room(data.size, dtype, clock, method, alpha)
    values = data.reshape(len(data), -1).astype(dtype, copy=False)
    with np.errstate(over="ignore", invalid="ignore"):
        if isinstance(clock, Grid):
            out = quadrature(values, rule, clock.spacing, kind, correction, method, tol, axis == data.ndim - 1)
            has_pole = rule.shift == 0 and (correction == "auto" or 0 in correction)
        else:
            out, has_pole = piecewise_linear(values, clock.times, alpha.real, kind, tol), True
    if not np.isfinite(out).all():
        checks.array("f", f)  # a sample that is not finite spoils the result, so only now is one looked for
        raise ValueError(f"the result overflows with h={checks.shown(h)} and this f; rescale them")
    _warn_of_rounding(f, values, out, clock, rule, kind, tol)
    if kind == "riemann-liouville" and has_pole:
        _mark_unbounded_start(out[0], values[0], alpha)
    out = out.reshape(data.shape)
    return np.moveaxis(out, 0, axis) if axis else out


def integral(
    f: ArrayLike,
    alpha: complex,
    h: ArrayLike,
    *,
    scheme: Scheme = DEFAULT_SCHEME,
    correction: Literal["auto"] | Sequence[float] | Array | None = "auto",
    axis: int = _FIRST_AXIS,
    method: str = "auto",
    tol: float = 1e-12,
) -> Array:
    """The Riemann-Liouville integral of samples.

    I^alpha f(t) = 1 / Gamma(alpha) * integral from 0 to t of (t - s)^(alpha - 1) f(s) ds.

    Parameters
    ----------
    f : array_like
        Samples f(0), f(h), f(2h), ... along `axis`. They must be finite, and are never modified.
    alpha : float or complex
        The order, with a real part of at least 0.
    h : float or array_like
        The spacing of the samples, or their increasing times, the first of which stands for 0. At uneven times the
        result is that of the piecewise-linear function through the samples, for a real `alpha`, and there is no
        `scheme`, `correction` or `method` to choose. Prefer the spacing to times that have been rounded.
    scheme : Scheme
    correction : "auto", None or sequence of float
        "auto" is exact on polynomials below the rule's order; None is the plain convolution; exponents sigma give the
        starting weights that are exact on each t^sigma. Include 0 unless f(0) = 0.
    axis : int
    method : {"auto", "direct", "fft", "soe"}
        Changes the cost, and never the answer beyond `tol`.
    tol : float

    Returns
    -------
    ndarray
        Shaped like `f`. Entry n is the value at (n - shift) h, or at the n-th of uneven times.

    Examples
    --------
    >>> fs.integral([0.0, 1.0, 2.0, 3.0], 1, 1.0).round(12)
    array([0. , 0.5, 2. , 4.5])
    >>> fs.integral([0.0, 1.0, 4.0], 1, [0.0, 1.0, 4.0])
    array([0. , 0.5, 8. ])
    """
    return _apply(f, _checked_order(alpha, "derivative"), h, scheme, correction, axis, method, tol, "integral")


def derivative(
    f: ArrayLike,
    alpha: complex,
    h: ArrayLike,
    *,
    kind: str = "caputo",
    scheme: Scheme = DEFAULT_SCHEME,
    correction: Literal["auto"] | Sequence[float] | Array | None = "auto",
    axis: int = _FIRST_AXIS,
    method: str = "auto",
    tol: float = 1e-12,
) -> Array:
    """The fractional derivative of samples.

    With m = ceil(Re alpha), Caputo's is I^(m - alpha) applied to the m-th derivative of f, and Riemann-Liouville's
    is the m-th derivative of I^(m - alpha) f. Of a constant c, they are 0 and c t^-alpha / Gamma(1 - alpha).

    Parameters
    ----------
    kind : {"caputo", "riemann-liouville"}
        Above order 1, Caputo's needs f'(0), ..., which are estimated from the first samples.
    f, alpha, h, scheme, correction, axis, method, tol
        As for `integral`. At uneven times this is the L1 formula, and `alpha` is at most 1.

    Returns
    -------
    ndarray
        Shaped like `f`. Entry n is the value at (n - shift) h. With the default correction and no shift, entry 0 is 0
        for a non-integer order, except that Riemann-Liouville's is infinite there if f(0) is not 0.

    Examples
    --------
    >>> t = np.linspace(0, 1, 11)
    >>> bool(np.allclose(fs.derivative(t, 0.5, 0.1), 2 * np.sqrt(t / np.pi), rtol=1e-13, atol=0))
    True
    """
    kind = checks.choice("kind", kind, ("caputo", "riemann-liouville"))
    return _apply(f, -_checked_order(alpha, "integral"), h, scheme, correction, axis, method, tol, kind)
