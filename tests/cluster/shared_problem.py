"""One diffusion problem on MPI ranks. As a script, it runs a function of this file and pickles each rank's outcome."""

import os
import pickle
import signal
import sys
import warnings

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import fastscq as fs

SIZE = 30
X = np.arange(1, SIZE + 1) / (SIZE + 1)
STIFFNESS = (SIZE + 1) ** 2 * scipy.sparse.diags_array(
    [-1.0, 2, -1], offsets=[-1, 0, 1], shape=(SIZE, SIZE), format="csc"
)
MASS = scipy.sparse.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=(SIZE, SIZE), format="csc")
RATE = (SIZE + 1) ** 2 * (2 - 2 * np.cos(np.pi * X[0])) / (2 / 3 + np.cos(np.pi * X[0]) / 3)  # of sin(pi x)
METHODS = {"equal": {"steps": 60}, "controlled": {"rtol": 1e-3}}
_EDGES = {1: [0, SIZE], 2: [0, 11, SIZE], 3: [0, 19, 19, SIZE]}  # of three ranks, one owns nothing


def space_on(comm, after_solve=lambda x: x):
    """The space, and this rank's rows. With no communicator, the plain serial one."""
    if comm is None:
        return fs.Matrices(MASS, STIFFNESS), slice(None)
    own = slice(*_EDGES[comm.size][comm.rank : comm.rank + 2])

    def shared(apply):
        return lambda x: apply(np.concatenate(comm.allgather(x)))[own]

    def solver(a, b):
        solve = shared(scipy.sparse.linalg.splu(a * MASS + b * STIFFNESS).solve)
        return lambda r: after_solve(solve(r))

    shape = (len(X[own]),) * 2
    operators = [
        scipy.sparse.linalg.LinearOperator(shape, shared(matrix.dot), dtype=float) for matrix in (MASS, STIFFNESS)
    ]
    return fs.Matrices(*operators, solver=solver, comm=comm), own


def solve(comm, method, hook=lambda t: None, after_solve=lambda x: x, **changes):
    space, own = space_on(comm, after_solve)

    def source(t):
        hook(t)
        return X[own] * np.cos(3 * t)

    call = {"alpha": 0.6, "t_span": (0, 1), "u0": 1.0 * (X[own] < 0.4), "source": source, "t_eval": [0.01, 0.3, 1]}
    return fs.solve_diffusion(space, **call | METHODS[method] | changes)


def variants(comm, method):
    own = space_on(comm)[1]

    def half_is_left(t, u):
        return (u.sum() if comm is None else comm.allreduce(u.sum())) - 6

    extra = {"correction": [0.6, 1.2], "scheme": fs.BDF(3), "history": "soe"}
    changes = {
        "eigenfunction": {"alpha": 0.5, "u0": np.sin(np.pi * X[own]), "source": None, "t_eval": [1]},
        "forced": {},
        "nonlinear": {"nonlinear": lambda u: u * (1 - u) / 10},
        "complex on one rank": {"u0": np.where(X[own] > 0.9, 1j, 1) if X[own].max(initial=0) > 0.9 else 1.0},
        "own": extra if method == "equal" else {"events": half_is_left, "dense_output": True},
    }
    return {name: solve(comm, method, **change) for name, change in changes.items()}


def _outcome(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = work()
        except (Exception, KeyboardInterrupt) as error:
            result = error
    return result, [warning.category for warning in caught]


def troubles(comm, method):
    """Each arises on the last rank alone."""
    is_last, solves = comm.rank == comm.size - 1, []

    def late(action):
        return lambda t: action() if is_last and 0.5 < t < 0.6 else None

    def spoiled(change):
        return lambda x: solves.append(None) or (change(x) if is_last and len(solves) % 20 == 0 else x)

    def interrupt_once(sent=[]):  # noqa: B006
        if not sent:
            sent.append(signal.raise_signal(signal.SIGINT))

    signal.signal(signal.SIGINT, signal.default_int_handler)
    changes = {
        "source raises": {"hook": late(lambda: 1 / 0)},
        "solver raises": {"after_solve": spoiled(lambda x: {}["lost"])},
        "solver's shape": {"after_solve": spoiled(lambda x: x[1:])},
        "solver's NaN": {"after_solve": lambda x: x * np.nan if is_last else x},
        "bad argument": {"u0": np.nan if is_last else 1.0},
        "other arguments": {"t_span": (0, 2 if is_last else 1)},
        "ctrl-c": {"hook": late(interrupt_once)},
        "nonlinear's NaN": {"nonlinear": lambda u: np.where(is_last & (u > 0.02), np.nan, 0), "u0": 0.0},
        "nothing": {},
    }
    return {name: _outcome(lambda change=change: solve(comm, method, **change)) for name, change in changes.items()}


def watched(comm, method):
    return solve(comm, method, progress=True)


def killed(comm, method, folder, victim, moment, writes):
    """One rank dies at this moment of the run's so-manieth checkpoint."""
    savez, replace, count = np.savez, os.replace, [0]

    def die_at(name):
        if (name, count[0], comm.rank) == (moment, int(writes), int(victim)):
            os.kill(os.getpid(), signal.SIGKILL)

    def dying_savez(stream, **members):
        count[0] += 1
        die_at("before")
        savez(stream, **members)
        die_at("writing")

    def dying_replace(source, target):
        is_last = str(source).endswith(".next")
        die_at("publishing" if is_last else "")
        replace(source, target)
        die_at("after" if is_last else "")

    np.savez, os.replace = dying_savez, dying_replace
    fs._run.run._LONGEST_CHUNK = 2
    fs._equal.integrator._FIRST_CHUNK_VALUES = fs._adaptive.integrator._FIRST_CHUNK_VALUES = 0
    return resumed(comm, method, folder, checkpoint_seconds=0)


def resumed(comm, method, folder, **options):
    return _outcome(lambda: solve(comm, method, checkpoint=f"{folder}/run", **options))[0]


if __name__ == "__main__":
    from mpi4py import MPI

    output, name, *arguments = sys.argv[1:]
    with open(f"{output}/{MPI.COMM_WORLD.rank}.pickle", "wb") as stream:
        pickle.dump(globals()[name](MPI.COMM_WORLD, *arguments), stream)
