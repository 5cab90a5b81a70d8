"""A cube of 1e6 unknowns in equal steps on PETSc, on one rank and on two. Run it by `make compare-petsc`."""

import argparse
import json
import subprocess
import sys
import time

from .measure import Figure

_SIDE = 100


def _timed_run(steps):
    """On each rank. All the time outside the user's solver counts as fastscq's, its products with the matrix too."""
    import fastscq as fs
    from examples import petsc_cube

    inside = [0.0]

    def timed(function):
        def call(*arguments):
            began = time.perf_counter()
            result = function(*arguments)
            inside[0] += time.perf_counter() - began
            return timed(result) if callable(result) else result

        return call

    for side, count in ((12, 50), (_SIDE, steps)):  # the first loads the kernels
        space, mode, _ = petsc_cube.cube(side, lambda stiffness: timed(petsc_cube.multigrid(stiffness)))
        inside[0], began = 0.0, time.perf_counter()
        solution = fs.solve_diffusion(space, 0.5, (0, 1), 1.0 * (mode > 0.1), steps=count, t_eval=[1], workers=1)
        total = time.perf_counter() - began
    petsc_cube.PETSc.Sys.Print(json.dumps([total, inside[0], solution.stats.history_bytes]))


def _on_ranks(ranks, steps):
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", __spec__.name, "--rank", "--steps", str(steps)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--rank", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.rank:
        _timed_run(options.steps)
        return
    (one, solves_one, bytes_one), (two, solves_two, bytes_two) = (_on_ranks(ranks, options.steps) for ranks in (1, 2))
    gain, solver_gain = one / two, solves_one / solves_two
    for figure in (
        Figure("fastscq's share of the time, one rank", 1 - solves_one / one, "<=", 0.1, f"{one:.0f} s in all"),
        Figure("  two ranks", 1 - solves_two / two, "<=", 0.1, f"{two:.0f} s in all"),
        Figure(
            "the gain from two ranks / PETSc's own", gain / solver_gain, ">=", 0.9, f"{gain:.2f} / {solver_gain:.2f}"
        ),
        Figure("a rank's history, of two / of one", bytes_two / bytes_one, "<=", 0.501, f"{bytes_one / 1e6:.0f} MB"),
    ):
        print(figure)


if __name__ == "__main__":
    main()
