"""The exact solution in time of a mesh's own equations, from its eigenvectors."""

import numpy as np
import scipy.linalg
from pymittagleffler import mittag_leffler


def decays(alpha, rates, times):
    """E_alpha(-rate t^alpha), with a row for each time."""
    arguments = -np.outer(np.maximum(times, 0) ** alpha, rates)
    values = mittag_leffler(np.append(arguments, 0.0), alpha, 1.0)  # one value alone may come back as a number
    return values[:-1].real.reshape(arguments.shape)


class Modes:
    """Of the unknowns `free`, with all others held."""

    def __init__(self, space, free):
        self.free, self.mass, self.stiffness = free, space.mass.toarray(), space.stiffness.toarray()
        self.rates, self.shapes = scipy.linalg.eigh(self.stiffness[free, free], self.mass[free, free])

    def relaxed(self, alpha, u0, times):
        amplitudes = self.shapes.T @ self.mass[self.free, self.free] @ u0[self.free]
        return decays(alpha, self.rates, times) * amplitudes @ self.shapes.T

    def after_load(self, alpha, load, times):
        """From rest, for a load that is switched on at t = 0."""
        return (1 - decays(alpha, self.rates, times)) * (load[self.free] @ self.shapes / self.rates) @ self.shapes.T

    def after_value(self, alpha, unknown, times):
        """From rest, for a prescribed value that jumps to 1 at t = 0."""
        jump = decays(alpha, self.rates, times) * (self.mass[self.free, unknown] @ self.shapes) @ self.shapes.T
        return self.after_load(alpha, -self.stiffness[:, unknown], times) - (times > 0)[:, None] * jump
