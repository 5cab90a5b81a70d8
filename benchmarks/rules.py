"""asv: weights and fits. Every `setup` runs the work once, which keeps compilation out of the timings."""

import mpmath
import numpy as np

import fastscq as fs

from .workloads import TOL, forget_fits

SCHEMES = {
    "BDF2": fs.BDF(2),
    "BDF6": fs.BDF(6),
    "Trapezoidal": fs.Trapezoidal(),
    "NewtonGregory": fs.NewtonGregory(2, 0.2),
}


class Weights:
    params = (list(SCHEMES),)
    param_names = ("scheme",)

    def setup(self, scheme):
        self.rule = SCHEMES[scheme].rule(0.5)
        self.rule.starting_weights([0.5, 1], 10**4)

    def time_weights(self, scheme):
        self.rule.weights(10**6)

    def time_starting_weights(self, scheme):
        self.rule.starting_weights([0.5, 1], 10**6)


class Fits:
    params = (list(SCHEMES), [10**6, 10**9])
    param_names = ("scheme", "steps")

    def setup(self, scheme, steps):
        self.rule = SCHEMES[scheme].rule(0.5)
        self.fit = self.rule.exponentials(steps, TOL)

    def time_fit(self, scheme, steps):
        forget_fits()
        self.rule.exponentials(steps, TOL)

    def track_exponentials(self, scheme, steps):
        return len(self.fit)

    def track_error(self, scheme, steps):
        n = np.arange(self.fit.start, 10**5)
        return float(np.abs(self.fit(n) / self.rule.weights(10**5)[n] - 1).max())

    track_exponentials.unit, track_error.unit = "terms", "relative error"


def track_weight_error():
    n = 10**7
    return abs(
        fs.BDF(1).rule(0.3).weights(n + 1)[n] / float(mpmath.rf(n + 1, mpmath.mpf(0.3) - 1) / mpmath.gamma(0.3)) - 1
    )


track_weight_error.unit = "relative error"
