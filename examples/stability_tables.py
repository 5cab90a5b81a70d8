"""The stability regions of the paper's Tables 1 to 4, and the blow-up of the central difference."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import fastscq as fs

ALPHA = 0.8
# For each table: (scheme, alpha) in the derivative form, then in the integral form.
TABLES = {
    "newton-gregory": (
        [(fs.NewtonGregory(2, shift), ALPHA) for shift in (0.25, 0.7, 0.9)],
        [(fs.NewtonGregory(2, shift), ALPHA) for shift in (0, 0.1, 0.3)],
    ),
    "wsgl": ([(fs.WSGL(p, -2), ALPHA) for p in (0, 1)], [(fs.WSGL(p, -2), ALPHA) for p in (0, -1)]),
    "shifted-bdf2": (
        [(fs.ShiftedBDF2(shift), ALPHA) for shift in (0, 0.3, 0.5)],
        [(fs.ShiftedBDF2(shift), ALPHA) for shift in (-0.4, 0.5, 0.7)],
    ),
    "central-difference": ([(fs.CentralDifference(), alpha) for alpha in (0.2, 0.8)],) * 2,
}


def draw_table(rows):
    figure, axes = plt.subplots(2, len(rows[0]), figsize=(3.3 * len(rows[0]), 6.6), layout="constrained")
    for row_axes, cases, form in zip(axes, rows, ("derivative", "integral"), strict=True):
        for ax, (scheme, alpha) in zip(row_axes, cases, strict=True):
            fs.stability_region(scheme, alpha, form).plot(ax)
    return figure


def central_difference(alpha):
    """D^alpha y = -15 y with h = 0.2, in the derivative form."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fs.StabilityWarning)  # which says just what the picture shows
        return fs.solve_fde(
            lambda t, y: -15 * y,
            alpha,
            (0, 10),
            1.0,
            steps=50,
            scheme=fs.CentralDifference(),
            form="derivative",
            correction=None,
        )


def main(folder="."):
    for name, rows in TABLES.items():
        draw_table(rows).savefig(Path(folder, f"regions-{name}.png"), dpi=80)
    solutions = {alpha: central_difference(alpha) for alpha in (0.2, 0.4, 0.6, 0.8)}
    figure, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
    for alpha, solution in solutions.items():
        ax.semilogy(solution.t, np.abs(solution.y), ".-", label=f"alpha = {alpha}")
    ax.set(xlabel="t", ylabel="|y|", title="CentralDifference, derivative form, rate -15, h = 0.2")
    ax.legend()
    figure.savefig(Path(folder, "central-difference-blow-up.png"))
    return solutions


if __name__ == "__main__":
    main()
