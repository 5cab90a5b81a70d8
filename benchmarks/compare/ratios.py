"""fastscq against baselines from NumPy, SciPy and LAPACK. Each function yields its figures."""

import contextlib
import functools
import io
import signal
import subprocess
import time

import numpy as np
import scipy.signal
from scipy.linalg import lapack

import fastscq as fs

from .. import paths, workloads
from ..workloads import METHODS, RULE, TOL, diffuse, interval, noise, step_history
from .measure import Figure, best_times, repeated, seconds

SAMPLES = 2**20
SECOND_ORDER = [
    fs.BDF(2),
    fs.Trapezoidal(),
    fs.BT(0.25),
    fs.BN(0.25),
    fs.NewtonGregory(2, 0.2),
    fs.WSGL(0, -2),
    fs.ShiftedBDF2(0.1),
    fs.CentralDifference(),
]


def weights():
    def cumprod(count=10**7):
        k = np.arange(1.0, count)
        return np.cumprod((k - 0.5) / k)

    baseline, *times = best_times(
        cumprod, *(functools.partial(scheme.rule(0.5).weights, 10**7) for scheme in SECOND_ORDER)
    )
    yield Figure(
        "1e7 weights, slowest second-order scheme / cumprod",
        max(times) / baseline,
        "<=",
        1,
        f"BDF(2): {times[0] / baseline:.2f}",
    )
    (fit,) = best_times(lambda: (workloads.forget_fits(), RULE.exponentials(10**9, TOL)))
    yield Figure("a fit for 1e9 steps, ms", 1e3 * fit, "<=", 100, f"{len(RULE.exponentials(10**9, TOL))} exponentials")


def scalars():
    kernel, impulse = RULE.weights(SAMPLES), np.eye(1, SAMPLES)[0]
    baseline, fft, soe, fft_impulse, soe_impulse = best_times(
        lambda: scipy.signal.fftconvolve(noise(SAMPLES), kernel),
        *(
            functools.partial(step_history, method, SAMPLES, 1, values)
            for values in (None, impulse)
            for method in METHODS[1:]
        ),
        rounds=9,
    )

    def each(total):
        return f"{1e9 * total / SAMPLES:.0f} ns a step"

    yield Figure("'fft' History / fftconvolve", fft / baseline, "<=", 2, each(fft))
    yield Figure("'soe' History / fftconvolve", soe / baseline, "<=", 0.3, each(soe))
    yield Figure(
        "impulse / noise, the worse method (1, to the timer's noise)",
        max(fft_impulse / fft, soe_impulse / soe),
        "<=",
        1.05,
    )
    for method, target in (("fft", 2), ("soe", 1.5)):
        short, long = best_times(
            repeated(functools.partial(step_history, method, 2**16), 64), functools.partial(step_history, method, 2**22)
        )
        yield Figure(f"a step of {method!r} at 2^22 steps / at 2^16", long / short, "<=", target)
    history, vector = fs.History(RULE, tol=TOL), noise(100)
    stepping, dots = best_times(
        repeated(lambda: history.push(history.past() * 1e-9 + 1), 10**5),
        repeated(lambda: np.dot(vector, vector), 10**5),
    )
    yield Figure("past and push from Python / numpy.dot of 100", stepping / dots, "<=", 4)


def noisy_paths():
    paths.simulate(), paths.draw()
    stepping, drawing = best_times(paths.simulate, paths.draw, rounds=15)
    detail = f"{1e9 * stepping / paths.STEPS / paths.PATHS:.1f} ns"
    yield Figure("a step of a stochastic Volterra path / drawing its normals", stepping / drawing, "<=", 2, detail)


def lapack_solves(size, half):
    """1000 solves with a factored symmetric band."""
    if half == 1:
        diagonal, beside, _ = lapack.dpttrf(np.full(size, 2.1), np.full(size - 1, -1.0))
        return repeated(lambda: lapack.dpttrs(diagonal, beside, noise(size)), 1000)
    factor, _ = lapack.dpbtrf(np.r_[-np.ones((half, size)), np.full((1, size), 2.1 * half)])
    return repeated(lambda: lapack.dpbtrs(factor, noise(size)), 1000)


