"""The Jacobian of an ordinary equation on a pattern: as the user gives it, or by differences in groups of columns.

It is that of the state's floats, so a complex f need not be analytic unless `jac` is given.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._linear.pattern import Pattern, dense_pattern, in_pairs, rough_vector
from .._support import checks
from .._support.adapter import Call
from .._support.callback import Callback, checked_result, invoke
from .._support.checks import Array
from .._support.errors import warn
from .._support.frame import Frame, Hook
from .._support.jit import kernel
from .._support.memory import require_memory
from .._support.native import larger
from .._support.views import Floats, Integers, Table

_DIFFERENCE = 1.5e-8
_TINY = 1e-300
_ROUNDING = 1e-15
STATE, SLOPE, _LENGTHS = range(3)
_FORM, _TEST, _REPAIR = np.arange(3)  # not plain ints, for each of which Numba would compile another copy


class Jacobian(Frame):
    """Set `t`, `reach`, and the rows STATE and SLOPE of `work`; then `form` fills `values`."""

    t: float
    reach: float  # about how far the slope would move the state in one step
    work: Table
    values: Floats
    form: Hook
    counts: Integers
    call: Call  # of f, or of jac
    starts: Integers
    rows: Integers
    group_starts: Integers
    members: Integers
    sources: Integers  # which of jac's floats each value is; less than 0 for its negative, counted from -1


@kernel(compact=True)
def _as_given(jacobian: Jacobian) -> None:
    call, state = jacobian.call, jacobian.work[STATE]
    for i in range(len(state)):
        call.point[i] = state[i]
    jacobian.counts[1] += 1
    invoke(call, jacobian.t)
    for entry in range(len(jacobian.values)):
        source = jacobian.sources[entry]
        jacobian.values[entry] = call.value[source] if source >= 0 else -call.value[-1 - source]


@kernel(inner=True)
def _difference(jacobian: Jacobian, group: Integers, stage: int) -> bool:
    """Move the group's columns by their lengths, or by half for a test. Returns whether any length was changed.

    A length that leaves f's domain is turned round. Entries that are not linear over so long a step fail the test,
    and are found again with a length on the column's own scale. The others stay, since rounding may hide them there.
    """
    state, slope, lengths = jacobian.work[STATE], jacobian.work[SLOPE], jacobian.work[_LENGTHS]
    call, values, changed = jacobian.call, jacobian.values, False
    for member in range(len(group)):
        call.point[group[member]] += (0.5 if stage == _TEST else 1.0) * lengths[group[member]]
    jacobian.counts[0] += 1
    invoke(call, jacobian.t)
    for member in range(len(group)):
        j = group[member]
        scale, own, is_good = 1 / (call.point[j] - state[j]), _DIFFERENCE * state[j], True
        call.point[j] = state[j]
        for entry in range(jacobian.starts[j], jacobian.starts[j + 1]):
            row = jacobian.rows[entry]
            rise = call.value[row] - slope[row]
            if stage == _FORM:
                values[entry] = rise * scale
                is_good &= abs(values[entry]) < np.inf
            elif stage == _TEST:
                if abs(own) > _TINY and not abs(rise * scale - values[entry]) <= 0.01 * abs(rise * scale):
                    values[entry], is_good = np.nan, False
            elif values[entry] != values[entry]:
                values[entry] = rise * scale if abs(rise) > _ROUNDING * abs(slope[row]) else 0.0
        if not is_good:
            lengths[j], changed = -lengths[j] if stage == _FORM else own, True
    return changed


@kernel(compact=True)
def _by_differences(jacobian: Jacobian) -> None:
    state, lengths, point = jacobian.work[STATE], jacobian.work[_LENGTHS], jacobian.call.point
    jacobian.counts[1] += 1
    least = 1e-12 * jacobian.reach  # keeps the rounding of f out of the quotient where a component is small
    for i in range(len(state)):
        point[i] = state[i]
        least = larger(least, 1e-3 * _DIFFERENCE * abs(state[i]))
    least = least if least > _TINY else _DIFFERENCE
    for number in range(len(jacobian.group_starts) - 1):
        group = jacobian.members[jacobian.group_starts[number] : jacobian.group_starts[number + 1]]
        is_long = False  # for a component that is nearly zero, or lives on a far smaller scale
        for member in range(len(group)):
            value = state[group[member]]
            length = larger(_DIFFERENCE * abs(value), least)
            lengths[group[member]] = -length if value < 0 else length
            is_long |= _DIFFERENCE * abs(value) > _TINY and length > 1e-3 * abs(value)
        if _difference(jacobian, group, _FORM):
            _difference(jacobian, group, _FORM)
        if is_long and _difference(jacobian, group, _TEST):
            _difference(jacobian, group, _REPAIR)


def checked_square(name: str, value: Any, size: int) -> Any:
    """A sparse matrix as it is, and anything else as an array."""
    matrix = value if scipy.sparse.issparse(value) else checks.numeric(name, value)
    if size == 1 and matrix.shape in ((), (1,)):
        return matrix.reshape(1, 1)
    if matrix.shape != (size, size):
        raise ValueError(f"{name} must have shape {(size, size)}, for the flattened state, got {matrix.shape}")
    return matrix


def _sparse_sampler(jac: Callable[..., Any], args: tuple[Any, ...], f: Callback) -> Callable[[float, Array], Any]:
    def sample(t: float, floats: Array) -> Any:
        result = jac(np.float64(t), *f.arguments(floats), *args)
        return scipy.sparse.coo_array(checked_square("the result of jac", result, len(floats) // (1 + f.is_complex)))

    return sample


class Linearisation:
    """The pattern of an equation's Jacobian, joined with that of its mass, and how its values are found.

    `times` are a few within the run, of which the first is near its start.
    """

    def __init__(
        self,
        f: Callback,
        jac: Any,
        sparsity: Any,
        args: tuple[Any, ...],
        mass: Any,
        state: Array,
        times: Sequence[float],
    ) -> None:
        self._f, self._parts, self.is_given = f, 1 + f.is_complex, jac is not None
        self._sampler: Callable[[float, Array], Any] | None = None
        self.call, self._warned, size = f, False, len(state) // self._parts
        patterns = [] if sparsity is None else [checked_square("jac_sparsity", sparsity, size)]
        if jac is not None:
            patterns += self._take_jac(jac, args, state, times)
        if patterns:
            patterns += [] if mass is None else [mass]
            union = Pattern.of(*patterns)
            ones = np.ones(len(union.rows))
            self.pattern = Pattern.of(scipy.sparse.kron(union.matrix(ones), np.ones((2, 2)))) if f.is_complex else union
        else:
            remedy = "say which of its entries can be nonzero, with jac_sparsity"
            require_memory(80 * len(state) ** 2, f"the dense Jacobian of {len(state)} unknowns", remedy)
            self.pattern = dense_pattern(len(state))

    def _take_jac(self, jac: Any, args: tuple[Any, ...], state: Array, times: Sequence[float]) -> list[Any]:
        """Returns samples of a sparse one: zeros may be left out, so it is also seen at states with none."""
        f, size = self._f, len(state) // self._parts
        function, shape = jac, f.state_shape * 2
        if not callable(jac):
            constant = jac if scipy.sparse.issparse(jac) else checks.array("jac", jac)
            function = lambda *_: constant  # noqa: E731
        f.lagged[:] = np.resize(state, len(f.lagged))
        first: Any = function(np.float64(times[0]), *f.arguments(state), *args) if size > 1 else None
        if scipy.sparse.issparse(first):
            self._sampler = sampler = _sparse_sampler(function, args, f)
            nearby = state + 1e-3 * (1.5 + rough_vector(len(state))) * np.where(state, state, 1e-3)
            return [sampler(times[0], state), *(sampler(t, nearby) for t in times)]
        if len(shape) > 2 and np.ndim(first) == 2:
            shape = (size, size)
        if not callable(jac):
            checked_result("jac", constant, shape)
        self.call = Callback("jac", function, args, f.state_shape, shape, f.dtype, f.lags)
        return []

    def _sources(self) -> Array:
        rows, columns, parts = self.pattern.rows, self.pattern.columns, self._parts
        first = parts * (rows // parts * (self.pattern.size // parts) + columns // parts)
        sources = first + (rows % parts != columns % parts)
        return np.where(rows % parts < columns % parts, -1 - sources, sources)

    def _sparse_hook(self, jacobian: Jacobian) -> Hook:
        time, state, values, counts = jacobian.cell("t"), jacobian.work[STATE], jacobian.values, jacobian.counts
        sampler: Any = self._sampler

        def form() -> None:
            counts[1] += 1
            matrix = sampler(time[0], state)
            if self._parts == 1 and matrix.dtype.kind == "c":
                raise TypeError("jac returned a complex matrix, but the state is real; give a complex y0")
            entries = in_pairs(matrix).tocoo() if self._parts == 2 else matrix
            places = self.pattern.places(entries.row, entries.col)
            values[:] = np.bincount(places + 1, entries.data, len(values) + 1)[1:]
            if entries.data[places < 0].any() and not self._warned:
                self._warned = True
                message = "jac has entries outside its first pattern, which slows Newton's method; give jac_sparsity"
                warn(message, UserWarning)

        return Hook(form)

    def frame(self, counts: Array) -> Jacobian:
        pattern = self.pattern
        jacobian = Jacobian(
            work=np.zeros((3, pattern.size)), values=np.zeros(len(pattern.rows)), counts=counts, call=self.call.frame
        )
        if self._sampler:
            jacobian.form = self._sparse_hook(jacobian)
        elif self.is_given:
            jacobian.sources, jacobian.form = self._sources(), Hook(_as_given)
        else:
            jacobian.starts, jacobian.rows, jacobian.form = pattern.starts, pattern.rows, Hook(_by_differences)
            jacobian.group_starts, jacobian.members = pattern.groups
        return jacobian
