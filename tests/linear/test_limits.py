"""Matrices beyond SuperLU's 32-bit integers."""

import types

import numpy as np
import pytest
import scipy.sparse
from scipy.special import erfcx

import fastscq as fs
from fastscq._linear import sparse

SIZE = 200
_LAST_COLUMN = scipy.sparse.csr_array((np.ones(100), (np.arange(100), np.full(100, SIZE - 1))), (SIZE, SIZE))
WIDE = scipy.sparse.csr_array(scipy.sparse.eye_array(SIZE) + 1e-30 * _LAST_COLUMN)  # in any order


@pytest.mark.parametrize(
    ("size", "dtype", "message"),
    [(11_930_465, float, "11930465 unknowns.*32-bit.*11930464"), (6_391_321, complex, "complex unknowns.*6391320")],
)
def test_too_many_unknowns_are_refused_before_any_work(size, dtype, message):
    with pytest.raises(MemoryError, match=message):
        sparse.factorised(scipy.sparse.coo_array((size, size), dtype=dtype))


def test_entries_that_cannot_be_indexed_are_refused_before_any_work():
    with pytest.raises(MemoryError, match=r"2147483648 entries.*32-bit"):
        sparse.factorised(types.SimpleNamespace(shape=(10**6, 10**6), dtype=np.dtype(float), nnz=2**31))


def test_a_failure_is_put_down_to_the_entries_if_their_guessed_fill_overflows(monkeypatch):
    def fail(*_, **__):
        raise MemoryError

    monkeypatch.setattr("scipy.sparse.linalg.splu", fail)
    monkeypatch.setattr(sparse, "_GUESSED_FILL", 10**7)
    with pytest.raises(MemoryError, match=r"300 entries.*32-bit.*214, however much memory"):
        sparse.factorised(WIDE)


@pytest.mark.parametrize("options", [{"steps": 200}, {"rtol": 1e-4}], ids=str)
def test_the_solvers_name_the_limit_and_a_solver_of_one_s_own_lifts_it(options, monkeypatch):
    monkeypatch.setattr(sparse, "_LARGEST_COUNT", 1000)
    mass = scipy.sparse.eye_array(SIZE)
    with pytest.raises(MemoryError, match="32-bit"):
        fs.solve_fde(lambda t, y: -WIDE @ y, 0.5, (0, 1), np.ones(SIZE), jac=lambda t, y: -WIDE, **options)
    with pytest.raises(MemoryError, match=r"32-bit.*solver="):
        fs.solve_diffusion(fs.Matrices(mass, WIDE), 0.5, (0, 1), 1.0, **options)
    space = fs.Matrices(mass, WIDE, solver=lambda a, b: lambda r: r / (a + b))
    np.testing.assert_allclose(
        fs.solve_diffusion(space, 0.5, (0, 1), 1.0, **options).y[-1], erfcx(1), rtol=1e-4, atol=0
    )
