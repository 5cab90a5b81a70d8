"""An electrode's impedance, fitted to its voltage under pulses of current.

A resistance is in series with charge transfer across a constant-phase element, and with diffusion into a particle.
The impedance is the transform of a kernel, so the voltage is that kernel's integral of the current.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import least_squares

import fastscq as fs

STEP = 0.1  # seconds
TIMES = STEP * np.arange(3001)
CURRENT = 2.0 * (np.abs(TIMES - 40) < 30) - 1.0 * (np.abs(TIMES - 180) < 20)  # amperes
# Ohms, ohms, seconds, an order, ohms and seconds.
TRUE = {"series": 0.02, "transfer": 0.03, "charging": 1.5, "order": 0.8, "diffusion": 0.05, "crossing": 120.0}


def impedance(s, series, transfer, charging, order, diffusion, crossing):
    root = np.sqrt(crossing * s)
    return series + transfer / (1 + (charging * s) ** order) + diffusion * np.tanh(root) / root


def voltage(parameters):
    return fs.integral(CURRENT, fs.Kernel(lambda s: impedance(s, *parameters)), STEP)


def main(noise=5e-4, output="battery-electrode.png"):
    """Returns the fitted parameters. The measurements are simulated, with this noise in volts."""
    measured = voltage(list(TRUE.values())) + np.random.default_rng(0).normal(0, noise, len(TIMES))
    guess, highest = [0.01, 0.01, 5, 0.6, 0.02, 50], [1, 1, 100, 1, 1, 1e4]
    fit = least_squares(lambda p: voltage(p) - measured, guess, bounds=(1e-4, highest), x_scale=guess, diff_step=1e-5)

    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), width_ratios=[3, 2], layout="constrained")
    left.plot(TIMES, 1e3 * measured, ".", color="0.7", markersize=3, label="measured")
    left.plot(TIMES, 1e3 * voltage(guess), ":", label="first guess")
    left.plot(TIMES, 1e3 * voltage(fit.x), linewidth=1, label="fit")
    left.set(xlabel="t (s)", ylabel="voltage (mV)")
    left.legend()
    s = 1j * np.geomspace(1e-4, 1e3, 200)
    for parameters, style, label in (
        (TRUE.values(), {"color": "0.7", "lw": 4}, "true"),
        (fit.x, {"color": "C1"}, "fit"),
    ):
        milliohms = 1e3 * impedance(s, *parameters)
        right.plot(milliohms.real, -milliohms.imag, label=label, **style)
    right.set(xlabel="Re Z (mOhm)", ylabel="-Im Z (mOhm)", ylim=(0, 40))
    right.legend()
    figure.savefig(output)
    return dict(zip(TRUE, fit.x.tolist(), strict=True))


if __name__ == "__main__":
    print(main())
