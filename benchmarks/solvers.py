"""asv: the solvers, threads, peak memory and start-up."""

import numpy as np

import fastscq as fs

from . import workloads
from .workloads import TOL, diffuse, interval


class Ordinary:
    def setup(self):
        workloads.solve_riccati(10)
        workloads.decay_error(10)
        fs.solve_fde(workloads.decay, 0.5, (0, 1), np.ones(2), steps=10)

    def time_compiled(self):
        workloads.solve_riccati(2**20)

    def time_plain(self):
        workloads.decay_error(2**14, workloads.decay)

    def time_100_steps(self):
        workloads.decay_error(100, workloads.decay)

    def time_system_of_100(self):
        fs.solve_fde(workloads.decay, 0.5, (0, 1), np.ones(100), steps=2000, tol=TOL)

    def time_volterra(self):
        fs.solve_volterra(workloads.compiled_decay, 1.0, 0.5, (0, 1), steps=2**18, tol=TOL)

    def peakmem_1e7_steps(self):
        workloads.solve_riccati(10**7, t_eval=[1])

    def track_error(self):
        return workloads.decay_error(2**14)

    track_error.unit = "error"


class Diffusion:
    params = ([1, 3],)
    param_names = ("degree",)

    def setup(self, degree):
        self.space = interval(1000, degree)
        diffuse(self.space, 100, history="soe", source=lambda x, t: x)

    def time_run(self, degree):
        diffuse(self.space, 10**4)

    def time_without_memory(self, degree):
        diffuse(self.space, 10**4, alpha=1)

    def time_general_source(self, degree):
        diffuse(self.space, 2000, source=lambda x, t: x * t)

    def time_semilinear(self, degree):
        diffuse(self.space, 2000, nonlinear=lambda u: u - u * u)

    def peakmem_run(self, degree):
        diffuse(self.space, 10**4)

    def track_error(self, degree):
        return float(workloads.diffusion_error(self.space, 2000))

    def track_exponentials(self, degree):
        return diffuse(self.space, 10**4, history="soe").stats.exponentials

    track_error.unit, track_exponentials.unit = "L2 error", "terms"


class Threads:
    params = ([1, 2],)
    param_names = ("workers",)

    def setup(self, workers):
        diffuse(interval(10**5), 10, history="soe")

    def time_1e5_unknowns(self, workers):
        diffuse(interval(10**5), 500, history="soe", workers=workers)


class Sparse:
    def setup(self):
        diffuse(workloads.square(100), 10)

    def time_1e4_unknowns(self):
        diffuse(workloads.square(100), 200)


class StartUp:
    repeat, number, rounds, timeout = 3, 1, 1, 300

    def setup(self):
        workloads.run_python(workloads.SMALL_SOLVE)

    def timeraw_import(self):
        return "import fastscq"

    def timeraw_first_solve(self):
        return workloads.SMALL_SOLVE
