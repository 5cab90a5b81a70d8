"""Subdiffusion in a cube on one core, with algebraic multigrid from PyAMG in place of a factorisation."""

import numpy as np
import pyamg
import scipy.sparse
from scipy.special import erfcx

import fastscq as fs


def main(side=30, **method):
    """Returns the largest error, and how often multigrid was set up. `method` may be steps=..., or a tolerance."""
    stiffness = (side + 1) ** 2 * pyamg.gallery.poisson((side,) * 3, format="csr")
    mass = scipy.sparse.identity(side**3, format="csr")
    set_ups = []

    def solver(a, b):
        set_ups.append(a)
        # Under error control a is complex, and the matrix symmetric but not Hermitian.
        levels = pyamg.smoothed_aggregation_solver(a * mass + b * stiffness, symmetry="symmetric")
        return lambda r: levels.solve(r, tol=1e-9, accel="gmres" if np.iscomplexobj(r) else "cg")

    wave = np.sin(np.pi * np.arange(1, side + 1) / (side + 1))
    mode, rate = np.kron(np.kron(wave, wave), wave), 12 * ((side + 1) * np.sin(np.pi / 2 / (side + 1))) ** 2
    solution = fs.solve_diffusion(fs.Matrices(mass, stiffness, solver=solver), 0.5, (0, 1), mode, t_eval=[1], **method)
    return np.abs(solution.y[0] - erfcx(rate) * mode).max(), len(set_ups)


if __name__ == "__main__":
    print("largest error {:.1e}, with {} set-ups".format(*main()))
