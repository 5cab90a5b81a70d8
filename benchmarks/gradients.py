"""asv: a gradient, and the solve that it belongs to."""

import numpy as np

import fastscq as fs

from .error_control import solve_lines


def relax(**options):
    return fs.solve_fde(lambda t, y: -2 * y, 0.7, (0, 5), 1.0, t_eval=[5], rtol=1e-8, **options)


SOLVES = {"scalar": relax, "sparse": lambda **options: solve_lines(2000, **options)}


def gradient(solution):
    return solution.gradient(np.ones_like(solution.y))


class Gradients:
    params = (list(SOLVES),)
    param_names = ("problem",)

    def setup(self, problem):
        self.solution = SOLVES[problem](adjoint=True)
        gradient(self.solution)

    def time_recorded_solve(self, problem):
        SOLVES[problem](adjoint=True)

    def time_gradient(self, problem):
        gradient(self.solution)
