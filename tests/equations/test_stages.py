"""What the error-controlled integrator is told of a diffusion problem."""

import numpy as np
import pytest
import scipy.linalg

import fastscq as fs
from fastscq._equations.diffusion.equation import DiffusionEquation

SHIFTS = np.array([[2 + 1j], [3 + 0.5j]])
PARTICLE = fs.FEM1D(
    np.linspace(0, 1, 8),
    3,
    capacity=np.exp,
    velocity=np.sin,
    reaction=0.3,
    geometry="sphere",
    right=fs.Dirichlet(np.cos),
)


def _given(stiffness):
    mass = np.eye(len(stiffness)) + 0.1

    def solver(a, b):
        return lambda r: scipy.linalg.solve(a * mass + b * stiffness, r)

    return fs.Matrices(mass, stiffness, solver=solver)


CHAIN = 2 * np.eye(20) - np.eye(20, k=1) - 0.5 * np.eye(20, k=-1)
CASES = {
    "linear": (PARTICLE, 1.0, None, None),
    "complex": (fs.FEM1D(np.linspace(0, 1, 8), reaction=2j), 1.0, None, None),
    "pointwise": (PARTICLE, 1.0, np.sin, None),
    "not analytic": (PARTICLE, 1j, lambda u: 1j * np.abs(u) ** 2 * u, None),
    "coupled": (PARTICLE, 1.0, lambda u: -u * u[::-1] - u.mean(), None),
    "mobility": (PARTICLE, 1.0, np.sin, lambda u: 1 + u * u),
    "solver": (_given(CHAIN), 1.0, np.cos, None),
    "solver, complex state": (_given(CHAIN), 1j, None, None),
    "solver, complex matrix": (_given(1j * CHAIN), 1.0, None, None),
}


@pytest.mark.parametrize("case", CASES)
def test_the_pencil_inverts_the_derivative_of_the_stages(case):
    space, u0, nonlinear, mobility = CASES[case]
    equation = DiffusionEquation(0.0, 0.1, space, 0.5, u0, None, nonlinear, None, None, mobility)
    width, random = equation.derivatives.shape[1], np.random.default_rng(0)
    stages, state = equation.stages(4, width + 4), random.uniform(0.5, 1, width)
    pencil = stages.pencil
    pencil.shifts, pencil.kinds, pencil.vectors = SHIFTS, np.zeros(width, np.int64), np.zeros((4, width + 4))

    def slopes(states, operated):
        stages.times[:], stages.states[:, :width], stages.operated[:, :width] = 0.5, states, operated
        stages.run("evaluate")
        stages.run("subtract")
        return stages.slopes[:, :width].copy()

    slopes(state, 0.0)
    stages.run("linearise")
    pencil.run("factor")
    changes = random.normal(size=(4, width))
    shifted = SHIFTS * (changes[::2] + 1j * changes[1::2])
    operated = 1e-5 * np.stack([shifted.real, shifted.imag], axis=1).reshape(4, width)
    lower, upper = slopes(state - 1e-5 * changes, -operated), slopes(state + 1e-5 * changes, operated)
    pencil.vectors[:, :width] = (lower - upper) / 2e-5
    pencil.run("solve")
    is_iterated = case in ("coupled", "solver")
    np.testing.assert_allclose(pencil.vectors[:, :width], changes, rtol=0, atol=5e-3 if is_iterated else 1e-6)
