"""asv: what a user waits for first, in a new process with an empty kernel cache."""

import os
import tempfile

from .workloads import run_python

_DIFFUSION = "fs.solve_diffusion(fs.FEM1D(np.linspace(0, 1, 101)), 0.5, (0, 1), np.sin"
CALLS = {
    "solve_fde": "fs.solve_fde(lambda t, y: -y, 0.5, (0, 1), 1.0)",
    "a system": "fs.solve_fde(lambda t, y: [y[1], -y[0]], 0.5, (0, 1), [1.0, 0.0])",
    "solve_diffusion": f"{_DIFFUSION})",
    "equal steps": "fs.solve_fde(lambda t, y: -y, 0.5, (0, 1), 1.0, steps=1000)",
    "equal steps, a system": "fs.solve_fde(numba.njit(lambda t, y: [y[1], -y[0]]), 0.5, (0, 1), [1.0, 0], steps=10**5)",
    "equal steps, Volterra": "fs.solve_volterra(lambda t, y: [y[1], -y[0]], lambda t: [1, t], 0.5, (0, 1), steps=1000)",
    "equal steps, diffusion": f"{_DIFFUSION}, steps=100)",
    "integral": "fs.integral(np.ones(10**5), 0.5, 1.0)",
    "derivative": "fs.derivative(np.ones((10**4, 20)), 0.5, 1.0)",
    "uneven derivative": "fs.derivative(np.ones(100), 0.5, np.arange(100.0) ** 2)",
    "History": "h = fs.History(fs.BDF(2).rule(0.5), 3, steps=10**4, method='fft'); h.push(np.ones(3)); h.past()",
    "UnevenHistory": "h = fs.UnevenHistory(0.5, (0, 1), 0.0); h.weight(1); h.past(1); h.push(1, 1.0)",
}


def first_call(name):
    with tempfile.TemporaryDirectory() as empty:
        code = f"import numba, numpy as np, fastscq as fs; {CALLS[name]}"
        run_python(code, env=os.environ | {"NUMBA_CACHE_DIR": empty})


class FirstCall:
    params = (list(CALLS),)
    param_names = ("call",)
    number, repeat, rounds, warmup_time = 1, 2, 1, 0

    def time_with_an_empty_cache(self, name):
        first_call(name)
