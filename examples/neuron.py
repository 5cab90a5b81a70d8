"""A fractional leaky integrate-and-fire neuron.

D^alpha v = (current - v) / tau, and v returns to 0 whenever it reaches 1. The memory goes on through each reset, so the
intervals between spikes lengthen.
"""

import matplotlib.pyplot as plt

import fastscq as fs

CURRENT, TAU = 3.0, 10.0


def simulate(alpha, duration):
    spike = fs.Event(lambda t, v: v - 1, direction=1, reset=lambda t, v: 0.0)
    return fs.solve_fde(lambda t, v: (CURRENT - v) / TAU, alpha, (0, duration), 0.0, events=spike, max_step=0.2)


def main(duration=100.0, output="neuron.png"):
    solutions = {alpha: simulate(alpha, duration) for alpha in (1.0, 0.7)}
    figure, axes = plt.subplots(2, sharex=True, figsize=(7, 3.6), layout="constrained")
    for ax, (alpha, solution) in zip(axes, solutions.items(), strict=True):
        ax.plot(solution.t, solution.y, linewidth=0.8)
        ax.set_ylabel(f"v, alpha = {alpha:g}")
    axes[-1].set_xlabel("t")
    figure.savefig(output)
    return {alpha: solution.t_events[0] for alpha, solution in solutions.items()}


if __name__ == "__main__":
    main()
