"""Half-derivatives of sampled data: smooth samples need nothing more, and a square root needs its exponent."""

import numpy as np
from scipy.special import fresnel, gamma

import fastscq as fs


def main(samples=1001):
    t, h = np.linspace(0, 5, samples, retstep=True)
    s, c = fresnel(np.sqrt(2 * t / np.pi))
    errors = {
        "sin t": fs.derivative(np.sin(t), 0.5, h, scheme=fs.BDF(4)) - np.sqrt(2) * (np.cos(t) * c + np.sin(t) * s),
        "sqrt t": fs.derivative(np.sqrt(t), 0.5, h) - gamma(1.5),
        "sqrt t, correction=[0.5]": fs.derivative(np.sqrt(t), 0.5, h, correction=[0.5]) - gamma(1.5),
    }
    largest = {name: np.abs(error[1:]).max() for name, error in errors.items()}
    for name, error in largest.items():
        print(f"{name:<26} largest error {error:.1e}")
    return largest


if __name__ == "__main__":
    main()
