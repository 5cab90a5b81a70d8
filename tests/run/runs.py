"""One run of each solver, which other processes can repeat."""

import numpy as np

import fastscq as fs

SOLVERS = ["fde", "volterra", "diffusion"]


def oscillator(t, y, stiffness):
    return y[1], np.sin(t) - stiffness * y[0] ** 3


def run(solver, hook=lambda t: None, **changes):
    """`hook(t)` is called at least once a step."""

    def f(t, y, stiffness):
        hook(t)
        return oscillator(t, y, stiffness)

    def source(x, t):
        hook(t)
        return x * np.cos(t)

    shared = {"t_span": (0, 5), "steps": 1500, "scheme": fs.NewtonGregory(2, 0.1), "t_eval": np.linspace(0, 5, 38)}
    if solver == "fde":
        return fs.solve_fde(
            **shared
            | {"f": f, "alpha": [0.6, 1.3], "y0": [1, 0], "initial_derivatives": [[0, 1]], "args": (2.0,)}
            | changes
        )
    if solver == "volterra":
        return fs.solve_volterra(
            **shared | {"f": f, "g": lambda t: (np.cos(t), t), "alpha": 0.7, "args": (200.0,)} | changes
        )
    space = fs.FEM1D(np.linspace(0, 1, 9), 2, left=fs.Dirichlet(np.sin), right=fs.Robin(1, 1))
    own = {
        "space": space,
        "alpha": fs.MultiTerm([0.8, 0.3], [1, 1]),
        "u0": np.sin,
        "source": source,
        "nonlinear": lambda u: -(u**3),
        "correction": [0.8, 1],
    }
    return fs.solve_diffusion(**shared | own | changes)
