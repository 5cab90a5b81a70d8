"""Stored files of formats 2 and 3. Each checkpoint was interrupted between t = 1 and 1.5."""

import json
import shutil

import numpy as np
import pytest
import scipy.sparse
from references import DATA, relaxation
from scipy.special import erfcx, gamma

import fastscq as fs

each_version = pytest.mark.parametrize("version", [2, 3])
TIMES = np.array([0.5, 2])
SPIKES = [0.6229995691044, 1.6297668326227]


def _decay(seen):
    return lambda t, y: seen(t) or -y


def _neuron(seen, **options):
    spike = fs.Event(lambda t, v: v - 1, direction=1, reset=lambda t, v: 0.0)
    return fs.solve_fde(lambda t, v: seen(t) or 2 - v, 0.7, (0, 2), 0.0, events=spike, dense_output=True, **options)


def _delayed(seen, **options):
    return fs.solve_fde(lambda t, y, lagged: seen(t) or -lagged[0], 0.97, (0, 2), 1.0, delays=[0.8], **options)


def _second_order(seen, **options):
    data = {"y0": [1, 1], "initial_derivatives": [[0, 0]], "t_eval": TIMES, "rtol": 1e-10}
    return fs.solve_fde(_decay(seen), [0.5, 2], (0, 2), **data, **options)


def _volterra(seen, **options):
    return fs.solve_volterra(_decay(seen), lambda t: t, 0.5, (0, 2), t_eval=TIMES, **options)


def _ordinary_steps(seen, **options):
    pattern = scipy.sparse.eye_array(3)
    return fs.solve_fde(_decay(seen), 0.5, (0, 2), np.ones(3), jac_sparsity=pattern, steps=800, t_eval=TIMES, **options)


def _diffusion(seen, **options):
    terms = {"source": lambda x, t: seen(t) or 0, "nonlinear": lambda u: -u, "t_eval": TIMES}
    return fs.solve_diffusion(fs.FEM1D([0, np.pi / 2, np.pi], 6), 0.5, (0, 2), np.sin, **terms, **options)


def _doses(seen, **options):
    return fs.solve_fde(lambda t, y: seen(t) or (t % 0.3 < 0.01) + 0.0, 1, (0, 2), 0.0, **options)


def _singular(seen, **options):
    return fs.solve_volterra(_decay(seen), lambda t: t**-0.5 / gamma(0.5), 0.5, (0, 2), t_eval=TIMES, **options)


def _with_kernel(seen, **options):
    return fs.solve_volterra(
        _decay(seen), 1.0, fs.Kernel(lambda s: 1 / (s + 1)), (0, 2), t_eval=TIMES, max_step=0.1, **options
    )


def _planned(seen, **options):
    source = fs.Separable(([1.0], lambda t: seen(t) or 0.0))
    return fs.solve_diffusion(fs.Matrices([[1]], [[1]]), 0.5, (0, 2), 1.0, source=source, t_eval=TIMES, **options)


def _diffusion_steps(seen, **options):
    return _diffusion(seen, steps=800, history="soe", **options)


_DECAYED, _MIDDLE = erfcx(np.sqrt(TIMES)), erfcx(2 * np.sqrt(TIMES))
# The call, what to read of its solution, the right answer, and the error allowed.
CHECKPOINTS = {
    "events": (_neuron, lambda found: found.t_events[0], SPIKES, 1e-6),
    "delays": (_delayed, lambda found: found.y[-1], -0.244049428169287, 1e-6),
    "orders": (_second_order, lambda found: found.y, np.c_[_DECAYED, np.cos(TIMES)], 1e-10),
    "volterra": (_volterra, lambda found: found.y, _DECAYED - 1 + np.sqrt(TIMES) / gamma(1.5), 1e-6),
    "diffusion": (_diffusion, lambda found: found.y[:, 6], _MIDDLE, 1e-6),
    "ordinary-steps": (_ordinary_steps, lambda found: found.y[:, 2], _DECAYED, 1e-5),
    "diffusion-steps": (_diffusion_steps, lambda found: found.y[:, 6], _MIDDLE, 1e-5),
}


SINCE_FORMAT_3 = {
    "doses": (_doses, lambda found: found.y[-1], 0.07, 1e-9),
    "kernel": (_with_kernel, lambda found: found.y, (1 + np.exp(-2 * TIMES)) / 2, 1e-6),
    "planned": (_planned, lambda found: found.y[:, 0], _DECAYED, 1e-6),
    "singular": (_singular, lambda found: found.y, 1 / np.sqrt(np.pi * TIMES) - _DECAYED, 1e-6),
}


@pytest.mark.parametrize(
    ("version", "name"), [*((2, name) for name in CHECKPOINTS), *((3, name) for name in CHECKPOINTS | SINCE_FORMAT_3)]
)
def test_a_checkpoint_resumes(version, name, tmp_path):
    solve, read, expected, error = (CHECKPOINTS | SINCE_FORMAT_3)[name]
    path = shutil.copy(DATA / f"format{version}" / f"checkpoint-{name}.npz", tmp_path)
    with np.load(path) as archive:
        assert json.loads(archive["header"].tobytes())["version"] == version
        assert 1 <= archive["trail.times"][-1] <= 1.5
    np.testing.assert_allclose(read(solve(lambda t: None, checkpoint=path)), expected, rtol=0, atol=error)


@each_version
def test_a_solution_keeps_its_dense_output_and_events(version):
    solution = fs.Solution.load(DATA / f"format{version}" / "solution.npz")
    np.testing.assert_allclose(solution.t_events[0], SPIKES, rtol=0, atol=1e-6)
    np.testing.assert_allclose(solution.y_events[0], 1, rtol=0, atol=1e-12)
    assert solution.sol(0.3) == pytest.approx(2 - 2 * relaxation(0.7, 1, 0.3), abs=1e-6)
    assert solution.stats.factorisations > 0


def test_an_uneven_history_of_a_kernel_goes_on():
    """It has taken u = t up to t = 1, for the kernel exp(-t)."""
    history = fs.UnevenHistory.load(DATA / "format3" / "uneven-kernel.npz")
    assert history.weight(2.0) * 2 + history.past(2.0) == pytest.approx(1 + np.exp(-2), abs=1e-11)


@each_version
@pytest.mark.parametrize("method", ["direct", "fft", "soe"])
def test_a_history_goes_on(version, method):
    history, values = fs.History.load(DATA / f"format{version}" / f"history-{method}.npz"), np.cos(np.arange(400))
    assert history.count == 300
    for value in values[300:]:
        history.push(value)
    assert history.past() == pytest.approx(fs.BDF(2).rule(-0.5).weights(401)[:0:-1] @ values, abs=1e-11)
