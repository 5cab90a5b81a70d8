"""Meshes, and the direct O(N^2) formula for the piecewise-linear function through samples."""

import mpmath
import numpy as np

_RANDOM = np.random.default_rng(0)
MESHES = {
    "graded": np.r_[0, np.geomspace(1e-30, 1, 70)],
    "graded towards the end": -np.r_[np.geomspace(1, 1e-30, 70), 0],
    "jittered": 5 + np.cumsum(_RANDOM.uniform(0.01, 1, 70)),
    "rate changes": np.cumsum(np.repeat([1.0, 1e-6, 1.0, 1e-6, 1e-3], 14)),
    "wild": np.cumsum(10 ** _RANDOM.uniform(-11, 0, 70)) * 1e-9,
}


def direct(values, times, alpha, entries=None):
    """I^alpha at the times, which for alpha < 0 is Caputo's derivative; and the sum of its terms' sizes."""
    results = []
    with mpmath.workdps(120):
        a, t, u = mpmath.mpf(alpha), [mpmath.mpf(x) for x in times], [mpmath.mpf(x) for x in values]
        for n in range(len(t)) if entries is None else entries:
            once = [(t[n] - s) ** (a + 1) * mpmath.rgamma(a + 2) for s in t[:n]] + [0]
            means = [(once[k] - once[k + 1]) / (t[k + 1] - t[k]) for k in range(n)]
            if alpha < 0:
                terms = [mean * (u[k + 1] - u[k]) for k, mean in enumerate(means)]
            else:
                ends = [(t[n] - t[0]) ** a * mpmath.rgamma(a + 1), *means, 0]
                terms = [(ends[k] - ends[k + 1]) * u[k] for k in range(n + 1)]
            results.append((float(mpmath.fsum(terms)), float(mpmath.fsum(terms, absolute=True))))
    return np.transpose(results)
