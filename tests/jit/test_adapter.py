"""Compiled functions as the solvers call them: never stale, and with memory that outlives every user of it."""

import gc
import os
import weakref

import numba
import numpy as np
import pytest
from numba.typed import List
from references import run_python
from scipy.special import erfcx

import fastscq as fs
from fastscq._jit.callback import Callback

RATE = 1.0


def _end_value(f, y0=1.0, **options):
    return fs.solve_fde(f, 0.5, (0, 1), y0, steps=1000, **options).y[-1]


def test_a_recompiled_function_is_the_one_that_runs(monkeypatch):
    f = numba.njit(lambda t, y: -RATE * y)
    for rate in (1.0, 2.0, 3.0):
        monkeypatch.setitem(globals(), "RATE", rate)
        f.recompile()
        np.testing.assert_allclose(_end_value(f), erfcx(rate), rtol=0, atol=1e-5)


def test_a_recompiled_function_may_return_another_type(monkeypatch):
    g = numba.njit(lambda t: RATE)
    for value in (1.5, 2, (3.0,), np.array([4.0]), True):
        monkeypatch.setitem(globals(), "RATE", value)
        g.recompile()
        assert Callback("g", g, (), None, (), float)(0.0) == np.ravel(value)


def test_a_function_may_keep_the_states_that_it_is_given():
    def keeping(t, y, kept):
        kept.append(y)
        return -y

    plain, compiled = [], List.empty_list(numba.float64[::1])
    _end_value(keeping, [1.0, 2.0], args=(plain,))
    _end_value(numba.njit(keeping), [1.0, 2.0], args=(compiled,))
    gc.collect()
    assert len(compiled) > 1000
    np.testing.assert_allclose(list(compiled), plain, rtol=1e-12, atol=0)


@pytest.mark.parametrize("kind", ["array", "record"])
def test_arguments_live_exactly_as_long_as_the_call(kind):
    owner = np.array([3.0]) if kind == "array" else np.array([(3.0,)], [("rate", float)])
    f = numba.njit((lambda t, y, p: p[0] * y) if kind == "array" else (lambda t, y, p: p.rate * y))
    call, alive = Callback("f", f, (owner if kind == "array" else owner[0],), (), (), float), weakref.ref(owner)
    del owner, f
    gc.collect()
    assert alive() is not None
    assert call(0.0, 2.0) == 6
    del call
    gc.collect()
    assert alive() is None


@pytest.mark.filterwarnings("ignore::numba.NumbaPendingDeprecationWarning")
def test_a_list_that_changes_afterwards_is_released_safely():
    rates = [3.0]
    call = Callback("f", numba.njit(lambda t, y, rates: rates[0] * y), (rates,), (), (), float)
    assert call(0.0, 2.0) == 6
    rates[:] = ["no longer numbers"]
    del call
    gc.collect()


def test_a_function_that_raises_leaks_nothing():
    printed = run_python(
        """
        import contextlib, numba
        from numba.core.runtime import rtsys
        from fastscq._jit.callback import Callback

        @numba.njit
        def f(t, y):
            if t > 0:
                raise ValueError
            return 1.0

        call = Callback("f", f, (), (3,), (), float)
        for _ in range(10):
            with contextlib.suppress(ValueError):
                call(1.0)
        print(*rtsys.get_allocation_stats()[:2])
        """,
        env=os.environ | {"NUMBA_NRT_STATS": "1"},
    )
    assert printed.split() == ["10", "10"]


def test_adapters_that_different_processes_cached_are_told_apart(tmp_path):
    code = """
        import numba
        from fastscq._jit.callback import Callback
        functions = [numba.njit(lambda t: 2.5), numba.njit(lambda t: 7)]
        calls = [Callback("g", functions[index], (), None, (), float) for index in {}]
        print(*(call(0.0)[0] for call in calls))
    """
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    printed = [run_python(code.format(indices), env=environment).strip() for indices in ([0], [1], [0, 1])]
    assert printed == ["2.5", "7.0", "2.5 7.0"]
