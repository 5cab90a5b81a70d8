"""Subdiffusion in a cube, shared between MPI ranks, with PETSc's CG and GAMG: mpiexec -n 2 python petsc_cube.py"""

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator
from scipy.special import erfcx

import fastscq as fs


def laplacian(side):
    """Seven-point differences on side^3 inner points, and this rank's rows as a range."""
    rows = range(*PETSc.Vec().createMPI(side**3).getOwnershipRange())
    line = (side + 1) ** 2 * scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    own = scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line, "csr")[rows.start : rows.stop]
    return PETSc.Mat().createAIJ([(len(rows), side**3)] * 2, csr=(own.indptr, own.indices, own.data)), rows


def on_arrays(matrix, apply):
    """apply(x, y) on PETSc's vectors, as a function of this rank's array."""
    x, y = matrix.createVecs()

    def call(values):
        x.array[:] = values
        apply(x, y)
        return y.array.copy()

    return call


def multigrid(stiffness):
    def solver(a, b):
        matrix = b * stiffness
        matrix.shift(a)
        ksp = PETSc.KSP().create()
        ksp.setOperators(matrix)
        ksp.setType("cg")
        ksp.getPC().setType("gamg")
        ksp.setTolerances(rtol=1e-9)
        return on_arrays(matrix, ksp.solve)

    return solver


def cube(side, make_solver=multigrid):
    """The space, this rank's part of the slowest mode, and that mode's rate."""
    stiffness, rows = laplacian(side)
    products = LinearOperator((len(rows), len(rows)), on_arrays(stiffness, stiffness.mult), dtype=float)
    comm = PETSc.COMM_WORLD.tompi4py()
    space = fs.Matrices(scipy.sparse.eye_array(len(rows)), products, solver=make_solver(stiffness), comm=comm)
    places = np.array(np.unravel_index(np.arange(rows.start, rows.stop), (side,) * 3)) + 1
    return (
        space,
        np.sin(np.pi * places / (side + 1)).prod(axis=0),
        12 * ((side + 1) * np.sin(np.pi / 2 / (side + 1))) ** 2,
    )


def main(side=24, steps=200):
    space, mode, rate = cube(side)
    solution = fs.solve_diffusion(space, 0.5, (0, 1), mode, steps=steps, t_eval=[1])
    errors = PETSc.COMM_WORLD.tompi4py().allgather(np.abs(solution.y[0] - erfcx(rate) * mode).max())
    PETSc.Sys.Print(f"largest error {max(errors):.3e}")


if __name__ == "__main__":
    main()