def diffusion():
    space, separable = interval(1000), fs.Separable((np.sin, np.cos))
    solves, short, forced, long, classical = best_times(
        lapack_solves(1000, 1),
        lambda: diffuse(space, 10**5),
        lambda: diffuse(space, 10**5, source=separable),
        lambda: diffuse(space, 10**6),
        lambda: diffuse(space, 10**6, alpha=1),
        rounds=3,
    )
    yield Figure(
        "diffusion step / dpttrs, 1000 elements, 1e5 steps",
        short / 100 / solves,
        "<=",
        2.5,
        f"{10 * short:.1f} us / {1e3 * solves:.1f} us",
    )
    yield Figure("  with a separable source", forced / 100 / solves, "<=", 2.5)
    yield Figure("  at 1e6 steps", long / 1000 / solves, detail=f"{long:.1f} s in all")
    yield Figure("  at 1e6 steps / the same at order 1", long / classical, "<=", 1.5)
    yield Figure("  a step at 1e6 steps / at 1e5", long / 10 / short, "<=", 1.3)
    solves, cubic = best_times(lapack_solves(3000, 3), lambda: diffuse(interval(1000, 3), 10**5), rounds=2)
    yield Figure("degree 3 step / dpbtrs, 3000 unknowns, 1e5 steps", cubic / 100 / solves, "<=", 1)

    def source(x, t):
        return np.sin(np.pi * x) * np.exp(-t)

    points = np.linspace(0, 1, 3000)
    plain, general, alone = best_times(
        lambda: diffuse(space, 20_000),
        lambda: diffuse(space, 20_000, source=source),
        repeated(lambda: source(points, 0.5), 20_000),
    )
    yield Figure(
        "run with g(x, t) / (run without + g alone)",
        general / (plain + alone),
        "<=",
        1.25,
        f"{50 * (general - plain - alone):.1f} us a step beyond g's {50 * alone:.0f} us",
    )
    with contextlib.redirect_stderr(io.StringIO()):
        quiet, shown = best_times(
            *(functools.partial(diffuse, space, 10**5, progress=progress) for progress in (False, True)), rounds=7
        )
    yield Figure("run with a progress bar / without", shown / quiet, "<=", 1.02)


def large_systems():
    steps = 4000
    small, large = best_times(
        repeated(lambda: diffuse(interval(1000), steps), 100), lambda: diffuse(interval(10**5), steps), rounds=3
    )
    yield Figure("a step per unknown at 1e5 unknowns / at 1000", large / small, "<=", 1.5)
    space = workloads.square(317)
    run, history = best_times(lambda: diffuse(space, 500), lambda: step_history("auto", 500, 317**2), rounds=1)
    yield Figure("2-D, 1e5 unknowns, 500 steps: history / whole run", history / run, "<=", 0.25)


def automatic_choice():
    def fresh(method, steps, width):
        workloads.forget_fits()
        return step_history(method, steps, width)

    worst, where = 0.0, ""
    for width in (1, 10, 1000):
        step_history("fft", 1000, width)
        for steps in (10**k for k in range(2, 7)):
            # Beyond these sizes a method that keeps every value is slower by far, or out of memory.
            rivals = [
                method
                for method, fits in zip(METHODS, (steps**2 * width <= 1e11, steps * width <= 1e7, True), strict=True)
                if fits
            ]
            rounds = 5 if steps * width <= 1e6 else 3 if steps * width <= 1e8 else 1
            works = [functools.partial(fresh, method, steps, width) for method in ["auto", *rivals]]
            # Short runs are repeated, so that none is timed only with the caches that another left.
            automatic, *times = best_times(
                *(repeated(work, 1 + 10**4 // (steps * width)) for work in works), rounds=rounds
            )
            if automatic / min(times) > worst:
                worst, where = automatic / min(times), f"at {steps:.0e} steps, width {width}"
    yield Figure("'auto' / the best method, set-up included, worst case", worst, "<=", 1.3, where)


def _peak_megabytes(call):
    code = f"""
        from benchmarks.workloads import *
        {call}
        print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
    """
    return int(workloads.run_python(code)) / 1000


def memory():
    for name, call, short, long in (
        ("diffusion, 1e6 steps over 1e4", "diffuse(interval(1000), {}, history='soe')", "10**4", "10**6"),
        ("scalar equation, 1e8 steps over 1e6", "solve_riccati({}, t_eval=[1])", "10**6", "10**8"),
    ):
        workloads.run_python(f"from benchmarks.workloads import *; {call.format(short)}")  # fills the kernel cache
        before, after = _peak_megabytes(call.format(short)), _peak_megabytes(call.format(long))
        yield Figure(f"peak memory, MB: {name}", after - before, "<=", 20, f"{after:.0f} MB in all")


def _refusal(request):
    with contextlib.suppress(MemoryError):
        request()
        raise AssertionError("the request was not refused")


def _interrupt_delay():
    code = """
        import signal
        from benchmarks.workloads import *
        signal.signal(signal.SIGINT, signal.default_int_handler)
        diffuse(interval(1000), 10**4)
        try:
            print(flush=True)
            diffuse(interval(1000), 10**9)
        except KeyboardInterrupt:
            print(flush=True)
    """
    with subprocess.Popen(workloads.python_command(code), stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        time.sleep(1)
        return seconds(lambda: (process.send_signal(signal.SIGINT), process.stdout.readline()))


def responsiveness():
    requests = (
        lambda: workloads.solve_riccati(10**10),
        lambda: diffuse(interval(10**6), 10**6, history="fft"),
        lambda: RULE.weights(10**12),
    )
    yield Figure(
        "slowest refusal of what cannot fit, s",
        max(best_times(*(functools.partial(_refusal, request) for request in requests), rounds=2)),
        "<=",
        1,
    )
    yield Figure("from Ctrl-C to KeyboardInterrupt, s", _interrupt_delay(), "<=", 1)
