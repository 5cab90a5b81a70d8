import re
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread
from references import relaxation

import fastscq as fs
from fastscq._cli import demo, main


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("alpha", "history"), [("0.5", "soe"), ("0.8", "fft"), ("1", "direct")])
def test_the_demo_reports_and_draws(alpha, history, capsys):
    assert main(["demo", "--alpha", alpha, "--steps", "2e3", "--elements", "100", "--history", history]) == 0
    printed = capsys.readouterr()
    assert f"history:  {history}" in printed.out
    assert "100%" in printed.err
    assert 0 < float(re.search(r"L2 error: (\S+)", printed.out)[1]) < 5e-6
    assert imread("fastscq-demo.png").std() > 0.05


@pytest.mark.parametrize("alpha", [0.1, 0.8, 1.0])
def test_the_demos_mittag_leffler_function(alpha):
    rates = np.array([1e-3, 1, 30, 1e6])
    np.testing.assert_allclose(
        demo.relaxation(alpha, rates), [relaxation(alpha, rate, 1) for rate in rates], rtol=0, atol=1e-11
    )


def test_paper_prints_both_tables(capsys):
    assert main(["paper"]) == 0
    rows = np.loadtxt(capsys.readouterr().out.splitlines()[1:-1])
    assert rows.shape == (40, 9)
    np.testing.assert_allclose(rows[:, [5, 7]], rows[:, [6, 8]], rtol=1e-3, atol=0)


def test_weights_read_back_exactly(capsys):
    assert main(["weights", "Shifted(BDF(3), shift=0.125)", "--alpha=-0.5", "-n", "70000"]) == 0
    table = np.loadtxt(capsys.readouterr().out.splitlines(), delimiter=",", skiprows=1)
    assert np.array_equal(table, np.c_[np.arange(70000), fs.Shifted(fs.BDF(3), 0.125).rule(-0.5).weights(70000)])
    for name in ("w.npy", "w.csv"):
        assert main(["weights", "Trapezoidal", "--alpha", "0.3+0.4j", "-n", "9", "-o", name]) == 0
    assert np.array_equal(np.load("w.npy"), fs.Trapezoidal().rule(0.3 + 0.4j).weights(9))
    assert np.array_equal(np.load("w.npy"), np.loadtxt("w.csv", delimiter=",", skiprows=1) @ [0, 1, 1j])


def test_stability_draws_a_region(capsys):
    assert main(["stability", "BDF(2)", "--alpha", "0.5", "--form", "integral"]) == 0
    assert "135.00 degrees" in capsys.readouterr().out
    assert imread("stability.png").std() > 0.05


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["weights", "print(1)", "--alpha", "1", "-n", "1"], "print is not one of"),
        (["weights", "BDF(2)", "--alpha", "1", "-n", "1e12"], "bytes"),
        (["demo", "--alpha", "1.5"], "--alpha must be"),
        (["demo", "-o", "missing/plot.png"], "cannot write"),
    ],
)
def test_bad_arguments_end_without_a_traceback(arguments, message):
    result = subprocess.run([sys.executable, "-m", "fastscq", *arguments], capture_output=True, text=True, check=False)
    assert result.returncode == 2
    assert message in result.stderr
    assert "Traceback" not in result.stderr
