"""asv: short and wide sampled data and uneven times."""

from scipy.special import gamma

import fastscq as fs

from .operator_workloads import MESHES, new_order, series, step_uneven_history, times
from .workloads import noise


class Integral:
    params = ([(1000, 1), (2**20, 1), (4096, 256)],)
    param_names = ("shape",)

    def setup(self, shape):
        self.time_repeated_order(shape)

    def time_repeated_order(self, shape):
        fs.integral(series(*shape), 0.5, 1.0)

    def time_new_order(self, shape):
        fs.integral(series(*shape), new_order(), 1.0)


class UnevenTimes:
    params = (MESHES, [2**12, 2**20])
    param_names = ("mesh", "samples")

    def setup(self, mesh, samples):
        self.time_derivative(mesh, samples)
        self.history = step_uneven_history(mesh, samples)

    def time_derivative(self, mesh, samples):
        fs.derivative(noise(samples), 0.5, times(mesh, samples))

    def time_integral(self, mesh, samples):
        fs.integral(noise(samples), 0.5, times(mesh, samples))

    def time_history(self, mesh, samples):
        step_uneven_history(mesh, samples)

    def track_history_bytes(self, mesh, samples):
        return self.history.nbytes

    track_history_bytes.unit = "bytes"

    def track_derivative_error(self, mesh, samples):
        t = times(mesh, samples) - times(mesh, samples)[0]
        return float(abs(fs.derivative(t, 0.5, t)[1:] * gamma(1.5) / t[1:] ** 0.5 - 1).max())

    track_derivative_error.unit = "error"
