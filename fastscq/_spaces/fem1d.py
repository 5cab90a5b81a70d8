"""Continuous finite elements on an interval."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .._support import checks
from .._support.checks import Array
from .._support.memory import require_memory
from .boundaries import Boundary, Dirichlet, Robin
from .element import element, integrate
from .space import Space, require_real

_HIGHEST_DEGREE = 8
_ZERO = Dirichlet(0.0)


def _checked_nodes(nodes: Any) -> Array:
    points = checks.real_vector("nodes", nodes)
    if len(points) < 2:
        raise ValueError(
            f"nodes must hold at least two positions, got {checks.shown(nodes)}; "
            "for n equal elements, pass numpy.linspace(0, 1, n + 1)"
        )
    if not (increasing := points[1:] > points[:-1]).all():
        index = int(np.argmin(increasing))
        raise ValueError(
            f"nodes must be strictly increasing, but nodes[{index}] = {points[index]} is followed by "
            f"{points[index + 1]}; sort them and drop repeats with numpy.unique"
        )
    return points


class FEM1D(Space):
    """Lagrange elements for the operator (diffusivity u_x)_x - reaction u, with its boundary conditions.

    Parameters
    ----------
    nodes : array_like
        The ends of the elements, strictly increasing. Put a node wherever a coefficient or the data jumps.
    degree : int
        1 to 8. The L2 error is of order degree + 1.
    diffusivity, reaction : number or function of an array x
        The diffusivity must be positive.
    left, right : Dirichlet, Neumann or Robin

    Attributes
    ----------
    x : ndarray
        The position of each unknown: the nodes, and Gauss-Lobatto points between them. A state holds u at `x`.
    mass, stiffness : scipy.sparse.csr_array
        On all unknowns, before Dirichlet conditions are applied. `(mass @ y).sum()` is the integral of a state.

    Examples
    --------
    >>> space = fs.FEM1D([0, 0.5, 1], degree=2)
    >>> space.x
    array([0.  , 0.25, 0.5 , 0.75, 1.  ])
    """

    _source_call = "source(x, t)"

    def __init__(
        self,
        nodes: Any,
        degree: int = 1,
        *,
        diffusivity: Any = 1.0,
        reaction: Any = 0.0,
        left: Boundary = _ZERO,
        right: Boundary = _ZERO,
    ) -> None:
        self._nodes, self._degree = _checked_nodes(nodes), checks.integer("degree", degree, 1, _HIGHEST_DEGREE)
        require_memory(
            100 * len(self._nodes) * (self._degree + 1) ** 2, f"a mesh of {len(self._nodes)} nodes", "use fewer nodes"
        )
        reference, starts = element(self._degree), self._nodes[:-1, None]
        with np.errstate(all="ignore"):
            self._lengths = np.diff(self._nodes)
            self.x = np.r_[(starts + self._lengths[:, None] * reference.nodes[:-1]).ravel(), self._nodes[-1]]
            self._points = (starts + self._lengths[:, None] * reference.points).ravel()
        self._weighted_basis = reference.weights[:, None] * reference.values

        conductivity = self._sampled("diffusivity", diffusivity)
        if np.iscomplexobj(conductivity) or not (conductivity > 0).all():
            worst = np.argmin(conductivity.real)
            raise ValueError(
                f"diffusivity must be real and positive, but is {conductivity[worst]} at x = {self._points[worst]:g}"
            )
        absorption = self._sampled("reaction", reaction)
        with np.errstate(all="ignore"):
            self.mass = self._assembled(np.ones_like(self._points), reference.values, self._lengths)
            self.stiffness = self._assembled(conductivity, reference.slopes, 1 / self._lengths) + self._assembled(
                absorption, reference.values, self._lengths
            )
        if not (
            np.isfinite(self.stiffness.data).all()
            and np.isfinite(self.x).all()
            and (self.mass.diagonal() > 1e-290).all()
        ):
            raise ValueError("nodes, diffusivity and reaction give matrices that overflow or underflow; rescale them")
        for name, unknown, condition in (("left", 0, left), ("right", len(self.x) - 1, right)):
            self._apply(name, unknown, condition)

    def _apply(self, name: str, unknown: int, condition: Any) -> None:
        if not isinstance(condition, Boundary):
            raise TypeError(
                f"{name} must be fs.Dirichlet(value), fs.Neumann(value) or fs.Robin(coefficient, value), got "
                f"{checks.shown(condition)}"
            )
        data: Any = condition
        if isinstance(condition, Dirichlet):
            self._fixed += ((name, unknown, data.value),)
        elif data.value != 0:
            self._fluxes += ((name, unknown, data.value),)
        if isinstance(condition, Robin):
            self.stiffness = self.stiffness + scipy.sparse.csr_array(
                ([condition.coefficient], ([unknown], [unknown])), self.mass.shape
            )

    def __repr__(self) -> str:
        return f"<FEM1D: {len(self._lengths)} elements of degree {self._degree} on [{self.x[0]:g}, {self.x[-1]:g}]>"

    def _unknowns_of(self, cells: Array) -> Array:
        return cells[..., None] * self._degree + np.arange(self._degree + 1)

    def _assembled(self, coefficient: Array, shapes: Array, scales: Array) -> Any:
        weights = coefficient.reshape(len(scales), -1) * element(self._degree).weights * scales[:, None]
        local = weights @ (shapes[:, :, None] * shapes[:, None, :]).reshape(len(shapes), -1)
        unknowns = self._unknowns_of(np.arange(len(scales)))
        rows, columns = np.repeat(unknowns, self._degree + 1, axis=1), np.tile(unknowns, self._degree + 1)
        return scipy.sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())), (len(self.x),) * 2)

    def _at_points(self, name: str, values: Array) -> Array:
        if values.shape == self._points.shape:
            return values
        if values.ndim:
            raise ValueError(
                f"{name} must be a number, or a function that returns one value for each entry of its array x; "
                f"got shape {values.shape} for x of shape {self._points.shape}"
            )
        return np.full(self._points.shape, values)

    def _sampled(self, name: str, value: Any) -> Array:
        """A number or a function of x at the quadrature points."""
        if not callable(value):
            return self._at_points(name, np.array(checks.number(f"{name}, unless it is a function of x,", value)))
        values = self._at_points(name, checks.numeric(name, value(self._points.copy())))
        if not (finite := np.isfinite(values)).all():
            raise ValueError(f"{name} must be finite, but is {values[~finite][0]} at x = {self._points[~finite][0]:g}")
        return values

    @property
    def _positions(self) -> Array:
        return self.x

    def _assemble(self, values: Array, load: Array) -> None:
        require_real("source", values, load.dtype)
        integrate(checks.clean(values, load.dtype), self._lengths, self._weighted_basis, load)

    def _load(self, name: str, value: Any) -> Array:
        if not callable(value):
            return self.mass @ self._vector(name, value)
        values = self._sampled(name, value)
        load = np.empty(len(self.x), values.dtype)
        self._assemble(values, load)
        return load

    def _source_values(self, source: Callable[..., Any], t: float) -> Array:
        return self._checked_source(source(self._points.copy(), t))

    def _checked_source(self, values: Any) -> Array:
        return self._at_points("source", checks.numeric("the result of source", values))

    def _source_writer(self, source: Callable[..., Any], load: Array) -> Callable[[float], None]:
        points, lengths, basis, dtype = self._points.view(), self._lengths, self._weighted_basis, load.dtype
        points.flags.writeable = False  # cheaper than a copy at every step

        def write(t: float) -> None:
            values = source(points, t)
            if (
                type(values) is np.ndarray
                and values.shape == points.shape
                and values.dtype is dtype
                and values.flags.carray
            ):
                integrate(values, lengths, basis, load)
            else:
                self._assemble(self._checked_source(values), load)

        return write

    def _coefficients(self, name: str, value: Any, fixed_values: Array | None) -> Array:
        fixed = [unknown for _, unknown, _ in self._fixed] if fixed_values is not None else []
        prescribed = np.zeros(0) if fixed_values is None else fixed_values
        values = self._load(name, value) if callable(value) else self._vector(name, value)
        state = np.zeros(len(self.x), np.result_type(values, prescribed))
        state[fixed] = prescribed
        free = slice(0 in fixed, len(state) - (len(state) - 1 in fixed))
        if not callable(value):
            state[free] = values[free]
        elif len(state[free]):
            mass, lower = self.mass[free, free], np.zeros((self._degree + 1, len(state[free])))
            for below, band in enumerate(lower[: mass.shape[0]]):
                band[: mass.shape[0] - below] = mass.diagonal(below)
            state[free] = scipy.linalg.cho_solve_banded(
                (scipy.linalg.cholesky_banded(lower, lower=True), True), (values - self.mass @ state)[free]
            )
        return state

    def _checked_states(self, y: Any) -> Array:
        states = checks.array("y", y)
        if states.shape[-1:] != self.x.shape:
            raise ValueError(f"y must be a row of a solution, with {len(self.x)} values, got shape {states.shape}")
        return states

    def evaluate(self, y: Any, x: Any) -> Array:
        """The function that a state `y` stands for, at positions `x`. Several rows of `y` give several rows.

        Examples
        --------
        >>> space = fs.FEM1D([0, 1], degree=2)
        >>> space.evaluate(space.x**2, [0.1, 0.9]).round(12)
        array([0.01, 0.81])
        """
        states, points, nodes = self._checked_states(y), checks.array("x", x), self._nodes
        slack = 1e-14 * max(abs(nodes[0]), abs(nodes[-1]))
        if np.iscomplexobj(points) or np.any((points < nodes[0] - slack) | (points > nodes[-1] + slack)):
            raise ValueError(f"x must lie within the mesh, [{nodes[0]}, {nodes[-1]}], got {checks.shown(x)}")
        cells = np.clip(np.searchsorted(nodes, points.ravel()) - 1, 0, len(self._lengths) - 1)
        basis = element(self._degree).basis((points.ravel() - nodes[cells]) / self._lengths[cells])
        values = (states[..., self._unknowns_of(cells)] * basis).sum(axis=-1)
        return values.reshape(states.shape[:-1] + points.shape)[()]

    def l2_error(self, y: Any, exact: Any) -> Any:
        """The L2 norm of a state `y` less `exact`, a function of an array x, by Gauss quadrature on degree + 2 points.

        Examples
        --------
        >>> space = fs.FEM1D([0, 1])
        >>> round(float(space.l2_error([0, 1], lambda x: x**2)) ** -2, 9)
        30.0
        """
        states, reference = self._checked_states(y), element(self._degree)
        values = states[..., self._unknowns_of(np.arange(len(self._lengths)))] @ reference.values.T
        errors = np.abs(values - self._sampled("exact", exact).reshape(values.shape[-2:]))
        largest = errors.max(axis=(-2, -1), initial=np.finfo(float).tiny)  # keeps the squares in range
        return largest * np.sqrt((errors / largest[..., None, None]) ** 2 @ reference.weights @ self._lengths)
