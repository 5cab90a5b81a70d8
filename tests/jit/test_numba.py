"""What the package assumes of Numba, and what it shows while it compiles."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from references import python_command, run_python
from scipy.special import erfcx

import fastscq as fs

PACKAGE = Path(fs.__file__).parent
# The two smallest kernels of the package.
COMPILES = "from fastscq._jit import adapter, frame; adapter.Call(evaluate=frame.Hook(list)).run('evaluate')"


@pytest.fixture
def empty_cache(tmp_path):
    return os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}


def test_only_the_jit_package_reaches_into_numba():
    private = re.compile(r"\bnumba\.(core|np|cpython|misc)\b|\bllvmlite\b|\bcgutils\b|\b_numba_type_\b|\b_nrt\b")
    files = [file for file in PACKAGE.rglob("[!.]*.py") if "_jit" not in file.parts]
    assert [file.name for file in files if private.search(file.read_text())] == []


@pytest.mark.parametrize("name", ["cgutils.raw_memcpy", "cpu.CPUContext.call_conv"])
def test_a_numba_that_lacks_an_essential_part_is_named(name):
    code = f"import numba; del numba.core.{name}; import fastscq"
    failure = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False).stderr
    assert re.fullmatch(rf"ImportError: .*Numba \d.*lacks numba.core.{name}.*pip install.*", failure.splitlines()[-1])


def test_a_numba_that_lacks_all_that_only_saves_time_gives_the_same_digits(empty_cache, tmp_path):
    code = """if True:
        import pytest
        with pytest.MonkeyPatch.context() as patch:  # Numba itself needs them back
            for name in ("compiler.Compiler", "caching.FunctionCache", "serialize.dumps", "event.Listener"):
                patch.delattr(f"numba.core.{name}")
            import fastscq as fs
        print(fs.BDF(2).rule(0.5).weights(20).tolist())
    """
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=empty_cache, check=False)
    assert (result.stdout, result.stderr) == (f"{fs.BDF(2).rule(0.5).weights(20).tolist()}\n", "")
    assert not list(tmp_path.rglob("*.nbc"))


def test_everything_works_with_the_users_functions_left_uncompiled():
    printed = run_python(
        """
        import numba, rocket_fft
        from fastscq._jit.kernel import kernel

        @kernel(allocates=True)  # never cached, and built on implementations that heed the setting
        def second_mode(samples, axes):
            spectrum = np.empty(3, np.complex128)
            rocket_fft.r2c(samples, spectrum, axes, True, 1.0, 1)
            return spectrum[2].real

        f = numba.njit(lambda t, y: -y)
        print(fs.solve_fde(f, 0.5, (0, 1), 1.0, steps=1000, history="fft").y[-1])
        print(fs.integral(np.ones(9), 1, 0.5)[-1])
        print(second_mode(np.arange(4.0), np.zeros(1, np.int64)))
        assert not numba.extending.is_jitted(f) and not numba.extending.is_jitted(numba.njit(lambda: 0))
        """,
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
    )
    np.testing.assert_allclose(list(map(float, printed.split())), [erfcx(1), 4, -2], rtol=0, atol=1e-6)


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_terminal_is_told_once_of_compiling_and_not_of_loading(empty_cache):
    def shown():
        reader, terminal = os.openpty()
        code = f"{COMPILES}; import sys; print('done', file=sys.stderr)"
        subprocess.run(python_command(code), stderr=terminal, env=empty_cache, check=True)
        text = ""
        while "done" not in text:
            text += os.read(reader, 4096).decode()
        os.close(reader), os.close(terminal)
        return text.splitlines()[:-1]

    (line,) = shown()
    assert "compiling" in line
    assert shown() == []


def test_a_notebook_is_told_of_compiling(empty_cache):
    code = f"""
        import io, sys
        sys.stderr = type("OutStream", (io.StringIO,), dict(__module__="ipykernel.iostream"))()
        {COMPILES}
        print(sys.stderr.getvalue(), end="")
    """
    (line,) = run_python(code, env=empty_cache).splitlines()
    assert "compiling" in line


def test_a_pipe_is_told_nothing(empty_cache):
    result = subprocess.run(python_command(COMPILES), capture_output=True, env=empty_cache, check=True)
    assert result.stdout == result.stderr == b""
