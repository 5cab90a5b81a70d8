"""A solver of your own on MPI ranks, each with one History for its unknowns: mpiexec -n 2 python mpi_history.py

D^0.5 u_i = mean(u) - 2 u_i. The history is local in space, so only the mean is communicated.
"""

import numpy as np
from mpi4py import MPI
from scipy.special import erfcx

import fastscq as fs


def main(unknowns=1001, steps=2000, comm=MPI.COMM_WORLD):
    u0 = np.array_split(np.linspace(0, 2, unknowns), comm.size)[comm.rank]
    # Name the method, since "auto" also looks at the width, which differs between ranks.
    history = fs.History(fs.BDF(1).rule(-0.5), shape=len(u0), steps=steps, method="soe")
    history.push(0 * u0)
    lead = history.w0 * steps**0.5
    for _ in range(steps):
        known = lead * u0 - steps**0.5 * history.past()
        mean = comm.allreduce(known.sum()) / unknowns / (lead + 1)
        u = (known + mean) / (lead + 2)
        history.push(u - u0)
    error = comm.allreduce(np.abs(u - erfcx(1) - (u0 - 1) * erfcx(2)).max(), MPI.MAX)
    if comm.rank == 0:
        print(f"largest error {error:.3e}")


if __name__ == "__main__":
    main()
