"""A fractional leaky integrate-and-fire neuron, stepped from plain Python.

D^alpha v = (current - v) / tau, and v returns to 0 whenever it reaches 1. The memory holds the changes of v between
resets, and not the resets themselves, so the intervals between spikes lengthen.
"""

import matplotlib.pyplot as plt
import numpy as np

import fastscq as fs

CURRENT, TAU = 3.0, 10.0


def simulate(alpha, duration, h):
    # D^alpha is I^(1 - alpha) of the rate of change. No horizon is given, so the loop could run for ever.
    history = fs.History(fs.BDF(1).rule(1 - alpha))
    scale, v, trace, spikes = TAU / h**alpha, 0.0, [], []
    for n in range(1, round(duration / h) + 1):
        change = (CURRENT - v - scale * history.past()) / (scale * history.w0 + 1)
        history.push(change)
        v += change
        trace.append(v)
        if v >= 1:
            spikes.append(n * h)
            v = 0.0
    return np.array(trace), np.array(spikes)


def main(duration=100.0, h=0.002, output="neuron.png"):
    figure, axes = plt.subplots(2, sharex=True, figsize=(7, 3.6), layout="constrained")
    spike_times = {}
    for ax, alpha in zip(axes, (1.0, 0.7), strict=True):
        trace, spike_times[alpha] = simulate(alpha, duration, h)
        ax.plot(h * np.arange(1, len(trace) + 1), trace, linewidth=0.8)
        ax.set_ylabel(f"v, alpha = {alpha:g}")
    axes[-1].set_xlabel("t")
    figure.savefig(output)
    return spike_times


if __name__ == "__main__":
    main()
