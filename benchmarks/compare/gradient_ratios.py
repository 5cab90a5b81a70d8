"""A gradient against its solve."""

from ..gradients import SOLVES, gradient
from .measure import Figure, best_times


def gradients():
    for name, problem, target in (("a scalar plain f", "scalar", 5), ("2000 sparse unknowns", "sparse", 3)):
        solve = SOLVES[problem]
        plain, recorded, both = best_times(
            solve,
            lambda solve=solve: solve(adjoint=True),
            lambda solve=solve: gradient(solve(adjoint=True)),
            rounds=25,
        )
        detail = f"{1e3 * (both - recorded):.1f} ms / {1e3 * plain:.1f} ms"
        yield Figure(f"a first gradient / its solve, {name}", (both - recorded) / plain, "<=", target, detail)
        yield Figure("  the solve with its record / without", recorded / plain)
