import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba import config
from numba.core import caching
from references import run_python

import fastscq as fs
from fastscq._jit import cache
from fastscq._jit.kernel import kernel

CALLEE = """
from ._jit.kernel import kernel

@kernel(inner=True)
def factor():
    return 2
"""
CALLER = """
from ._jit.kernel import kernel
from .callee import factor

@kernel()
def scaled(x):
    return factor() * x
"""
PROBE = "from fastscq.caller import scaled; print(scaled(3), len(scaled.stats.cache_hits))"


@pytest.fixture
def package(tmp_path):
    """A fresh copy of the package, with two tiny kernels more."""
    folder = tmp_path / "fastscq"
    shutil.copytree(Path(fs.__file__).parent, folder, ignore=shutil.ignore_patterns("__pycache__"))
    (folder / "callee.py").write_text(CALLEE)
    (folder / "caller.py").write_text(CALLER)
    return folder


def _options(package, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    return {"cwd": package.parent, "env": environment | {"PYTHONPATH": str(package.parent)} | variables}


def test_the_cache_is_shared_safely_and_never_stale(package):
    def probe(count=1):
        command, options = [sys.executable, "-c", PROBE], _options(package)
        racers = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) for _ in range(count)]
        return [racer.communicate()[0].split() for racer in racers]

    (package / "__init__.py").write_text("")  # the rest of the package would only take time to import
    assert [value for value, _ in probe(3)] == ["6"] * 3
    assert probe() == [["6", "1"]]
    (package / "callee.py").write_text(CALLEE.replace("return 2", "return 20"))
    assert probe() == [["60", "0"]]
    assert len(list(package.rglob("*.nbc"))) == 1


@pytest.mark.parametrize(
    ("edited", "matters"), [("_history/block.py", True), ("_jit/linking.py", True), ("_cli/demo.py", False)]
)
def test_a_kernels_source_is_all_that_its_file_imports(edited, matters, package):
    with (package / edited).open("a") as file:
        file.write("# edited\n")
    before, after = (
        cache.source_digest(str(root / "_history/compiled.py")) for root in (Path(fs.__path__[0]), package)
    )
    assert (before != after) == matters


def test_an_install_with_nowhere_to_write_and_an_editors_dangling_links_works(package):
    # Files where the cache folders would go stop even a superuser.
    home = package.parent / "home"
    home.touch()
    for folder in [path.parent for path in package.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
        if os.name == "posix":
            (folder / ".#loop.py").symlink_to("user@host.1234")
    code = f"{PROBE}; print(fs._jit.cache.cache_folder())"
    assert run_python(code, **_options(package, HOME=str(home), XDG_CACHE_HOME=str(home))).split() == ["6", "0", "None"]
    assert not list(package.parent.rglob("*.nbc"))


@pytest.fixture
def is_loaded(tmp_path, monkeypatch):
    """Runs a new dispatcher of one function, as a new process would, and tells whether the cache supplied it."""

    def run(module="fastscq._jit.cache"):
        def double(x):
            return 2 * x

        double.__module__ = module
        cache._versions.cache_clear()
        compiled = kernel()(double)
        assert compiled(3) == 6
        return bool(compiled.stats.cache_hits)

    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    yield run
    cache._versions.cache_clear()


def test_a_damaged_entry_is_replaced(is_loaded, tmp_path):
    assert not is_loaded()
    (file,) = tmp_path.rglob("*.nbc")
    file.write_bytes(file.read_bytes()[:-9])
    assert [is_loaded(), is_loaded()] == [False, True]


@pytest.mark.parametrize("name", ["rocket_fft", "llvmlite", "numba", "numpy"])
def test_another_version_of_what_kernels_link_to_compiles_anew(name, is_loaded, monkeypatch):
    assert [is_loaded(), is_loaded()] == [False, True]
    module = importlib.import_module(name)
    monkeypatch.setattr(module, "__version__", module.__version__ + ".1")
    assert not is_loaded()


def test_bounds_checking_compiles_anew(is_loaded, monkeypatch):
    is_loaded()
    monkeypatch.setattr(config, "BOUNDSCHECK", int(not config.BOUNDSCHECK))
    assert not is_loaded()


def test_a_kernel_outside_the_package_is_not_cached(is_loaded):
    assert [is_loaded(__name__), is_loaded(__name__)] == [False, False]


@pytest.mark.parametrize("method", ["__init__", "load_overload", "save_overload"])
def test_a_cache_whose_interface_has_changed_only_costs_time(method, is_loaded, monkeypatch):
    monkeypatch.setattr(caching.Cache, method, lambda self: None)
    assert [is_loaded(), is_loaded()] == [False, False]


def test_numbas_own_index_is_never_used_instead(is_loaded, monkeypatch):
    build = caching.Cache.__init__

    def with_another_name(self, function):
        build(self, function)
        self._index = vars(self).pop("_cache_file")

    monkeypatch.setattr(caching.Cache, "__init__", with_another_name)
    assert [is_loaded(), is_loaded()] == [False, False]
    with pytest.raises(ImportError, match="cannot store kernels on Numba"):
        cache.cache_folder()
