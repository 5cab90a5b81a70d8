"""Kernels with known answers. Those of `RELAXED` and `RESOLVED` are from Laplace inversion in 40 digits."""

import numpy as np

import fastscq as fs


def tempered(s):
    return (s + 2) ** -0.4


def caputo_fabrizio(s):
    return 1 / (0.3 * s + 0.7)


def havriliak_negami(s):
    return 50 / (1 + s**0.9) ** 0.8


def warburg(s):
    return np.tanh(np.sqrt(s)) / np.sqrt(s)


def power(alpha):
    """Of Caputo's derivative."""
    return fs.Kernel(lambda s: s ** (alpha - 1))


# k * y' = -y from y = 1, at t = 0.001, 1.5 and 10.
RELAXED = {
    "tempered": (fs.Kernel(tempered), [0.98247919539199, 0.16051689145124, 3.2428526519328e-5]),
    "Caputo-Fabrizio": (fs.Kernel(caputo_fabrizio), [0.76881667954303, 0.34298911323492, 0.0035281569704026]),
    "Atangana-Baleanu": (
        fs.Kernel(lambda s: s**-0.25 / (0.25 * s**0.75 + 0.75)),
        [0.79706989153217, 0.36607980101668, 0.087345293538614],
    ),
    "Scarpi": (
        fs.Kernel(lambda s: s ** ((1.6 + 0.6 * s) / (2 + s) - 1)),
        [0.98252116532761, 0.32060484871678, 0.040637476294821],
    ),
    "Basset": (fs.Kernel(lambda s: 1 + 2 / np.sqrt(s)), [0.9990461138871, 0.63564524932931, 0.32727158411206]),
    "all orders": (
        fs.Kernel(lambda s: (s - 1) / (s * np.log(s))),
        [0.99269593771122, 0.36393144062154, 0.22866178042571],
    ),
}
# y = 1 - k * y, at the last of t = 0.001, 1 and 10.
RESOLVED = {
    "tempered": (fs.Kernel(lambda s: (s + 1) ** -0.5), [0.96530562470542, 0.52839506186513, 0.50000031516297]),
    "Havriliak-Negami": (fs.Kernel(havriliak_negami), [0.69969696439689, 0.02185403088007, 0.019816934009113]),
    "Warburg": (fs.Kernel(warburg), [0.96529422000406, 0.50533430692056, 0.5]),
    "Prony": (
        fs.Kernel(lambda s: 1 / (s + 0.001) + 5 / (s + 0.7) + 2000 / (s + 400)),
        [0.24109261732104, 0.08205923262894, 0.033060758684153],
    ),
    "stretched": (fs.Kernel.from_time(lambda t: np.exp(-np.sqrt(t))), [0.6123144475386, 0.3563845707035]),
    "Omori": (fs.Kernel.from_time(lambda t: (1 + t) ** -1.5), [0.5895618827334, 0.4046011428447]),
}
