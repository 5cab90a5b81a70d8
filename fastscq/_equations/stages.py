"""An equation at all the stages of one implicit step, as compiled code sees it."""

from .._jit.frame import Frame, Hook
from .._jit.views import Floats, Table
from .._linear.pencil import Pencil


class Stages(Frame):
    """Each table has a row for each stage, which may be padded beyond the state's columns."""

    times: Floats
    states: Table
    delays: Floats
    lagged: Table  # the states at each delay, one after the other
    slopes: Table
    evaluate: Hook  # slopes = f(times, states)
    force_time: float
    forcing: Floats
    force: Hook  # forcing = what depends on t of f(force_time, the first stage's states); not set if nothing does
    operated: Table
    subtract: Hook  # slopes -= mass operated; not set where the mass is 1
    inertia: Floats  # the size of each row of the mass; empty where the mass is 1
    linearise: Hook | None  # right after `evaluate`, renews the Jacobian at the middle stage; not set if constant
    pencil: Pencil
    contraction: float  # at most the share of an error that one Newton iteration leaves, or 1 if unknown
    is_cheap: bool  # whether a factorisation costs no more than several solves
