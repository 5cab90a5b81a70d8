"""Print the path of the "oldest" or "newest" supported Python on PATH or under pyenv. Its version goes to stderr."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
LOWEST = tuple(map(int, PROJECT["requires-python"].removeprefix(">=").split(".")))
# Numba has wheels only for final releases of CPython, and `make` needs venv.
DESCRIBE = """
import ensurepip, sys, sysconfig, venv
assert sys.implementation.name == "cpython" and sys.version_info.releaselevel == "final"
assert not sysconfig.get_config_var("Py_GIL_DISABLED")
print(*sys.version_info[:3], sys.executable)
"""


def candidates():
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for folder in [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]:
        yield from (path for path in folder.glob("python3*") if re.fullmatch(r"python3(\.\d+)?", path.name))


def described(path):
    """(version, executable), or None for one that does not run, such as the shim of an inactive pyenv version."""
    try:
        answer = subprocess.run([path, "-c", DESCRIBE], capture_output=True, text=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    *version, executable = answer.strip().split(maxsplit=3)
    return tuple(map(int, version)), executable


which = sys.argv[1]
supported = [found for found in map(described, candidates()) if found and found[0] >= LOWEST]
if not supported:
    sys.exit(f"found no Python {PROJECT['requires-python']} with venv on PATH or under pyenv")
version, executable = {"oldest": min, "newest": max}[which](supported)
print(f"The {which} Python is {'.'.join(map(str, version))}, at {executable}", file=sys.stderr)
print(executable)
