"""`integral` and `derivative`."""

import math
from typing import Any

import numpy as np
from scipy.special import rgamma

from .._history.methods import METHODS
from .._rules import starting
from .._rules.rule import Rule, finite_order, generating_function, power_residual
from .._rules.scheme import Scheme, checked_scheme
from .._rules.schemes import DEFAULT_SCHEME
from .._support import checks
from .._support.checks import Array
from .._support.memory import require_memory
from . import corrections
from .convolution import convolve


def _checked_order(alpha: Any, other: str) -> Any:
    order = checks.order("alpha", alpha)
    if order.real < 0:
        raise ValueError(f"alpha must not be negative, got {order}; use fs.{other}(f, {-order}, h) instead")
    return order


def _checked_correction(correction: Any) -> Any:
    if isinstance(correction, str) and correction != "auto":
        note = " ('first-steps' is for solvers only)" if correction == "first-steps" else ""
        raise ValueError(f"correction must be 'auto', None or a sequence of exponents, got {correction!r}{note}")
    if correction is None or isinstance(correction, str):
        return correction or ()
    return starting.checked_exponents("correction", correction)


def _require_samples(values: Array, needed: int, purpose: str) -> None:
    if len(values) < needed:
        raise ValueError(f"f needs at least {needed} samples along the axis for {purpose}, got {len(values)}")


def _corrected_sum(values: Array, rule: Rule, correction: Any, method: str, tol: float) -> Array:
    """The quadrature for a unit step."""
    count = len(values)
    if correction != "auto":
        _require_samples(values, len(correction) + (0 not in correction), f"correction={list(correction)}")
    out = convolve(generating_function(rule), values, method, tol)
    if correction == "auto" and rule.order < math.inf:
        degree = min(rule.order, count - 1)
        residuals = [power_residual(rule, k, count) for k in range(degree + 1)]
        for first, end, amplitudes in corrections.polynomial_amplitudes(values, degree):
            corrections.add_sequences(out[first:end], first, residuals, amplitudes)
    elif correction and correction != "auto":
        residuals = [power_residual(rule, exponent, count) for exponent in correction]
        corrections.add_sequences(out, 0, residuals, starting.amplitudes(values, correction))
    return out


def _taylor_terms(values: Array, rule: Rule, correction: Any, terms: int) -> Array:
    """h^k f^(k)(0) / k! for k < terms, estimated from the first samples to the rule's order."""
    if correction and correction != "auto":
        amplitudes = starting.amplitudes(values, correction)
        return np.array([amplitudes[correction.index(k)] if k else values[0] for k in range(terms)])
    return corrections.fitted_polynomial(values[: finite_order(rule) + terms - 1])[:terms]


def _add_exact(out: Array, rule: Rule, taylor: Array) -> None:
    """Add the exact Riemann-Liouville derivative of sum taylor[k] t^k."""
    if taylor.any():
        powers = [starting.exact_power(rule.alpha, rule.shift, k) for k in range(len(taylor))]
        corrections.add_sequences(out, 0, powers, taylor)


def _derivative(values: Array, rule: Rule, correction: Any, method: str, tol: float, kind: str) -> Array:
    terms = math.ceil(-rule.alpha.real)
    if kind == "caputo" and terms:
        _require_samples(values, terms, f"a Caputo derivative of order {-rule.alpha}")
        if correction and correction != "auto":
            correction = tuple(sorted({*correction, *map(float, range(1, terms))}))
            starting.require_conditioned("correction", correction)
        values = values - values[0]
        out = _corrected_sum(values, rule, correction, method, tol)
        if terms > 1:
            _add_exact(out, rule, -_taylor_terms(values, rule, correction, terms))
        return out
    if correction != "auto" and 0 not in correction:
        return _corrected_sum(values, rule, correction, method, tol)
    # The rule is exact on constants, so taking f(0) apart changes nothing but spares its cancellation.
    out = _corrected_sum(values - values[0], rule, correction, method, tol)
    _add_exact(out, rule, values[:1])
    return out


def _mark_unbounded_start(first: Array, start: Array, rule: Rule) -> None:
    """A Riemann-Liouville derivative is infinite at t = 0 unless f(0) = 0."""
    factor = rgamma(1 + rule.alpha)
    if rule.shift == 0 and rule.alpha.real < 0 and factor:
        parts, directions = checks.as_floats(first), checks.as_floats(start * factor)
        parts[directions != 0] = np.copysign(np.inf, directions[directions != 0])


