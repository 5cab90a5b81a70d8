"""Subdiffusion on an L-shaped domain, with matrices from scikit-fem."""

import matplotlib.pyplot as plt
import numpy as np
import skfem
from skfem.models import laplace, mass

import fastscq as fs

TIMES = [1e-4, 1e-2, 1]


def main(refinements=6, steps=2000, output="l-shape.png"):
    mesh = skfem.MeshTri.init_lshaped().refined(refinements)
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    inner = basis.complement_dofs(basis.get_dofs())  # u = 0 on the boundary
    space = fs.Matrices(mass.assemble(basis)[inner][:, inner], laplace.assemble(basis)[inner][:, inner])
    solution = fs.solve_diffusion(space, 0.6, (0, 1), 1.0, steps=steps, t_eval=TIMES)

    figure, axes = plt.subplots(1, len(TIMES), figsize=(10, 2.9), layout="constrained")
    for ax, t, state in zip(axes, solution.t, solution.y, strict=True):
        values = np.zeros(basis.N)
        values[inner] = state
        figure.colorbar(ax.tripcolor(*mesh.p, mesh.t.T, values, shading="gouraud"), ax=ax)
        ax.set(title=f"t = {t:g}", aspect="equal")
    figure.savefig(output, dpi=80)
    return space, solution


if __name__ == "__main__":
    main()
