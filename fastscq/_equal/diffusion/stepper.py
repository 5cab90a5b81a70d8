"""A diffusion problem on one grid: the state of its time loop."""

import collections
import contextlib
import functools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ..._equations.diffusion import DiffusionEquation
from ..._rules.rule import interpolation_rule
from ..._spaces.sources import tabulated
from ..._support.checks import Array, as_floats
from .. import corrections
from ..corrections import Forcing, Plan, Start
from ..interpolation import prime, starting_parts
from ..operator import Operator, derivative_terms
from ..settings import Grid, Settings
from ..stability import Discretisation, warn_if_unstable, warn_of_growth
from ..stepper import Stepper
from . import loop, spectrum
from .setting import Setting
from .start import failure, solved_start
from .system import System


def _real_rows(table: Array) -> Array:
    """Each complex row as its real part, then its imaginary part."""
    return np.stack([table.real, table.imag], axis=1).reshape(-1, table.shape[1]) if np.iscomplexobj(table) else table


def _nonlinear_load(problem: DiffusionEquation, argument: Array, out: Array) -> None:
    terms = problem.terms
    assert terms.nonlinear
    out[:] = terms.plain_mass @ terms.nonlinear(argument)


class PdeStepper(Stepper):
    def __init__(self, problem: DiffusionEquation, settings: Settings, grid: Grid) -> None:
        self.problem, self.settings = problem, settings
        taylor = corrections.taylor_in_steps(problem.derivatives, grid.h)
        terms = derivative_terms(settings.scheme, problem.pairs, range(taylor.shape[1]))
        super().__init__(grid, Operator(terms, taylor, grid, settings.history, settings.tol))
        state = self.operator.state
        matrix = (
            self.operator.lead[0] * problem.terms.mass
            + self.interpolation.weights[0] * problem.terms.stiffness
            + problem.terms.fixed_rows
        )
        mean = np.zeros(self.width) if self.is_shifted else state.table[0]
        self.system = System(
            matrix.astype(problem.terms.dtype),
            problem.terms.mass,
            problem.terms.stiffness,
            state.known,
            mean,
            state.table[-1],
        )
        self._setting = Setting(problem.terms, grid, self.operator, self.interpolation, self.system, settings.tol)

    def find_start(self) -> Start:
        correction, count = self.settings.correction, len(self.operator.terms)
        if correction is None or isinstance(correction, str):
            return solved_start(
                self._setting, Plan(corrections.FIRST_STEPS if correction else corrections.NONE, [()] * count)
            )
        exponents = tuple(sigma for sigma in correction if sigma > 0)  # the constant is subtracted
        return solved_start(
            self._setting,
            Plan(corrections.STARTING_WEIGHTS, [exponents] * count, exponents if self.is_shifted else ()),
        )

    def _prime(self, start: Start) -> None:
        problem, system, dtype = self.problem, self.system.state, self.problem.terms.dtype
        self._known = Forcing(self.operator.prime(start), self.width)
        self._mean = Forcing(
            starting_parts(interpolation_rule(self.rule), start.plan.interpolation, start.signal, self.grid.steps),
            self.width,
        )
        prime(self.interpolation, start.interpolated)
        argument, vectors, fixed = np.zeros(self.width), problem.terms.loads.vectors.astype(dtype), problem.terms.fixed
        if dtype.kind == "c":
            vectors = np.stack([vectors, 1j * vectors], axis=1).reshape(-1, vectors.shape[1])
            fixed = np.ravel([2 * fixed, 2 * fixed + 1], "F")
        self._times: collections.deque[float] = collections.deque()  # of the source, for the chunk in hand
        if problem.terms.loads.general:
            write, next_time = problem.terms.loads.writer(system.load.view(dtype)), self._times.popleft
            self._source = lambda: write(next_time())
        self._nonlinear = functools.partial(
            _nonlinear_load,
            problem,
            *(vector.view(dtype) for vector in (argument, system.extra)),
        )
        self._loop = loop.Loop(
            self.control,
            id(self._source) if problem.terms.loads.general else 0,
            id(self._nonlinear) if problem.terms.nonlinear else 0,
            self.settings.tol,
            fixed,
            self._known.rows,
            self._mean.rows,
            as_floats(vectors),
            argument,
            np.zeros(self.width),
        )

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        workers = self.problem.workers
        with contextlib.ExitStack() as stack:
            if workers > 1:  # a pool of this solve's own is safe after a fork and beside other solves
                pool = stack.enter_context(ThreadPoolExecutor(workers - 1))
                for engine in self.operator.engines:
                    stack.enter_context(engine.spread_over(pool, workers))
            yield

    def advance(self, slots: Array, kept: Array) -> None:
        problem, first, count = self.problem, self.step + 1, len(slots)
        n = np.arange(first, first + count)
        shifted = self.grid.time(np.maximum(n - self.rule.shift, 0))
        self._times.extend(shifted if problem.terms.loads.general else ())
        loads = tabulated(problem.terms.loads.signals, shifted, problem.terms.dtype)
        prescribed = tabulated(problem.terms.fixed_signals, self.grid.time(n), problem.terms.dtype)
        tables = loop.Tables(
            self._known.factors(first, count),
            self._mean.factors(first, count),
            _real_rows(loads),
            _real_rows(prescribed),
        )
        outcome = loop.steps(
            self._loop, self.operator.state, self.interpolation, self.system.state, tables, slots, kept
        )
        problem.counts[0] += bool(problem.terms.loads.general) * (self.step + 1 - first)
        if outcome != loop.SOLVED:
            raise failure(self._setting, outcome, self.step + 1)

    def check_stability(self) -> None:
        if not self.step:  # the matrices do not change
            if spectrum.outgrows_step(self._setting):
                warn_of_growth(self.grid.steps)
            warn_if_unstable(
                Discretisation(self.settings.scheme, self.problem.pairs, self.form),
                self.grid,
                lambda: spectrum.rates(self._setting),
            )
