"""asv: diffusion under error control, its nonlinear terms, and a user's own solver."""

import functools

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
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


def _second_differences(size):
    return (size + 1) ** 2 * scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size))


@functools.cache
def five_points(side, solver=None):
    line = _second_differences(side)
    return fs.Matrices(scipy.sparse.eye_array(side**2), scipy.sparse.kronsum(line, line), solver=solver)


ON_FIVE_POINTS = {
    "one output": {"t_eval": [1]},
    "seven outputs": {"t_eval": SIX_DECADES},
    "a source": {"t_eval": [1], "source": np.sin},
    "Allen-Cahn": {"t_eval": [1], "nonlinear": lambda u: u - u**3, "rtol": 1e-4},
}


def on_five_points(name, side=100):
    return fs.solve_diffusion(five_points(side), 0.5, (0, 1), 1.0, workers=1, **ON_FIVE_POINTS[name])


@functools.cache
def riesz_matrix(size, order=1.5):
    weights = fs.WSGL(1, 0).rule(-order).weights(size + 1)
    left = scipy.linalg.toeplitz(weights[1:], np.r_[weights[1::-1], np.zeros(size - 2)])
    return (size + 1) ** order / (2 * np.cos(np.pi * order / 2)) * (left + left.T)


def on_riesz(size=1000):
    return fs.solve_diffusion(fs.Matrices(np.eye(size), riesz_matrix(size)), 0.5, (0, 1), 1.0, t_eval=[1], workers=1)


@functools.cache
def shuffled_band(kind, is_ordered, size=2000):
    """A stiffness and an initial state, as they come or ordered by hand."""
    halves = np.arange(size).reshape(2, -1)
    if kind == "periodic":
        corners = scipy.sparse.diags_array([1.0, 1], offsets=[1 - size, size - 1], shape=(size, size))
        matrix, order = _second_differences(size) - (size + 1) ** 2 * corners, np.c_[halves[0], halves[1, ::-1]]
    else:
        exchange = scipy.sparse.kron([[1, -1], [-1, 1]], scipy.sparse.eye_array(size // 2), "csr")
        matrix, order = scipy.sparse.kron(np.diag([1, 2]), _second_differences(size // 2), "csr") + exchange, halves.T
    order = order.ravel() if is_ordered else np.arange(size)
    return scipy.sparse.csr_array(matrix)[order][:, order], np.sin(2 * np.pi * order / size)


def on_band(kind, is_ordered, solver):
    matrix, u0 = shuffled_band(kind, is_ordered)
    if solver == "Matrices":
        return fs.solve_diffusion(fs.Matrices(scipy.sparse.eye_array(len(u0)), matrix), 0.5, (0, 1), u0, t_eval=[1])
    return fs.solve_fde(lambda t, u: u - u * u * u - matrix @ u, 0.5, (0, 1), u0, jac_sparsity=matrix, t_eval=[1])


def solver_set_ups(side=30):
    """How often error control calls a user's solver."""
    calls, space = [], five_points(side)

    def solver(a, b):
        calls.append(a)
        return scipy.sparse.linalg.splu((a * space.mass + b * space.stiffness).tocsc()).solve

    fs.solve_diffusion(fs.Matrices(space.mass, space.stiffness, solver=solver), 0.5, (0, 1), 1.0, t_eval=[1])
    return len(calls)


@functools.cache
def solved_by_transform(side):
    """Differences on a square, with a solver whose own cost is small."""
    rates = (2 * (side + 1) * np.sin(np.pi / 2 * np.arange(1, side + 1) / (side + 1))) ** 2

    def solver(a, b):
        symbol = a + b * np.add.outer(rates, rates)
        return lambda r: scipy.fft.idstn(scipy.fft.dstn(r.reshape(side, side), 1) / symbol, 1).ravel()

    return five_points(side, solver)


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

    def track_solver_set_ups(self):
        return solver_set_ups()

    track_factorisations.unit, track_solver_set_ups.unit = "sets", "calls"


class FivePoints:
    params = (list(ON_FIVE_POINTS),)
    param_names = ("problem",)

    def setup(self, name):
        five_points(100)
        on_five_points(name, 30)

    def time_run(self, name):
        on_five_points(name)


class Dense:
    def setup(self):
        riesz_matrix(1000)
        on_riesz(100)

    def time_riesz(self):
        on_riesz()


class Reordered:
    params = (["periodic", "stacked"], ["Matrices", "jac_sparsity"])
    param_names = ("pattern", "solver")

    def setup(self, kind, solver):
        self.time_run(kind, solver)

    def time_run(self, kind, solver):
        on_band(kind, False, solver)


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
