"""The decay rates of a diffusion problem, for the stability check. It needs only products and solves."""

import numpy as np
import scipy.linalg

from ..._equations.diffusion.terms import Terms
from ..._linear.krylov import norm
from ..._linear.pattern import rough_vector
from ..._support.checks import Array
from .system import System

_KRYLOV_SIZE = 48


def _dot(terms: Terms, left: Array, right: Array) -> complex:
    return terms.team.sum(np.vdot(left, right)).item()


def _ritz_values(system: System, is_hermitian: bool) -> Array:
    """Of the step's matrix, inverted, times the stiffness, by Arnoldi's method: the outermost come first and best."""
    terms = system.terms

    def weighted(vector: Array) -> Array:
        return terms.times_mass(vector) if is_hermitian else vector

    vector = (rough_vector(terms.size) * terms.is_free).astype(terms.dtype)
    count = min(_KRYLOV_SIZE, int(terms.team.sum(np.count_nonzero(terms.is_free))))
    basis, projection = np.zeros((count, terms.size), terms.dtype), np.zeros((count + 1, count), terms.dtype)
    length = np.sqrt(abs(_dot(terms, vector, weighted(vector))))
    for k in range(count):
        basis[k] = vector / length
        vector = system(0.0, -basis[k], 0.0)
        for _ in range(2):
            overlaps = terms.team.sum(basis[: k + 1].conj() @ weighted(vector))
            projection[: k + 1, k] += overlaps
            vector -= overlaps @ basis[: k + 1]
        projection[k + 1, k] = length = np.sqrt(abs(_dot(terms, vector, weighted(vector))))
        if not length > 1e-12 * np.abs(projection[: k + 1, k]).max():
            count = k + 1
            break
    values = scipy.linalg.eigvals(np.nan_to_num(projection[:count, :count])) if count else np.zeros(0)
    return values.real if is_hermitian else values


def _is_hermitian(terms: Terms) -> bool:
    first, second = (rough_vector(2 * terms.size + 1)[1:].reshape(2, -1) * terms.is_free).astype(terms.dtype)
    for times in (terms.times_mass, terms.times_stiffness):
        product = times(first)
        asymmetry = abs(_dot(terms, second, product) - _dot(terms, times(second), first))
        if asymmetry > 1e-12 * norm(second, terms.team) * norm(product, terms.team):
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
