import json
import pickle

import numpy as np
import pytest
import shared_problem
from references import needs_signals, run_python, run_ranks
from scipy.special import erfcx
from shared_problem import METHODS, RATE, X

import fastscq as fs

pytestmark = pytest.mark.ranks
each_method = pytest.mark.parametrize("method", METHODS)


def _outcomes(ranks, folder, *arguments):
    process = run_ranks(ranks, shared_problem.__file__, folder, *arguments)
    assert process.returncode == 0, process.stderr
    return [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(ranks)]


def _joined(solutions):
    return np.concatenate([solution.y for solution in solutions], axis=1)


@each_method
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_ranks_agree_with_the_serial_run(ranks, method, tmp_path):
    outcomes = _outcomes(ranks, tmp_path, "variants", method)
    for name, serial in shared_problem.variants(None, method).items():
        parts = [outcome[name] for outcome in outcomes]
        # Under error control, a user's solver takes other steps.
        np.testing.assert_allclose(
            _joined(parts), serial.y, rtol=0, atol=1e-10 if method == "equal" else 1e-5, err_msg=name
        )
        assert len({(part.stats.steps, part.stats.history, part.stats.rejected) for part in parts}) == 1
        if serial.t_events:
            np.testing.assert_allclose(
                [part.t_events[0][0] for part in parts], serial.t_events[0][0], rtol=1e-3, atol=0
            )
    assert outcomes[0]["eigenfunction"].stats.factorisations <= 1
    exact = erfcx(RATE) * np.sin(np.pi * X)
    found = _joined([outcome["eigenfunction"] for outcome in outcomes])[0]
    np.testing.assert_allclose(found, exact, rtol=1e-3, atol=0)


@needs_signals
@each_method
@pytest.mark.parametrize("ranks", [2, 3])
def test_trouble_on_one_rank_ends_all_with_that_error(ranks, method, tmp_path):
    expected = {
        "source raises": (ZeroDivisionError, "division"),
        "solver raises": (KeyError, "lost"),
        "solver's shape": (ValueError, "must return a vector"),
        "solver's NaN": (fs.SolverError, "NaN"),
        "bad argument": (ValueError, "u0 must be finite"),
        "other arguments": (ValueError, "t_span differs between ranks"),
        "ctrl-c": (KeyboardInterrupt, ""),
        "nonlinear's NaN": (fs.SolverError, "failed"),
        "nothing": (fs.Solution, ""),
    }
    outcomes = _outcomes(ranks, tmp_path, "troubles", method)
    for name, (kind, text) in expected.items():
        for result, warned in (outcome[name] for outcome in outcomes):
            assert isinstance(result, kind), (name, result)
            assert text in str(result)
            assert warned == outcomes[0][name][1]


@needs_signals
@each_method
def test_arguments_may_differ_in_form(method, tmp_path):
    outcomes = _outcomes(2, tmp_path, "in_other_forms", method, tmp_path)
    for name, serial in shared_problem.in_one_piece(method).items():
        found = _joined([outcome[name] for outcome in outcomes])
        np.testing.assert_allclose(found, serial.y, rtol=0, atol=1e-10 if method == "equal" else 1e-5, err_msg=name)
    for outcome in outcomes:
        assert isinstance(outcome["interrupted"], KeyboardInterrupt)
        assert np.array_equal(outcome["resumed"].y, outcome["separable and none"].y)


def test_arguments_that_differ_in_value_are_refused_on_every_rank(tmp_path):
    for outcome in _outcomes(2, tmp_path, "differences"):
        for text, error in outcome:
            assert isinstance(error, Exception), text
            assert text in str(error)
        assert any("1.0 and 0.999 at index 99" in str(error) for _, error in outcome)


def test_a_penalty_does_not_hide_the_rows_of_any_rank(tmp_path):
    found = _joined(_outcomes(2, tmp_path, "penalised"))
    np.testing.assert_allclose(found, shared_problem.penalised(None).y, rtol=0, atol=1e-9)


def test_only_the_first_rank_shows_progress(tmp_path):
    process = run_ranks(2, "-prepend-rank", shared_problem.__file__, tmp_path, "watched", "equal")
    assert "100%" in process.stderr
    assert "[0]" in process.stderr
    assert "[1]" not in process.stderr


@needs_signals
@each_method
def test_five_kills_during_checkpoints_lose_nothing(method, tmp_path):
    files, serials = tmp_path / "files", []
    files.mkdir()
    for kill in [(1, "publishing", 1), (0, "writing", 3), (1, "before", 3), (0, "publishing", 3), (1, "after", 3)]:
        assert run_ranks(2, shared_problem.__file__, tmp_path, "killed", method, files, *kill).returncode != 0
    for rank in range(2):
        with np.load(files / f"run.rank{rank}") as archive:
            serials.append(json.loads(archive["header"].tobytes())["serial"])
    assert min(serials) >= 9  # each run went on from the last
    for ranks in (1, 3):
        assert all("cannot be resumed" in str(error) for error in _outcomes(ranks, tmp_path, "resumed", method, files))
    resumed, unbroken = _outcomes(2, tmp_path, "resumed", method, files), _outcomes(2, tmp_path, "watched", method)
    assert np.array_equal(_joined(resumed), _joined(unbroken))
    assert sorted(path.name for path in files.iterdir()) == ["run.rank0", "run.rank1"]


def test_no_extra_is_imported_unless_it_is_used():
    run_python("""
        import sys, fastscq as fs
        fs.solve_diffusion(fs.Matrices([[1.0]], [[1.0]], solver=lambda a, b: lambda r: r / (a + b)), 0.5, (0, 1), 1.0)
        assert not {"mpi4py", "pyamg", "petsc4py"} & set(sys.modules)
    """)
