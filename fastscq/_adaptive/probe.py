"""The state of the search for what an equation does with t: its forcing, its breaks and its pulses."""

from .._jit.frame import Frame, Hook
from .._jit.views import Floats, Integers


class Probe(Frame):
    """The forcing is f at a frozen state, then any g, then any varying orders. Times are absolute, unless stated."""

    # One sample.
    t: float
    state: Floats
    forcing: Floats
    read_orders: Hook  # sets the end of `forcing`
    # Samples as single numbers: the change from `base`, weighted by `gains`.
    base: Floats
    gains: Floats
    size: float  # of the weighted terms that have changed
    sums: Floats  # a sample and its size
    add_up: Hook  # sums `sums` over the ranks
    times: Floats
    values: Floats
    misfits: Floats
    # What was found: a break, or else the roughest stretch.
    before: float
    after: float
    extent: float  # of the samples in which it was the only one
    is_driven: bool  # whether the forcing explains a fair share of the change in the step in hand
    is_singular: Integers  # for each column, whether the forcing falls from infinity in this first step
    # Pulses, in elapsed time.
    width: float  # of the narrowest so far
    reach: float  # the scan for more ends there
    first_gap: float  # from t0 to the first break, which may or may not have been a pulse
    scanned: float
    coarsest: float  # the longest stretch so far that only one step's worth of samples has seen
