"""asv: kernels, fitted and on even samples."""

import functools

import numpy as np

import fastscq as fs

from .workloads import compiled_decay, noise

TIMES, RESOLVED = [0.001, 1, 10], [0.96530562470542, 0.52839506186513, 0.50000031516297]


def tempered(s):
    return (s + 1) ** -0.5


def new_kernel(is_of_time=False):
    return fs.Kernel.from_time(lambda t: np.exp(-t) / np.sqrt(np.pi * t)) if is_of_time else fs.Kernel(tempered)


fitted = functools.cache(new_kernel)


def relax(operator):
    return fs.solve_fde(compiled_decay, operator, (0, 10), 1.0, t_eval=TIMES, rtol=1e-8)


def resolve(kernel):
    """The largest relative error of y = 1 - k * y."""
    found = fs.solve_volterra(compiled_decay, 1.0, kernel, (0, 10), t_eval=TIMES, rtol=1e-7).y
    return float(np.abs(found / RESOLVED - 1).max())


class Kernels:
    params = ([False, True],)
    param_names = ("from_time",)

    def setup(self, is_of_time):
        relax(fitted(is_of_time))

    def time_solve(self, is_of_time):
        relax(fitted(is_of_time))

    def time_fit_and_solve(self, is_of_time):
        relax(new_kernel(is_of_time))

    def time_even_samples(self, is_of_time):
        fs.integral(noise(2**18), fitted(is_of_time), 1e-3)

    def track_error(self, is_of_time):
        return resolve(fitted(is_of_time))

    track_error.unit = "error"
