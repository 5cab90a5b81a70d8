"""The decay rates of a diffusion problem, for the stability check."""

import numpy as np
import scipy.linalg

from ..._linear.pattern import rough_vector
from ..._support.checks import Array
from .setting import Setting

_KRYLOV_SIZE = 48


def _ritz_values(setting: Setting, is_hermitian: bool) -> Array:
    """Of the step's matrix, inverted, times the stiffness, by Arnoldi's method: the outermost come first and best."""
    terms = setting.terms

    def weighted(vector: Array) -> Array:
        return terms.mass @ vector if is_hermitian else vector

    size = terms.mass.shape[0]
    vector = rough_vector(size).astype(terms.dtype)
    vector[terms.fixed] = 0
    count = min(_KRYLOV_SIZE, size - len(terms.fixed))
    basis, projection = np.zeros((count, size), terms.dtype), np.zeros((count + 1, count), terms.dtype)
    norm = np.sqrt(abs(np.vdot(vector, weighted(vector))))
    for k in range(count):
        basis[k] = vector / norm
        vector = setting.system.solve(0.0, -basis[k], 0.0)
        for _ in range(2):
            overlaps = basis[: k + 1].conj() @ weighted(vector)
            projection[: k + 1, k] += overlaps
            vector -= overlaps @ basis[: k + 1]
        projection[k + 1, k] = norm = np.sqrt(abs(np.vdot(vector, weighted(vector))))
        if not norm > 1e-12 * np.abs(projection[: k + 1, k]).max():
            count = k + 1
            break
    values = scipy.linalg.eigvals(np.nan_to_num(projection[:count, :count]))
    return values.real if is_hermitian else values


def _is_hermitian(setting: Setting) -> bool:
    terms = setting.terms
    free = np.setdiff1d(np.arange(terms.mass.shape[0]), terms.fixed)
    matrices = [matrix[free][:, free] for matrix in (terms.mass, terms.stiffness)]
    return all(abs(matrix - matrix.conj().T).max() <= 1e-12 * abs(matrix).max() for matrix in matrices)


def outgrows_step(setting: Setting) -> bool:
    """Whether the smoothest modes grow so fast that they turn the step's matrix indefinite."""
    terms = setting.terms
    flat = 1 - terms.fixed_rows.diagonal()
    load = setting.operator.lead[0] * (terms.mass @ flat)
    turned = np.vdot(load, setting.system.solve(0.0, 0.0, load)).real * np.vdot(flat, load).real < 0
    return bool(turned and setting.interpolation.weights[0] > 0 and _is_hermitian(setting))


def rates(setting: Setting) -> Array:
    """Estimates of the lambda with -stiffness u = lambda mass u, the stiffest included."""
    if len(setting.terms.fixed) == len(setting.terms.is_free):
        return np.zeros(0)
    ritz = _ritz_values(setting, _is_hermitian(setting))
    return -setting.operator.lead[0] * ritz / (1 - setting.interpolation.weights[0] * ritz)
