"""A function of tensors, as the solver calls it: on rows of floats, and at many times at once."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from .._support import checks
from .._support.checks import Array

Edge = tuple[Any, int]  # a node of the graph, and which of its outputs


def as_array(tensor: Tensor) -> Array:
    return tensor.detach().cpu().numpy()


def _edges_of(tensors: Iterable[Tensor]) -> set[Edge]:
    return {(edge.node, edge.output_nr) for edge in map(get_gradient_edge, tensors)}


def _upstream(first: Iterable[Edge], ends: set[Edge]) -> Iterator[Edge]:
    """These edges and those that they depend on, as far as the `ends`."""
    waiting, seen = list(first), set()
    while waiting:
        edge = waiting.pop()
        if edge[0] is not None and edge not in seen:
            seen.add(edge)
            yield edge
            if edge not in ends:
                waiting += edge[0].next_functions


def checked_params(params: Any, f: Any) -> list[Tensor]:
    """Those that need a gradient, once each."""
    if params is None:
        params = f.parameters() if isinstance(f, torch.nn.Module) else []
    given = list(params) if isinstance(params, Iterable) and not isinstance(params, Tensor) else [params]
    for entry in given:
        if not isinstance(entry, Tensor):
            raise TypeError(f"params must be tensors, such as model.parameters(), got {checks.shown(entry)}")
    own = list({id(entry): entry for entry in given if entry.requires_grad and torch.is_grad_enabled()}.values())
    edges = _edges_of(own)
    sources = [source for node, _ in edges for source in node.next_functions]
    if not edges.isdisjoint(_upstream(sources, edges)):
        raise ValueError(
            "one of params is computed from another, whose gradient would count twice; list only those that f reads, "
            "or only those that they come from"
        )
    return own


class Field:
    """f(t, y) for states like `y0`. `params` are all the other tensors in it that need a gradient."""

    def __init__(self, f: Callable[..., Tensor], y0: Tensor, params: list[Tensor], breakpoints: Array) -> None:
        self._f, self._shape, self._device, self.params = f, y0.shape, y0.device, params
        self.dtype, self._breakpoints, self._edges = as_array(y0).dtype, breakpoints, _edges_of(params)
        rounded = np.r_[-np.inf, breakpoints, np.inf].astype(self.dtype)
        self._earliest, self._latest = np.nextafter(rounded[:-1], rounded[-1]), np.nextafter(rounded[1:], rounded[0])
        self._is_watched = torch.is_grad_enabled() and not params  # there may be no backward pass to notice
        self._at_many = self._in_turn

    def tensor(self, values: Array) -> Tensor:
        return torch.from_numpy(np.array(values, self.dtype)).to(self._device)

    def times(self, times: Any) -> Tensor:
        """Rounded, each on its own side of the breakpoints."""
        pieces = self._breakpoints.searchsorted(times)
        return self.tensor(np.minimum(np.maximum(times, self._earliest[pieces]), self._latest[pieces]))

    def _at_one(self, t: Tensor, row: Tensor) -> Tensor:
        result = self._f(t, row.reshape(self._shape))
        if not isinstance(result, Tensor) or result.is_complex():
            raise TypeError(f"f must return a real tensor, got {checks.shown(result)}")
        if result.shape != self._shape:
            raise ValueError(f"f must return shape {tuple(self._shape)} to match y0, got {tuple(result.shape)}")
        return result.reshape(-1)

    def _in_turn(self, times: Tensor, rows: Tensor) -> Tensor:
        return torch.stack([self._at_one(t, row.clone()) for t, row in zip(times, rows, strict=True)])

    def examine(self, t: float, state: Array) -> None:
        """Refuse a missing parameter, and find out whether one call can serve many times."""
        times, rows = self.times(np.array([t, t])), self.tensor(np.array([state, state]))
        self._require_known(self._in_turn(times[:1], rows[:1]), set())
        at_once = torch.func.vmap(self._at_one)
        try:
            with torch.no_grad():
                at_once(times, rows)
        except Exception:  # it branches on a value, or reads one out; its own faults have shown above
            return
        self._at_many = at_once

    def _require_known(self, slopes: Tensor, others: set[Edge]) -> None:
        if not slopes.requires_grad:
            return
        known = self._edges | others
        for node, number in _upstream(_edges_of([slopes]), known):
            if (node, number) not in known and not node.next_functions:
                raise ValueError(
                    f"f depends on a tensor of shape {tuple(node.variable.shape)} that needs a gradient and is not in "
                    "params; add it to params, or detach it"
                )

    def _without_graph(self, function: Callable[[Tensor, Tensor], Tensor], times: Any, states: Array) -> Array:
        with torch.set_grad_enabled(self._is_watched):
            slopes = function(self.times(times), self.tensor(states))
            self._require_known(slopes, set())
        return as_array(slopes)

    def __call__(self, t: float, state: Array) -> Array:
        return self._without_graph(self._at_one, t, state).astype(float)

    def at_stages(self, times: Array, states: Array) -> Array:
        return self._without_graph(self._at_many, times, states)

    def with_graph(self, times: Array, states: Array) -> tuple[Tensor, Tensor]:
        """The states and their slopes."""
        rows = self.tensor(states).requires_grad_()
        with torch.enable_grad():
            slopes = self._at_many(self.times(times), rows.clone())
            self._require_known(slopes, _edges_of([rows]))
        return rows, slopes

    def jacobian(self, t: float, state: Array) -> Array:
        with torch.inference_mode(False):
            time, row = self.times(t), self.tensor(state)
            matrix = torch.autograd.functional.jacobian(lambda y: self._at_one(time, y.clone()), row, vectorize=True)
        return as_array(matrix).astype(float)
