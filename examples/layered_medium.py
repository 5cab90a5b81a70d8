"""A constant flux enters three layers, and leaves through the far end. The profile creeps towards a broken line."""

import matplotlib.pyplot as plt
import numpy as np

import fastscq as fs

EDGES, DIFFUSIVITIES, FLUX = np.array([0, 0.4, 0.6, 1]), np.array([1.0, 0.1, 2.0]), 1.0


def diffusivity(x):
    return DIFFUSIVITIES[np.searchsorted(EDGES, x) - 1]


def steady_state():
    """At EDGES."""
    return FLUX * np.r_[np.cumsum((np.diff(EDGES) / DIFFUSIVITIES)[::-1])[::-1], 0]


def main(steps=10**5, output="layered-medium.png"):
    # Every edge between layers is a node.
    space = fs.FEM1D(np.linspace(0, 1, 21), 3, diffusivity=diffusivity, left=fs.Neumann(FLUX), right=fs.Dirichlet(0.0))
    solution = fs.solve_diffusion(space, 0.5, (0, 1e4), 0.0, steps=steps, t_eval=10.0 ** np.arange(-2, 5))

    figure, ax = plt.subplots(figsize=(7, 3.8), layout="constrained")
    ax.axvspan(*EDGES[1:3], color="0.92")
    ax.plot(EDGES, steady_state(), "k:", label="steady state")
    solution.plot(ax)
    figure.savefig(output)
    return space.evaluate(solution.y, EDGES)


if __name__ == "__main__":
    main()
