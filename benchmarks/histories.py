"""asv: histories and operators."""

import numpy as np
from scipy.special import gamma

import fastscq as fs

from .workloads import METHODS, RULE, TOL, noise, step_history

_MOST_WORK = {"direct": 2e10, "fft": 2e7, "soe": 2e8}


class Stepping:
    params = (METHODS, [10**3, 10**4, 10**6], [1, 10, 1000])
    param_names = ("method", "steps", "width")

    def setup(self, method, steps, width):
        if steps * width * (steps if method == "direct" else 1) > _MOST_WORK[method]:
            raise NotImplementedError  # asv's way to skip
        self.history = step_history(method, steps, width)

    def time_run(self, method, steps, width):
        step_history(method, steps, width)

    def track_bytes(self, method, steps, width):
        return self.history.nbytes

    track_bytes.unit = "bytes"


class FromPython:
    def setup(self):
        self.history = fs.History(RULE, tol=TOL)
        self.time_past_and_push()

    def time_past_and_push(self):
        self.history.push(self.history.past() * 1e-9 + 1.0)


class Operators:
    params = (["auto", "fft", "soe"], [2**12, 2**20])
    param_names = ("method", "samples")

    def setup(self, method, samples):
        self.time_integral(method, samples)
        self.time_derivative(method, samples)

    def time_integral(self, method, samples):
        fs.integral(noise(samples), 0.5, 1.0, method=method, tol=TOL)

    def time_derivative(self, method, samples):
        fs.derivative(noise(samples), 0.5, 1.0, method=method, tol=TOL)

    def track_derivative_error(self, method, samples):
        t = np.linspace(0, 1, samples)
        return float(np.abs(fs.derivative(t**3, 0.6, t[1], method=method, tol=TOL) - 6 * t**2.4 / gamma(3.4)).max())

    track_derivative_error.unit = "error"
