"""Time, memory and error of every library against the number of steps, as a table and a picture."""

import functools
import tracemalloc

import numpy as np

from .measure import best_times
from .peers import INTEGRALS, SOLVERS

_PROBLEMS = {"$D^{0.5} y = -y$, error at $t = 1$": SOLVERS, "$I^{0.5} t^3$, largest error": INTEGRALS}
_TABLE_STEPS = 2**12


def _measure(solve, steps):
    """(steps, seconds, peak bytes, error)."""
    solve(steps)
    tracemalloc.start()
    error = solve(steps)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return steps, *best_times(functools.partial(solve, steps), rounds=2), peak, error


def draw(path):
    from matplotlib.figure import Figure  # asv imports this module too, in an environment without Matplotlib

    figure = Figure((13.5, 7), dpi=90, layout="constrained")
    for row, (title, libraries) in zip(figure.subplots(2, 3), _PROBLEMS.items(), strict=True):
        print(f"\n{title.replace('$', '')}; at {_TABLE_STEPS} steps, and at each library's largest run")
        for name, (solve, highest) in libraries.items():
            rows = np.array([_measure(solve, 2**power) for power in range(6, highest + 1, 2)])
            shown = (rows[rows[:, 0] == _TABLE_STEPS][0], rows[-1])
            print(
                f"  {name:<29}"
                + "  |".join(
                    f"{n:>8.0f} steps {1e3 * s:>8.1f} ms {peak / 1e6:>7.2f} MB  error {error:.1e}"
                    for n, s, peak, error in shown
                ),
                flush=True,
            )
            for ax, (x, y) in zip(row, ((0, 1), (0, 2), (1, 3)), strict=True):
                ax.loglog(rows[:, x], rows[:, y], ".-", label=name)
        for ax, labels in zip(
            row, (("N", "seconds"), ("N", "peak bytes allocated"), ("seconds", "error")), strict=True
        ):
            ax.set(xlabel=labels[0], ylabel=labels[1])
            ax.grid(alpha=0.3)
        row[1].set_title(title)
        row[2].legend(fontsize="small", loc="upper left", bbox_to_anchor=(1.02, 1))
    figure.savefig(path)
    print(f"\ndifferintP's GL is a circular convolution, so late samples spoil the values near t = 0.\nwrote {path}")
