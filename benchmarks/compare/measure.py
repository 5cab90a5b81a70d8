"""Timing, and the line that sets a figure beside its target."""

import time
from typing import NamedTuple

from scipy.integrate import solve_ivp


class Figure(NamedTuple):
    name: str
    value: float
    relation: str = ""  # with none, there is no target
    target: float = 0.0
    detail: str = ""

    @property
    def met(self):
        if not self.relation:
            return True
        return self.value <= self.target if self.relation == "<=" else self.value >= self.target

    def __str__(self):
        verdict = "ok  " if self.met else "MISS"
        target = f"{self.relation} {self.target:g}" if self.relation else ""
        return f"{verdict} {self.name:<64} {self.value:>8.3g} {target:<8} {self.detail}"


def count_misses(group):
    """Print a group's figures as they come."""
    misses = 0
    for figure in group():
        print(figure, flush=True)
        misses += not figure.met
    return misses


def yardstick():
    """SciPy's fastest classical solve, the unit for short ones."""
    solve_ivp(lambda t, y: 1 - y * y, (0, 10), [0.0], method="LSODA", rtol=1e-10, atol=1e-13)


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def best_times(*works, rounds=5):
    """The least time of each, taken in turns so that a slow spell of the machine falls on all alike."""
    times = [[seconds(work) for work in works] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def repeated(work, count):
    def repeat():
        for _ in range(count):
            work()

    return repeat
