"""Your own compiled time loop, with a History in place of its O(N^2) sum.

It solves D^alpha y = -y, y(0) = 1, for v = y - 1.
"""

import numba
import numpy as np
from scipy.special import erfcx

import fastscq as fs


@numba.njit
def relax(history, scale, steps):
    v = 0.0
    history.push(v)
    for n in range(1, steps + 1):
        forcing = -1.5 if n == 1 else -1.0  # the first-steps correction of a second-order rule
        v = (forcing - scale * history.past()) / (scale * history.w0 + 1)
        history.push(v)
    return 1 + v


def main(steps=10**6):
    history = fs.History(fs.BDF(2).rule(-0.5), steps=steps)
    error = np.abs(relax(history, steps**0.5, steps) - erfcx(1))
    print(f"{steps} steps, {history.nbytes} bytes of {history.method!r} history, error {error:.1e}")
    return error


if __name__ == "__main__":
    main()
