"""The state of an error-controlled run, and the polynomial of a step.

Times count from t0 unless they are called absolute, so that the first steps can be shorter than an ulp of t0.
"""

from .._equations.stages import Stages
from .._jit.adapter import Call
from .._jit.frame import Frame, Hook, run
from .._jit.kernel import kernel
from .._jit.native import fma
from .._jit.views import ComplexTable, Floats, Integers, Table
from .memory import Memory
from .probe import Probe
from .tableau import Tableau, combine

EPSILON = 2.0**-52
JITTER = 100.0  # an estimate magnifies the noise of a rounded t by up to so much
CAUTION = 5.0  # times the top coefficient of a series, in which a jump shows only so weakly
# Why a run of steps has ended, or why a step was not solved.
GOING, STOPPED, FULL, ROUGH, KINKED, NOT_FINITE, NOT_CONVERGED, COLLAPSED, WRONG_ROOT, OUTGROWN = range(10)
# A record of a step is these numbers, the state at its end, and then, if there is room, its series.
START, LENGTH, ABSOLUTE_END, IS_TRUSTED, HEADER = range(5)


class Step(Frame):
    tableau: Tableau
    memory: Memory
    stages: Stages
    probe: Probe
    width: int
    partner: int  # 1 if columns 2k and 2k + 1 are one complex number
    tops: Integers
    fading: Floats
    rtol: float
    atol: Floats
    t0: float
    span: float
    longest: float
    shortest: float
    rungs: float  # of the ladder of steps, for each factor of 2
    horizon: float  # the time within which an error must have faded, wherever the next output is
    stop: float  # no step passes it
    absolute_stop: float
    earliest: float  # the absolute times between which the user's functions are called, up to the stop
    latest: float
    # Where the run stands.
    t: float
    absolute: float
    values: Table  # y and its derivatives; then a free term g
    origins: Table  # on each level, the part of the value that the modes have not seen: initial data, resets and g
    integral: Floats  # y - g, if there is a g
    last_operated: Floats
    signs: Floats  # of components that have not yet crossed zero: 0 until they have one, and NaN afterwards
    sign: float  # or, where a mass lets them cross, that of all the data
    undershoots: Floats  # how far beyond zero each is known to be clear of poles
    peak: float  # of |y| / atol
    taken: int
    rejected: int
    factorisations: int
    # The controller.
    wanted: float
    is_fresh: bool  # the solution may be singular at t
    fresh_length: float
    origin: float  # the last time at which it seemed so
    last_ideal: float
    failures: int  # in a row, as is the next
    forced: int
    failed_error: float
    failed_length: float
    trusted_from: float
    doubtful_until: float
    doubtful_outputs: int  # that came before then
    doubtful_output: float  # the absolute time of the first
    impulses: Floats  # how far the integral of f may be off, where it was too fast for the rounding of t
    first_impulse: float
    has_outgrown: bool
    # The step in hand.
    h: float
    least: float
    end: float
    absolute_end: float
    error: float
    raw_error: float
    noise: float  # the tolerances by which the rounding of t moves the step, where that has excused its error
    free: Table  # the increments of g
    g: Call
    weights: Table  # 1 / tolerance, on each level
    changes: Table
    backup: Table
    sizes: Floats
    series: Table  # Legendre coefficients of the increments on each level; then, with a free term, of y's
    series_start: float  # where t lies on the series' step: 0 or 1
    series_length: float
    series_sizes: Floats  # those of its roughest column; zero for no series
    basis: Table
    # Newton's method.
    needs_jacobian: bool
    rate: float
    is_doubted: Integers
    anchor: Table  # for a checkpoint, the stages at which the Jacobian was formed, as are the next three
    anchor_times: Floats
    anchor_lagged: Table
    anchor_shifts: ComplexTable
    # Output.
    output_times: Floats
    absolute_outputs: Floats
    outputs: Table
    next_output: int
    pending: Floats  # a record of the step in hand
    log: Table
    logged: int
    # Delays: records in a ring.
    delays: Floats
    past: Call
    ring: Table
    oldest: int
    remembered: int
    # Optional work.
    read_orders: Hook
    look_at_start: Hook  # of a first step; it and the next three are set only if something depends on t
    look_near_stop: Hook
    look_for_roughness: Hook  # sets `outcome` to ROUGH if it finds any
    look_for_drive: Hook
    note_outrun_step: Hook
    scan: Hook
    look_back: Hook
    read_past: Hook  # sets the first stage's lagged states for the probe
    remember: Hook
    inspect: Hook  # sees `pending`, and may end the step early by setting `cut` to a length
    cut: float
    agree: Hook  # replaces `shared` by its largest value on any rank
    shared: float
    check_root: Hook
    find_poles: Hook
    # Since the progress was last looked at: the failures of Newton's method, and the longest step.
    unsolved: int
    widest: float
    widest_time: float  # at its end, as is the next
    widest_state: Floats
    widest_sizes: Floats
    widest_error: float
    # A call of `advance`.
    budget: int
    outcome: int
    is_interrupted: bool

    @property
    def state(self) -> Floats:
        """For Python: y at t, without its padding."""
        return self.values[0, : self.width]


@kernel(inline=True)
def agreed(step: Step, value: float) -> float:
    step.shared = value
    run(step.agree)
    return step.shared


@kernel(inline=True)
def copy(target: Floats, source: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel(inner=True)
def legendre_terms(position: float, terms: Floats) -> None:
    """P_m(2 position - 1) - 1 for m = 1, 2, ..."""
    x, lower = 2 * position - 1, 1.0
    upper = x
    for m in range(1, len(terms) + 1):
        terms[m - 1] = upper - 1
        lower, upper = upper, ((2 * m + 1) * x * upper - m * lower) * (1 / (m + 1))


@kernel(inner=True)
def expand(step: Step) -> None:
    """The series of the increments as they stand."""
    tableau, increments = step.tableau, step.memory.increments
    for first in range(0, len(increments), tableau.stages):
        combine(tableau, step.series[first:], tableau.to_series, increments[first:])
    if len(step.free):
        combine(tableau, step.series[len(increments) :], tableau.to_series, step.free)
        total, own = step.series[len(increments) :].flat, step.series.flat
        for entry in range(len(total)):
            total[entry] += own[entry]


@kernel(inner=True)
def write_record(step: Step, record: Floats) -> None:
    width, last = step.width, step.tableau.stages - 1
    record[START], record[LENGTH], record[ABSOLUTE_END] = step.t, step.h, step.absolute_end
    record[IS_TRUSTED] = step.t >= step.trusted_from
    copy(record[HEADER:], step.stages.states[last][:width])
    if len(record) > HEADER + width:
        series = step.series[len(step.memory.increments) :] if len(step.free) else step.series
        for m in range(last + 1):
            copy(record[HEADER + (m + 1) * width :], series[m][:width])


@kernel(inner=True)
def read_record(step: Step, record: Floats, t: float, state: Floats) -> None:
    width, terms = step.width, step.basis[0]
    legendre_terms((t - record[START]) / record[LENGTH], terms)
    copy(state, record[HEADER : HEADER + width])
    for m in range(len(terms)):
        coefficients = record[HEADER + (m + 1) * width :]
        for i in range(width):
            state[i] = fma(terms[m], coefficients[i], state[i])
