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
COMPILES = "fs.BDF(2).rule(0.5).weights(1000)"


@pytest.fixture
def empty_cache(tmp_path):
    return os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}


def test_only_the_jit_package_reaches_into_numba():
    private = re.compile(r"\bnumba\.(core|np|cpython|misc)\b|\bllvmlite\b|\bcgutils\b|\b_numba_type_\b|\b_nrt\b")
    files = [file for file in PACKAGE.rglob("[!.]*.py") if "_jit" not in file.parts]
    assert [file.name for file in files if private.search(file.read_text())] == []


@pytest.mark.parametrize("name", ["caching.FunctionCache", "cgutils.raw_memcpy", "cpu.CPUContext.call_conv"])
def test_a_numba_that_lacks_a_part_is_named(name):
    code = f"import numba; del numba.core.{name}; import fastscq"
    failure = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False).stderr
    assert re.fullmatch(rf"ImportError: .*Numba \d.*lacks numba.core.{name}.*pip install.*", failure.splitlines()[-1])


def test_everything_works_with_the_users_functions_left_uncompiled(empty_cache):
    printed = run_python(
        """
        import numba
        f = numba.njit(lambda t, y: -y)
        print(fs.solve_fde(f, 0.5, (0, 1), 1.0, steps=1000, history="fft").y[-1])
        print(fs.integral(np.ones(9), 1, 0.5)[-1])
        assert not numba.extending.is_jitted(f) and not numba.extending.is_jitted(numba.njit(lambda: 0))
        """,
        env=empty_cache | {"NUMBA_DISABLE_JIT": "1"},
    )
    np.testing.assert_allclose(list(map(float, printed.split())), [erfcx(1), 4], rtol=0, atol=1e-6)


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_terminal_is_told_once_of_compiling_and_not_of_loading(empty_cache):
    def shown():
        reader, terminal = os.openpty()
        code = f"{COMPILES}; fs.BDF(2).rule(0.5j).weights(1000); import sys; print('done', file=sys.stderr)"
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
