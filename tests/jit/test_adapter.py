"""Compiled functions as the solvers call them: never stale, and with memory that outlives every user of it."""

import gc
import os
import weakref

import numba
import numpy as np
import pytest
from numba.core.runtime import _nrt_python, rtsys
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
    kept = []

    def keep(y):
        kept.append(y)

    def keeping(t, y):
        with numba.objmode():  # which compiles far faster than a typed list
            keep(y)
        return y

    call = Callback("f", numba.njit(keeping), (), (2,), (2,), float)
    for value in range(100):
        call(0.0, [value, -value])
    assert call._compiled is not None
    del call
    gc.collect()
    assert np.array(kept).tolist() == [[value, -value] for value in range(100)]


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
    @numba.njit
    def f(t, y):
        if t > 0:
            raise ValueError
        return 1.0

    call = Callback("f", f, (), (3,), (), float)
    gc.collect()
    _nrt_python.memsys_enable_stats()
    try:
        before = rtsys.get_allocation_stats()
        for _ in range(10):
            with pytest.raises(ValueError):
                call(1.0)
        after = rtsys.get_allocation_stats()
    finally:
        _nrt_python.memsys_disable_stats()
    assert (after.alloc - before.alloc, after.free - before.free) == (10, 10)


def test_adapters_that_different_processes_cached_are_told_apart(tmp_path):
    code = """
        import numba
        from fastscq._jit.callback import Callback
        functions = [numba.njit(lambda t: 2.5), numba.njit(lambda t: 7)]
        calls = [Callback("g", functions[index], (), None, (), float) for index in {}]
        print(*(call(0.0)[0] for call in calls))
    """
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    printed = [run_python(code.format(indices), env=environment).strip() for indices in ([0], [1, 0])]
    assert printed == ["2.5", "7.0 2.5"]
