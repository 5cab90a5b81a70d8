"""A diffusion problem on one grid, as its start and its stability check see it."""

from typing import NamedTuple

from ..._equations.diffusion_terms import Terms
from ..interpolation import Interpolation
from ..operator import Operator
from ..settings import Grid
from .system import System


class Setting(NamedTuple):
    terms: Terms
    grid: Grid
    operator: Operator
    interpolation: Interpolation
    system: System
    tol: float
