"""The decay rates of a diffusion problem, for the stability check."""

from typing import TYPE_CHECKING

import numpy as np
import scipy.linalg

from ..._linear.pattern import rough_vector
from ..._support.checks import Array

if TYPE_CHECKING:
    from .stepper import PdeStepper

_KRYLOV_SIZE = 48


def _ritz_values(stepper: "PdeStepper", is_hermitian: bool) -> Array:
    """Of the step's matrix, inverted, times the stiffness, by Arnoldi's method: the outermost come first and best."""
    problem = stepper.problem

    def weighted(vector: Array) -> Array:
        return problem.terms.mass @ vector if is_hermitian else vector

    size = problem.terms.mass.shape[0]
    vector = rough_vector(size).astype(problem.terms.dtype)
    vector[problem.terms.fixed] = 0
    count = min(_KRYLOV_SIZE, size - len(problem.terms.fixed))
    basis, projection = np.zeros((count, size), problem.terms.dtype), np.zeros((count + 1, count), problem.terms.dtype)
    norm = np.sqrt(abs(np.vdot(vector, weighted(vector))))
    for k in range(count):
        basis[k] = vector / norm
        vector = stepper.system.solve(0.0, -basis[k], 0.0)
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


def _is_hermitian(stepper: "PdeStepper") -> bool:
    problem = stepper.problem
    free = np.setdiff1d(np.arange(problem.terms.mass.shape[0]), problem.terms.fixed)
    matrices = [matrix[free][:, free] for matrix in (problem.terms.mass, problem.terms.stiffness)]
    return all(abs(matrix - matrix.conj().T).max() <= 1e-12 * abs(matrix).max() for matrix in matrices)


def outgrows_step(stepper: "PdeStepper") -> bool:
    """Whether the smoothest modes grow so fast that they turn the step's matrix indefinite."""
    problem = stepper.problem
    flat = 1 - problem.terms.fixed_rows.diagonal()
    load = stepper.operator.lead[0] * (problem.terms.mass @ flat)
    turned = np.vdot(load, stepper.system.solve(0.0, 0.0, load)).real * np.vdot(flat, load).real < 0
    return bool(turned and stepper.interpolation.weights[0] > 0 and _is_hermitian(stepper))


def rates(stepper: "PdeStepper") -> Array:
    """Estimates of the lambda with -stiffness u = lambda mass u, the stiffest included."""
    if len(stepper.problem.terms.fixed) == len(stepper.problem.initial):
        return np.zeros(0)
    ritz = _ritz_values(stepper, _is_hermitian(stepper))
    return -stepper.operator.lead[0] * ritz / (1 - stepper.interpolation.weights[0] * ritz)