def _apply(
    f: Any, order: Any, h: Any, scheme: Any, correction: Any, axis: Any, method: Any, tol: Any, kind: str
) -> Array:
    rule, step = checked_scheme(scheme).rule(order), checks.positive("h", h)
    correction, method, tol = (
        _checked_correction(correction),
        checks.choice("method", method, METHODS),
        checks.tolerance(tol),
    )
    data = checks.array("f", f)
    if not data.ndim:
        raise ValueError(f"f must be an array of samples, got the single number {data}")
    axis = checks.integer("axis", axis, -data.ndim, data.ndim - 1)
    data = np.moveaxis(data, axis, 0)
    dtype = np.result_type(data, generating_function(rule).dtype)
    if not data.size or (rule.alpha == rule.shift == 0 and rule.order == math.inf):
        return np.moveaxis(data, 0, axis).astype(dtype)
    require_memory(
        (10 if method == "fft" else 3) * data.size * dtype.itemsize,
        f"f of {data.size} samples",
        "work on fewer series at a time, or step through a History",
    )
    values = checks.clean(data.reshape(len(data), -1), dtype)
    with np.errstate(over="ignore", invalid="ignore"):
        if kind == "integral":
            out = _corrected_sum(values, rule, correction, method, tol)
        else:
            out = _derivative(values, rule, correction, method, tol, kind)
        out *= np.float64(step) ** rule.alpha
    if not np.isfinite(out).all():
        raise ValueError(f"the result overflows with h={step} and this f; rescale them")
    if kind == "riemann-liouville" and (correction == "auto" or 0 in correction):
        _mark_unbounded_start(out[0], values[0], rule)
    return np.moveaxis(out.reshape(data.shape), 0, axis)


def integral(
    f: Any,
    alpha: complex,
    h: float,
    *,
    scheme: Scheme = DEFAULT_SCHEME,
    correction: Any = "auto",
    axis: int = 0,
    method: str = "auto",
    tol: float = 1e-12,
) -> Array:
    """The Riemann-Liouville integral of equally spaced samples.

    I^alpha f(t) = 1 / Gamma(alpha) * integral from 0 to t of (t - s)^(alpha - 1) f(s) ds.

    Parameters
    ----------
    f : array_like
        Samples f(0), f(h), f(2h), ... along `axis`. They must be finite, and are never modified.
    alpha : float or complex
        The order, with a real part of at least 0.
    h : float
        The spacing of the samples.
    scheme : Scheme
    correction : "auto", None or sequence of float
        "auto" is exact on polynomials up to the rule's order; None is the plain convolution; exponents sigma give the
        starting weights that are exact on each t^sigma. Include 0 unless f(0) = 0.
    axis : int
    method : {"auto", "direct", "fft", "soe"}
        Changes the cost, and never the answer beyond `tol`.
    tol : float

    Returns
    -------
    ndarray
        Shaped like `f`. Entry n is the value at (n - shift) h.

    Examples
    --------
    >>> fs.integral([0.0, 1.0, 2.0, 3.0], 1, 1.0).round(12)
    array([0. , 0.5, 2. , 4.5])
    """
    return _apply(f, _checked_order(alpha, "derivative"), h, scheme, correction, axis, method, tol, "integral")


def derivative(
    f: Any,
    alpha: complex,
    h: float,
    *,
    kind: str = "caputo",
    scheme: Scheme = DEFAULT_SCHEME,
    correction: Any = "auto",
    axis: int = 0,
    method: str = "auto",
    tol: float = 1e-12,
) -> Array:
    """The fractional derivative of equally spaced samples.

    With m = ceil(Re alpha), Caputo's is I^(m - alpha) applied to the m-th derivative of f, and Riemann-Liouville's
    is the m-th derivative of I^(m - alpha) f. Of a constant c, they are 0 and c t^-alpha / Gamma(1 - alpha).

    Parameters
    ----------
    kind : {"caputo", "riemann-liouville"}
        Above order 1, Caputo's needs f'(0), ..., which are estimated from the first samples.
    f, alpha, h, scheme, correction, axis, method, tol
        As for `integral`.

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
