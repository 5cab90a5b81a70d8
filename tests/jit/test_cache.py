import os
import shutil
import subprocess
from pathlib import Path

import pytest
from references import python_command, run_python

import fastscq as fs

PROBE = """
    from fastscq._history.compiled import past_real
    history = fs.History(fs.BDF(1).rule(0.5), method="direct")
    history.push(1.0)
    print(history.past(), len(past_real.stats.cache_hits))
"""


@pytest.fixture
def install(tmp_path):
    """Options that run Python on a fresh copy of the package."""
    shutil.copytree(Path(fs.__file__).parent, tmp_path / "fastscq", ignore=shutil.ignore_patterns("__pycache__"))
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    return {"cwd": tmp_path, "env": environment | {"PYTHONPATH": str(tmp_path)}}


def test_the_cache_is_shared_safely_and_never_stale(install):
    racers = [subprocess.Popen(python_command(PROBE), stdout=subprocess.PIPE, text=True, **install) for _ in range(3)]
    assert [racer.communicate()[0].split()[0] for racer in racers] == ["0.5"] * 3
    assert run_python(PROBE, **install).split() == ["0.5", "1"]

    for file in install["cwd"].rglob("*past_real*.nbc"):
        file.write_bytes(file.read_bytes()[:-9])
    assert run_python(PROBE, **install).split() == ["0.5", "0"]

    callee = install["cwd"] / "fastscq/_history/block.py"
    callee.write_text(callee.read_text().replace("    return total\n", "    return 3 * total\n"))
    assert run_python(PROBE, **install).split() == ["1.5", "0"]


def test_an_install_with_nowhere_to_write_works(install):
    # Files where the cache folders would go stop even a superuser.
    for folder in [path.parent for path in install["cwd"].rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    (install["cwd"] / "home").touch()
    install["env"] |= dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(install["cwd"] / "home"))
    assert run_python(PROBE, **install).split() == ["0.5", "0"]
    assert not list(install["cwd"].rglob("*.nbc"))


@pytest.mark.parametrize("package", ["rocket_fft", "llvmlite"])
def test_another_version_of_what_kernels_link_to_compiles_anew(package, tmp_path):
    code = """
        import {0}
        {0}.__version__ += "{1}"
        from fastscq._rules.weights import _product_series
        fs.BDF(1).rule(0.5).weights(3)
        print(len(_product_series.stats.cache_hits))
    """
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    hits = [int(run_python(code.format(package, suffix), env=environment)) for suffix in ("", "", ".1")]
    assert hits == [0, 1, 0]


@pytest.mark.skipif(os.name != "posix", reason="makes symbolic links")
def test_an_editors_dangling_links_are_ignored(install):
    for folder in [path.parent for path in install["cwd"].rglob("__init__.py")]:
        (folder / ".#loop.py").symlink_to("user@host.1234")
    assert run_python("print(fs.BDF(1).rule(0.5).weights(2)[1])", **install).strip() == "0.5"
