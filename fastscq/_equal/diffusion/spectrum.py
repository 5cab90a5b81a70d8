"""The decay rates of a diffusion problem, for the stability check. It needs only products and solves."""

import numpy as np
import scipy.linalg

from ..._equations.diffusion.terms import Terms
from ..._linear.krylov import hessenberg, norm
from ..._linear.pattern import rough_vector
from ..._support.checks import Array
from .system import System

_KRYLOV_VECTORS = 48
_ROUNDING = 1e-12  # of an inner product, beside the lengths of its vectors


def _dot(terms: Terms, left: Array, right: Array) -> complex:
    return terms.team.sum(np.vdot(left, right)).item()


def _ritz_values(system: System, is_hermitian: bool) -> Array:
    """Of the step's matrix, inverted, times the stiffness, by Arnoldi's method: the outermost come first and best."""
    terms = system.terms
    first = (rough_vector(terms.size) * terms.is_free).astype(terms.dtype)
    most = min(_KRYLOV_VECTORS, int(terms.team.sum(np.count_nonzero(terms.is_free))))
    if not most:
        return np.zeros(0)
    mass = terms.times_mass if is_hermitian else None
    matrix, _ = hessenberg(lambda vector: system(0.0, -vector, 0.0), first, most, terms.team, mass)
    values = scipy.linalg.eigvals(np.nan_to_num(matrix))
    return values.real if is_hermitian else values


def _is_hermitian(terms: Terms) -> bool:
    first, second = (rough_vector(2 * terms.size + 1)[1:].reshape(2, -1) * terms.is_free).astype(terms.dtype)
    for times in (terms.times_mass, terms.times_stiffness):
        product = times(first)
        asymmetry = abs(_dot(terms, second, product) - _dot(terms, times(second), first))
        if asymmetry > _ROUNDING * norm(second, terms.team) * norm(product, terms.team):
            return False
    return True


def outgrows_step(system: System) -> bool:
    """Whether the smoothest modes grow so fast that they turn the step's matrix indefinite."""
    terms = system.terms
    flat = terms.is_free.astype(terms.dtype)
    load = system.lead * terms.times_mass(flat)
    has_turned = _dot(terms, load, system(0.0, 0.0, load)).real * _dot(terms, flat, load).real < 0
    return bool(has_turned and system.weight > 0 and _is_hermitian(terms))


def rates(system: System) -> Array:
    """Estimates of the lambda with -stiffness u = lambda mass u, the stiffest included."""
    ritz = _ritz_values(system, _is_hermitian(system.terms))
    return -system.lead * ritz / (1 - system.weight * ritz)
