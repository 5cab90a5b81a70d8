"""A sweep over alpha on Dask. For several machines, give `Client` your scheduler's address instead."""

import numpy as np
from dask.distributed import Client, LocalCluster

import fastscq as fs


def solve(alpha, space, scheme, steps):
    # Dask already fills the cores, so each solve keeps to one thread.
    return fs.solve_diffusion(space, alpha, (0, 1), np.sin, steps=steps, scheme=scheme, t_eval=[1], workers=1)


def main(alphas=(0.2, 0.4, 0.5, 0.6, 0.8, 1.0), steps=10**5):
    space = fs.FEM1D(np.linspace(0, np.pi, 21), 4)
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, processes=True, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        solutions = client.gather(client.map(solve, alphas, space=space, scheme=fs.BDF(2), steps=steps))
    peaks = [space.evaluate(solution.y[-1], np.pi / 2) for solution in solutions]
    for alpha, peak in zip(alphas, peaks, strict=True):
        print(f"alpha = {alpha}: u(pi / 2, 1) = {peak:.10f}")
    return peaks


if __name__ == "__main__":
    main()
