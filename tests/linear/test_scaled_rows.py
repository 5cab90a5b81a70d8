"""A user's solver on rows of very different sizes, and on systems that it does not suit."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator, cg, gmres

import fastscq as fs

_LINE = fs.FEM1D(np.linspace(0, 1, 13))
MASS, STIFFNESS, X = _LINE.mass, _LINE.stiffness, _LINE.x
ENDS = np.isin(np.arange(len(X)), [0, len(X) - 1])
UNITS = 10.0 ** np.random.default_rng(0).uniform(-8, 8, len(X))
EQUAL, CONTROLLED = {"steps": 20}, {"rtol": 1e-3}


def _plain_cg(matrix):
    return lambda r: cg(matrix, r, rtol=1e-8)[0]


def _plain_gmres(matrix):
    return lambda r: gmres(matrix, r, rtol=1e-8, maxiter=3)[0]


def _preconditioned_cg(matrix):
    scale = scipy.sparse.diags_array(1 / matrix.diagonal())
    return lambda r: cg(matrix, r, rtol=1e-8, M=scale)[0]


def _scaled_gmres(matrix):
    scale = scipy.sparse.diags_array(1 / matrix.diagonal())
    scaled = scale @ matrix
    return lambda r: gmres(scaled, scale @ r, rtol=1e-8)[0]


def _cholesky(matrix):
    factors = scipy.linalg.cho_factor(matrix.toarray())
    return lambda r: scipy.linalg.cho_solve(factors, r)


def _space(mass, stiffness, inverse):
    return fs.Matrices(
        aslinearoperator(mass), aslinearoperator(stiffness), solver=lambda a, b: inverse(a * mass + b * stiffness)
    )


def _penalised(inverse, penalty, options, units=1.0):
    """Both ends follow t. Each equation is multiplied by its entry of `units`."""
    rows = scipy.sparse.diags_array(units * np.ones(len(X)))
    stiffness = STIFFNESS + scipy.sparse.diags_array(penalty * ENDS)
    source = fs.Separable((units * penalty * ENDS, lambda t: t))
    space = _space(rows @ MASS, rows @ stiffness, inverse)
    return fs.solve_diffusion(space, 0.5, (0, 1), 0.0, source=source, t_eval=[1], **options).y


def _prescribed(options):
    ramp = fs.Dirichlet(lambda t: t)
    return fs.solve_diffusion(fs.FEM1D(X, left=ramp, right=ramp), 0.5, (0, 1), 0.0, t_eval=[1], **options).y


@pytest.mark.parametrize(
    ("inverse", "penalty", "options"),
    [
        (_plain_cg, 1e12, EQUAL),
        (_plain_cg, 1e30, EQUAL),
        (_plain_cg, 1e12, EQUAL | {"correction": [1, 1.5]}),
        (_plain_cg, 1e12, EQUAL | {"nonlinear": lambda u: -(u**3)}),
        (_plain_gmres, 1e12, CONTROLLED),
        (_preconditioned_cg, 1e30, EQUAL),
        (_scaled_gmres, 1e30, EQUAL),
        (_scaled_gmres, 1e30, CONTROLLED | {"nonlinear": lambda u: -(u**3)}),
    ],
)
def test_a_penalty_gives_what_a_prescribed_value_does(inverse, penalty, options):
    error = 1e-9 if "steps" in options else 1e-5
    np.testing.assert_allclose(_penalised(inverse, penalty, options), _prescribed(options), rtol=0, atol=error)


@pytest.mark.parametrize("options", [EQUAL, CONTROLLED], ids=str)
def test_rows_that_a_solver_cannot_reach_are_named_and_scaling_them_helps(options):
    with pytest.raises(fs.SolverError, match=r"rows differ in size.*divide each row"):
        _penalised(_plain_cg, 1e12, options, UNITS)
    found = _penalised(_scaled_gmres, 1e12, options, UNITS)
    np.testing.assert_allclose(found, _prescribed(options), rtol=0, atol=1e-7 if "steps" in options else 1e-5)


def test_a_tiny_state_does_not_underflow_in_the_check():
    stiffness = STIFFNESS + scipy.sparse.diags_array(1e40 * ENDS)
    tiny, plain = (
        fs.solve_diffusion(space, 0.5, (0, 1), size * ~ENDS, **EQUAL).y[-1] / size
        for space, size in ((_space(MASS, stiffness, _cholesky), 1e-286), (fs.Matrices(MASS, stiffness), 1.0))
    )
    np.testing.assert_allclose(tiny, plain, rtol=0, atol=1e-9)


def test_a_solver_that_only_ever_solves_the_large_rows_is_refused():
    with pytest.raises(fs.SolverError, match="rows differ in size"):
        _penalised(lambda matrix: lambda r: ENDS * r / matrix.diagonal(), 1e12, EQUAL)


@pytest.mark.parametrize(("inverse", "grading"), [(_plain_cg, 1), (_cholesky, 1), (_cholesky, 6)])
def test_a_solve_that_suits_every_row_is_not_repeated(inverse, grading):
    line, solves = fs.FEM1D(X**grading), []

    def counted(matrix):
        solve = inverse(matrix)
        return lambda r: solves.append(None) or solve(r)

    def count(steps):
        solves.clear()
        fs.solve_diffusion(_space(line.mass, line.stiffness, counted), 0.5, (0, 1), X, steps=steps, t_eval=[1])
        return len(solves)

    assert count(60) - count(20) == 40


@pytest.mark.parametrize("inverse", [_plain_cg, _cholesky])
def test_a_solver_for_hermitian_systems_is_told_what_to_use_under_error_control(inverse):
    def solved(space, options):
        return fs.solve_diffusion(space, 0.5, (0, 1), 1.0 * (X < 0.5), t_eval=[1], **options).y

    with pytest.raises(fs.SolverError, match=r"complex and not Hermitian.*use gmres.*or give steps"):
        solved(_space(MASS, STIFFNESS, inverse), CONTROLLED)
    for remedy, options in ((_plain_gmres, CONTROLLED), (inverse, EQUAL)):
        found, direct = solved(_space(MASS, STIFFNESS, remedy), options), solved(fs.Matrices(MASS, STIFFNESS), options)
        np.testing.assert_allclose(found, direct, rtol=0, atol=1e-5)


def test_a_solver_s_own_error_at_a_complex_matrix_is_explained():
    def real_only(matrix):
        return matrix.toarray().astype(float, casting="safe")

    with pytest.raises(TypeError) as caught:
        _penalised(real_only, 1.0, CONTROLLED)
    assert "not Hermitian" in caught.value.__notes__[0]
