"""Calls in the rough Heston model, priced by simulated paths and by a batch of Riccati equations.

    dS = S sqrt(V) dB,    V = V0 + integral of (t - s)^(a - 1) / Gamma(a) (RATE (V0 - V) ds + NOISE sqrt(V) dW)

S starts at 1, there is no interest, and the calls expire at t = 1. The paths follow the hybrid scheme of the manual.
"""

import matplotlib.pyplot as plt
import numba
import numpy as np
import scipy.sparse
from scipy.optimize import brentq
from scipy.special import gamma, ndtr

import fastscq as fs

ORDER, V0, RATE, NOISE, CORRELATION = 0.6, 0.09, 0.3, 0.3, -0.7
STRIKES = np.linspace(0.7, 1.3, 7)
BATCH = 1000  # paths at a time, which keeps their memory in the processor's cache


def mean_rule(exact=16):
    means = np.diff(np.arange(exact + 1) ** ORDER) / gamma(1 + ORDER)
    factor = np.convolve(means, fs.Grunwald().rule(-ORDER).weights(exact))[:exact]
    factor[-1] += 1 - factor.sum()
    return fs.Rational([1], [1, -1], factor).rule(ORDER)


@numba.njit
def march(history, shown, missed, random):
    """Returns S at the end. Each row of `shown` gets the first few paths' V."""
    h, newest = 1 / len(shown), history.w0
    scale, apart = h ** (ORDER - 1), np.sqrt(1 - CORRELATION**2)
    variances, logarithms, past, increments = np.full(BATCH, V0), np.zeros(BATCH), np.empty(BATCH), np.empty(BATCH)
    for n in range(len(shown)):
        history.past(past)
        for i in range(BATCH):
            root, shared = np.sqrt(variances[i]), np.sqrt(h) * random.standard_normal()
            own = np.sqrt(h) * random.standard_normal()
            logarithms[i] += root * (CORRELATION * shared + apart * own) - h * variances[i] / 2
            increments[i] = h * RATE * (V0 - variances[i]) + NOISE * root * shared
            rough = NOISE * root * missed * random.standard_normal()
            variances[i] = max(V0 + scale * (newest * increments[i] + past[i]) + rough, 0.0)
        history.push(increments)
        for i in range(shown.shape[1]):
            shown[n, i] = variances[i]
    return np.exp(logarithms)


def by_paths(steps, batches):
    """The prices, their standard errors, and two paths of V."""
    missed = steps ** (0.5 - ORDER) * np.sqrt(1 / ((2 * ORDER - 1) * gamma(ORDER) ** 2) - 1 / gamma(ORDER + 1) ** 2)
    rule, shown, random = mean_rule(), np.empty((steps, 2)), np.random.default_rng(0)
    histories = (fs.History(rule, BATCH, steps=steps, method="soe", tol=1e-4) for _ in range(batches))
    ends = np.concatenate([march(history, shown, missed, random) for history in histories])
    # A put has far less variance, and the mean of S is 1.
    payoffs = np.maximum(STRIKES - ends[:, None], 0) + 1 - STRIKES
    return payoffs.mean(axis=0), payoffs.std(axis=0) / np.sqrt(len(ends)), shown


def by_riccati():
    """Lewis's integral of the characteristic function. Each pair is h, and that function's logarithm."""
    nodes, spacing = np.linspace(0, 100, 1001, retstep=True)
    u = nodes - 0.5j

    def riccati(t, pairs):
        h = pairs[:, 0]
        slope = -(u * u + 1j * u) / 2 + (1j * u * CORRELATION * NOISE - RATE) * h + (NOISE * h) ** 2 / 2
        return np.c_[slope, V0 * (RATE * h + slope)]

    pattern = scipy.sparse.kron(scipy.sparse.eye_array(len(u)), np.ones((2, 2)))
    start = np.zeros((len(u), 2), complex)
    logarithms = fs.solve_fde(riccati, [ORDER, 1], (0, 1), start, jac_sparsity=pattern, t_eval=[1]).y[0, :, 1]
    integrand = np.exp(logarithms - 1j * np.outer(np.log(STRIKES), nodes)).real / (nodes**2 + 0.25)
    return 1 - np.sqrt(STRIKES) / np.pi * np.trapezoid(integrand, dx=spacing)


def implied(prices):
    """The volatilities at which Black and Scholes's formula gives these prices."""

    def excess(volatility, strike, price):
        upper = volatility / 2 - np.log(strike) / volatility
        return ndtr(upper) - strike * ndtr(upper - volatility) - price

    return np.array([brentq(excess, 0.01, 2, pair) for pair in zip(STRIKES, prices, strict=True)])


def main(steps=1000, batches=200, output="rough-heston.png"):
    """Returns the prices by paths, their standard errors, and the prices by Riccati's equations."""
    (sampled, errors, shown), exact = by_paths(steps, batches), by_riccati()
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), width_ratios=[3, 2], layout="constrained")
    left.plot(np.arange(1, steps + 1) / steps, np.sqrt(shown), linewidth=0.6)
    left.set(xlabel="t", ylabel="volatility")
    right.plot(STRIKES, implied(exact), label="Riccati")
    bars = implied(sampled + 2 * errors) - implied(sampled)
    right.errorbar(STRIKES, implied(sampled), bars, fmt=".", label="paths")
    right.set(xlabel="strike", ylabel="implied volatility")
    right.legend()
    figure.savefig(output)
    return sampled, errors, exact


if __name__ == "__main__":
    print("strike, price by paths, its standard error, price by Riccati")
    print(np.column_stack([STRIKES, *main()]).round(5))
