"""Coarsening in the time-fractional Allen-Cahn equation D^alpha u = epsilon^2 u_xx + u - u^3, over a long time."""

import matplotlib.pyplot as plt
import numpy as np

import fastscq as fs

EPSILON = 0.018


def initial(x):
    return 0.1 * np.cos(np.pi * np.outer(x, np.arange(1, 31))) @ np.random.default_rng(4).normal(size=30) / 5


def main(elements=100, end=1e4, output="allen-cahn.png"):
    space = fs.FEM1D(np.linspace(0, 1, elements + 1), 3, diffusivity=EPSILON**2, left=fs.Neumann(), right=fs.Neumann())
    times = np.geomspace(0.1, end, 300)
    solution = fs.solve_diffusion(space, 0.8, (0, end), initial, nonlinear=lambda u: u - u**3, t_eval=times, atol=1e-6)

    figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
    figure.colorbar(
        ax.pcolormesh(space.x, solution.t, solution.y, cmap="RdBu_r", vmin=-1, vmax=1, shading="gouraud"), label="u"
    )
    ax.set(xlabel="x", ylabel="t", yscale="log", title="Allen-Cahn, alpha = 0.8")
    figure.savefig(output, dpi=80)
    return solution


if __name__ == "__main__":
    main()
