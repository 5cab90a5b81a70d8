"""A network's gradient, forward and backward, against FDEint: `make compare-torch`.

asv imports this module too, in an environment without PyTorch, so each function imports what it needs of that.
"""

import functools
import itertools
import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from .measure import Figure, best_times, count_misses

ORDER, END = 0.8, 5.0
SMALL, LARGE = (2, 64, 64), (128, 128, 32)  # units of the state, hidden units and rows
RTOLS = [10 ** (-k / 2) for k in range(2, 20)]
_FEW_STEPS = 100


def _by_fastscq(network, y0, rtol):
    from fastscq.torch import fdeint

    return fdeint(
        lambda t, y: network(y), y0, [0, END], ORDER, params=network.parameters(), rtol=rtol, atol=rtol / 1e3
    )[-1]


def _by_fdeint(network, y0, steps):
    import torch
    from FDEint import FDEint

    times, order = torch.linspace(0, END, steps + 1, dtype=y0.dtype), torch.tensor(ORDER, dtype=y0.dtype)
    return FDEint(lambda t, y: network(y), times, y0, order, dtype=y0.dtype)[:, -1]


@functools.cache
def _problem(width, hidden, rows):
    import torch

    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(width, hidden), torch.nn.Tanh(), torch.nn.Linear(hidden, width))
    return network.double(), torch.randn(rows, width).double()


def _gradient(solve, sizes, setting):
    import torch

    network, y0 = _problem(*sizes)
    parts = torch.autograd.grad(solve(network, y0, setting).square().mean(), list(network.parameters()))
    return torch.cat([part.ravel() for part in parts])


def _megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


def _measure_memory(solve, sizes, setting, warm_up):
    _gradient(solve, (2, 2, 2), warm_up)
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before = _megabytes("VmRSS")
    _gradient(solve, sizes, setting)
    return _megabytes("VmHWM") - before


def _added_memory(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure_memory, *arguments).result()


def _compared(sizes, allowed):
    """The ratios of time and added memory at the cheapest settings that reach this error, and a line about them."""
    exact = _gradient(_by_fastscq, sizes, 1e-12)

    def error(solve, setting):
        return float((_gradient(solve, sizes, setting) - exact).norm() / exact.norm())

    rtol = next(rtol for rtol in RTOLS if error(_by_fastscq, rtol) <= allowed)
    fewest = _FEW_STEPS * (error(_by_fdeint, _FEW_STEPS) / allowed) ** (1 / (1 + ORDER))  # by its order
    steps = next(count for k in itertools.count() if error(_by_fdeint, count := round(fewest * 1.05**k)) <= allowed)
    (theirs,) = best_times(lambda: _gradient(_by_fdeint, sizes, steps), rounds=1 + 1000 // steps)
    (ours,) = best_times(lambda: _gradient(_by_fastscq, sizes, rtol), rounds=9)
    memories = _added_memory(_by_fdeint, sizes, steps, 5), _added_memory(_by_fastscq, sizes, rtol, rtol)
    detail = f"{theirs:.2f} s in {steps} steps / {ours:.3f} s at rtol={rtol:.0e}"
    return theirs / ours, detail, memories[0] / memories[1], "{:.0f} MB / {:.1f} MB".format(*memories)


def networks():
    for sizes, allowed, speed, memory in ((SMALL, 1e-6, 30, 10), (SMALL, 1e-4, 1, 0), (LARGE, 1e-4, 0, 0)):
        faster, times, smaller, memories = _compared(sizes, allowed)
        name = f"{sizes[0]} units by {sizes[2]} rows, to {allowed:.0e}: FDEint / fastscq"
        yield Figure(name, faster, ">=" if speed else "", speed, times)
        yield Figure("  in added memory", smaller, ">=" if memory else "", memory, memories)


if __name__ == "__main__":
    print(f"targets missed: {count_misses(networks)}")
