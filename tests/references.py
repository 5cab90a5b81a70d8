"""Answers that the library did not produce, and small tools that several tests share."""

import io
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import mpmath
import numpy as np
import pytest
from scipy.special import erfcx

import fastscq as fs

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parent.parent
METHODS = ["direct", "fft", "soe"]

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
needs_signals = pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="sends signals such as SIGKILL to a process")

# Each with its order at a generic alpha.
SCHEMES = {
    **{fs.BDF(order): order for order in range(1, 7)},
    fs.Trapezoidal(): 2,
    fs.BT(0.25): 2,
    fs.BN(0.25): 2,
    fs.Multistep([0.5, -2, 1.5], [0.1, -0.2, 1.1]): 2,
    fs.Shifted(fs.BDF(3), 0.1): 3,
    fs.NewtonGregory(2, 0.2): 2,
    fs.NewtonGregory(4, 0.1): 4,
    fs.Grunwald(0.1): 1,
    fs.WSGL(0, -2): 2,
    fs.TwoTerm(): 3,
    fs.ShiftedBDF2(0.1): 2,
    fs.CentralDifference(): 2,
    fs.Rational([1], [1.5, -2, 0.5], [0.9, 0.1], [1], shift=0.1): 2,
}


def load(name):
    return json.loads((DATA / name).read_text())


def number(value):
    return complex(*value) if isinstance(value, list) else value


def scheme_from(description):
    name, *arguments = description
    nested = [isinstance(value, list) and isinstance(value[0], str) for value in arguments]
    return getattr(fs, name)(
        *(scheme_from(value) if inner else value for value, inner in zip(arguments, nested, strict=True))
    )


def mittag_leffler(alpha, z, beta=1):
    """By its series, in enough digits to survive the cancellation."""
    growth = abs(z) ** (1 / alpha)
    with mpmath.workdps(30 + int(growth)):
        terms = int((60 + 4 * growth) / alpha)
        total = mpmath.fsum(
            mpmath.mpmathify(z) ** k * mpmath.rgamma(mpmath.mpf(alpha) * k + beta) for k in range(terms)
        )
        return complex(total) if isinstance(z, complex) else float(total)


def inverse_laplace(transform, t):
    with mpmath.workdps(25):
        return float(mpmath.invertlaplace(transform, t, method="talbot"))


def relaxation(alpha, rate, t):
    """The solution of D^alpha y = -rate y, y(0) = 1, for alpha <= 1."""
    return inverse_laplace(lambda s: s ** (mpmath.mpf(alpha) - 1) / (s**alpha + rate), t)


def step_profile(x):
    return np.where(x < 0.5, 1.0, 0.0)


def diffused_step(x, t):
    """D^0.5 u = u_xx on (0, 1) from `step_profile`, with u = 0 at the ends."""
    waves = np.pi * np.arange(1, 3001)
    return np.sin(np.outer(x, waves)) @ (2 * (1 - np.cos(waves / 2)) / waves * erfcx(waves**2 * np.sqrt(t)))


def assert_order(errors, order, cap, slack=0.1):
    """The errors, for steps that double, fall at `order` and end below `cap`."""
    observed = np.log2(np.array(errors[:-1]) / errors[1:])
    assert np.all(np.abs(observed - order) <= slack), f"orders {observed}, errors {errors}"
    assert errors[-1] <= cap, f"errors {errors}"


def python_blocks(text):
    return re.findall(r"```python\n(.*?)```", text, re.DOTALL)


def run_examples(name, blocks):
    """Each `print` must give the comment that follows it. Returns what the examples define."""
    code, printed = "\n".join(blocks), io.StringIO()
    names = {"print": lambda *values: print(*values, file=printed)}
    exec(compile(code, name, "exec"), names)
    assert printed.getvalue().splitlines() == re.findall(r"^ *print\(.*\)  # (.*)$", code, re.MULTILINE)
    return names


def python_command(code):
    return [sys.executable, "-c", "import numpy as np, fastscq as fs\n" + textwrap.dedent(code)]


def run_python(code, **options):
    result = subprocess.run(python_command(code), capture_output=True, text=True, timeout=900, check=False, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def run_ranks(ranks, *arguments):
    """A script under mpiexec, whose own options may come first. It ends them all if they hang."""
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent)
    if mpiexec is None:
        pytest.skip("needs mpiexec from the mpich wheel")
    options = [argument for argument in arguments if str(argument).startswith("-")]
    command = [mpiexec, *options, "-n", ranks, sys.executable, *arguments[len(options) :]]
    environment = os.environ | {"MPIEXEC_TIMEOUT": "600", "OMP_NUM_THREADS": "1"}
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=660, env=environment)
