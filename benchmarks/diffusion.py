"""asv: diffusion under error control, its nonlinear terms, and a user's own solver."""

import functools

import numpy as np
from scipy.special import erfcx

import fastscq as fs
from fastscq._cli.demo import step_profile

from .workloads import diffuse, interval, square

DECADES = np.logspace(-6, 6, 13)
SIX_DECADES = DECADES[:7]


def twelve_decades(elements, rtol):
    """Subdiffusion of order 0.5 from a step. The first row is u0."""
    options = {"t_eval": np.r_[0, DECADES], "rtol": rtol, "workers": 1}
    return fs.solve_diffusion(interval(elements), 0.5, (0, DECADES[-1]), step_profile, **options)


def error_in_time(solution):
    """The largest relative L2 error of `twelve_decades`. Sines are the eigenvectors of equal linear elements."""
    elements = solution.y.shape[1] - 1
    angles = np.pi * np.arange(1, elements) / elements
    rates = 12 * elements**2 * np.sin(angles / 2) ** 2 / (2 + np.cos(angles))
    shapes = np.sin(np.outer(angles, np.arange(elements + 1)))
    exact = erfcx(np.outer(np.sqrt(DECADES), rates)) * (2 / elements * shapes @ solution.y[0]) @ shapes
    return float(np.max(interval(elements).l2_error(solution.y[1:] - exact, 0) / interval(elements).l2_error(exact, 0)))


def on_square(side, times, **options):
    """From u0 = 1, with error control unless `steps` is given."""
    return fs.solve_diffusion(square(side), 0.5, (0, 1), 1.0, t_eval=times, workers=1, **options)


def error_on_square(side, solution):
    """The largest relative error in time of `on_square`, in Euclid's norm."""
    angles = np.pi * np.arange(1, side + 1) / (side + 1)
    rates = 12 * (side + 1) ** 2 * np.sin(angles / 2) ** 2 / (2 + np.cos(angles))
    shapes = np.sqrt(2 / (side + 1)) * np.sin(np.outer(angles, np.arange(1, side + 1)))
    amplitudes = np.outer(shapes.sum(axis=1), shapes.sum(axis=1))
    exact = [shapes @ (amplitudes * erfcx(np.add.outer(rates, rates) * np.sqrt(t))) @ shapes for t in solution.t]
    pairs = zip(solution.y, exact, strict=True)
    return float(max(np.linalg.norm(found - known.ravel()) / np.linalg.norm(known) for found, known in pairs))


@functools.cache
def solved_by_transform(side):
    """Differences on a square, with a solver whose own cost is small."""
    import scipy.fft
    import scipy.sparse

    line = (side + 1) ** 2 * scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    rates = (2 * (side + 1) * np.sin(np.pi / 2 * np.arange(1, side + 1) / (side + 1))) ** 2

    def solver(a, b):
        symbol = a + b * np.add.outer(rates, rates)
        return lambda r: scipy.fft.idstn(scipy.fft.dstn(r.reshape(side, side), 1) / symbol, 1).ravel()

    return fs.Matrices(scipy.sparse.eye_array(side**2), scipy.sparse.kronsum(line, line), solver=solver)


class TwelveDecades:
    params = ([1000, 100_000],)
    param_names = ("elements",)

    def setup(self, elements):
        interval(elements)
        twelve_decades(100, 1e-7)

    def time_run(self, elements):
        twelve_decades(elements, 1e-7)

    def peakmem_run(self, elements):
        twelve_decades(elements, 1e-7)

    def track_steps(self, elements):
        return twelve_decades(elements, 1e-7).stats.steps

    track_steps.unit = "steps"


class Square:
    def setup(self):
        on_square(30, [1])
        diffuse(solved_by_transform(255), 2)

    def time_error_control(self):
        on_square(50, SIX_DECADES, rtol=1e-8)

    def time_own_solver(self):
        diffuse(solved_by_transform(255), 50)

    def track_factorisations(self):
        return on_square(50, SIX_DECADES, rtol=1e-8).stats.factorisations

    track_factorisations.unit = "sets"


class NonlinearTerms:
    def setup(self):
        self.time_fisher()
        self.time_stiff_equal_steps()

    def time_fisher(self):
        fs.solve_diffusion(interval(1000), 0.1, (0, 1), step_profile, nonlinear=lambda u: 60 * u * (1 - u), t_eval=[1])

    def time_stiff_equal_steps(self):
        diffuse(interval(1000), 1000, nonlinear=lambda u: -1e4 * u * u * u)

    def time_porous_medium(self):
        fs.solve_diffusion(interval(100), 0.7, (0, 0.01), step_profile, mobility=np.abs, rtol=1e-4, t_eval=[0.01])
