"""D^alpha u = -(-Laplacian)^(beta / 2) u on a periodic interval: fractional in time and in space, with no matrix."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.fft import fft, fftfreq, ifft
from scipy.sparse import eye_array
from scipy.sparse.linalg import LinearOperator

import fastscq as fs


def main(alpha=0.5, beta=1.5, size=1024, output="space-time.png"):
    x, spacing = np.linspace(-20, 20, size, endpoint=False, retstep=True)
    symbol = np.abs(2 * np.pi * fftfreq(size, spacing)) ** beta
    stiffness = LinearOperator((size, size), lambda u: ifft(symbol * fft(u)).real, dtype=float)

    def solver(a, b):
        return lambda r: ifft(fft(r) / (a + b * symbol))

    space = fs.Matrices(eye_array(size), stiffness, solver=solver)
    solution = fs.solve_diffusion(space, alpha, (0, 100), np.exp(-4 * x**2), t_eval=[0.01, 1, 100])

    figure, ax = plt.subplots(layout="constrained")
    ax.semilogy(x, solution.y.T, label=[f"t = {t:g}" for t in solution.t])
    ax.set(xlabel="x", ylabel="u")
    ax.legend()
    figure.savefig(output)
    return x, symbol, solution


if __name__ == "__main__":
    main()
