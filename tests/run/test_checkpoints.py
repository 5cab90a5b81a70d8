import json
import os
import signal
import subprocess
import time

import numpy as np
import pytest
from references import METHODS, needs_fork, needs_signals, python_command
from runs import SOLVERS, run

import fastscq as fs

each_solver = pytest.mark.parametrize("solver", SOLVERS)


def _step_in(path):
    with np.load(path) as archive:
        return json.loads(archive["header"].tobytes())["step"]


def _killed_run(solver, history, path, random, during_write):
    """In a forked child, a run that dies by SIGKILL somewhat after where it resumes."""
    first = _step_in(path) if path.exists() else 128  # the steps of a refined start are not saved one by one
    deadly_time = (first + random.integers(60, 140)) * 5 / 1500
    child = os.fork()
    if child == 0:
        try:
            armed = []

            def die(*_):
                os.kill(os.getpid(), signal.SIGKILL)

            def savez(stream, **members):
                np_savez(stream, **members)
                if armed:
                    stream.truncate(stream.tell() // 2)
                    die()

            def hook(t):
                if deadly_time < t < deadly_time + 0.004:
                    armed.append(t) if during_write else die()

            np_savez, np.savez = np.savez, savez
            fs._run.run._LONGEST_CHUNK = int(random.integers(5, 40))
            run(solver, hook, history=history, checkpoint=path, checkpoint_seconds=0)
        finally:
            os._exit(1)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL


@each_solver
@pytest.mark.parametrize("history", METHODS)
@needs_fork
@needs_signals
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_ten_kills_lose_nothing(solver, history, tmp_path):
    unbroken, path, random = run(solver, history=history), tmp_path / "run", np.random.default_rng(0)
    for kill in range(10):
        _killed_run(solver, history, path, random, during_write=kill % 3 == 1)
    assert 300 < _step_in(path) < 1500
    resumed = run(solver, history=history, checkpoint=path)
    assert np.array_equal(resumed.y, unbroken.y)
    assert resumed.stats == unbroken.stats
    assert os.listdir(tmp_path) == ["run"]


@each_solver
@pytest.mark.parametrize(
    "changes", [{"t_eval": None}, {"correction": "first-steps", "steps": 5000}, {"correction": "auto"}], ids=str
)
def test_ctrl_c_writes_a_checkpoint(solver, changes, tmp_path):
    sent, path = [], tmp_path / "run"

    def interrupt_once(t):
        if 2.5 < t < 2.6 and not sent:
            sent.append(t)
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        run(solver, interrupt_once, checkpoint=path, **changes)
    assert _step_in(path) / changes.get("steps", 1500) == pytest.approx(0.5, abs=0.002)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    unbroken, times = run(solver, **changes), []
    assert np.array_equal(run(solver, checkpoint=path, **changes).y, unbroken.y)
    assert np.array_equal(run(solver, times.append, checkpoint=path, **changes).y, unbroken.y)
    assert len(times) < changes.get("steps", 1500) / 4  # a finished run only checks its functions


@pytest.mark.parametrize(
    "call",
    [
        "fs.solve_fde(f, 0.5, (0, 1), 1.0, **options)",
        "fs.solve_volterra(f, 1.0, 0.5, (0, 1), **options)",
        "fs.solve_diffusion(fs.FEM1D(np.linspace(0, 1, 999)), 0.5, (0, 1), 1.0, **options)",
    ],
)
@needs_signals
def test_ctrl_c_stops_a_compiled_run(call):
    code = f"""
        import numba, signal
        signal.signal(signal.SIGINT, signal.default_int_handler)
        f = numba.njit(lambda t, y: -y)
        for steps in (10**5, 10**12):
            options = dict(steps=steps, t_eval=[1])
            {call}
            print("ready", flush=True)
    """
    with subprocess.Popen(python_command(code), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "ready\n"
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=20)[1]
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("solver", "changes", "named"),
    [
        ("fde", {"steps": 1501}, r"steps \(1500 in the file, 1501 now\)"),
        ("fde", {"alpha": [0.6, 1.4]}, "alpha"),
        ("fde", {"y0": [1, 1e-9]}, "y0"),
        ("fde", {"y0": [1, 1e-20]}, "y0"),
        ("fde", {"args": (2.5,)}, r"args\[0\]"),
        ("fde", {"f": lambda t, y, k: (y[1], np.sin(t) - k * y[0] ** 2)}, "f"),
        ("fde", {"scheme": fs.BDF(2), "tol": 1e-9}, "scheme.*tol"),
        ("fde", {"t_eval": None}, "t_eval"),
        ("volterra", {"g": lambda t: (np.cos(t), 2 * t)}, "g"),
        ("volterra", {"history": "fft"}, "history"),
        ("diffusion", {"u0": np.tan}, "u0"),
        ("diffusion", {"source": lambda x, t: x}, "source"),
        ("diffusion", {"nonlinear": None}, "nonlinear"),
        (
            "diffusion",
            {"space": fs.FEM1D(np.linspace(0, 1, 9), 2, left=fs.Dirichlet(np.sin), right=fs.Robin(2, 1))},
            "space",
        ),
    ],
)
def test_another_problems_checkpoint_is_refused_and_kept(solver, changes, named, tmp_path):
    path = tmp_path / "run"
    run(solver, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"What differs: {named}"):
        run(solver, checkpoint=path, **changes)
    assert path.read_bytes() == before


def test_an_unwritable_path_is_reported_before_the_run(tmp_path):
    for path in (tmp_path / "missing" / "run", tmp_path):
        with pytest.raises(OSError, match="cannot write"):
            run("fde", pytest.fail, checkpoint=path)


@each_solver
def test_the_progress_bar_reaches_the_end(solver, capsys):
    run(solver, progress=True)
    assert "100%" in capsys.readouterr().err
