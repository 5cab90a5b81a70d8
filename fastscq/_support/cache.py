"""A disk cache for kernels that is never stale and that processes can share.

Numba's own index notices edits only in a kernel's own file, and two processes can race to number its entries. Here
each compiled kernel is one checksummed file, named after the whole package's source and written by a rename.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import uuid
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, config, serialize


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _source_digest() -> str:
    files = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return _digest(b"".join(file.read_bytes() for file in files))


SOURCE_DIGEST = _source_digest()


class _KernelFiles:
    """The compiled forms of one function."""

    def __init__(self, folder: str, name: str) -> None:
        self._folder, self._name = Path(folder), name

    def _path(self, key: Any) -> Path:
        flags = (numba.__version__, sys.implementation.cache_tag, config.BOUNDSCHECK, int(config.OPT))
        return self._folder / f"{self._name}-{SOURCE_DIGEST}-{_digest(repr((key, flags)).encode())}.nbc"

    def load(self, key: Any) -> Any:
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, payload = stored[:16], stored[16:]
        return pickle.loads(payload) if checksum == _digest(payload).encode() else None

    def save(self, key: Any, data: Any) -> None:
        payload = serialize.dumps(data)
        temporary = self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            temporary.write_bytes(_digest(payload).encode() + payload)
            os.replace(temporary, self._path(key))
        finally:
            temporary.unlink(missing_ok=True)
        self.flush()

    def flush(self) -> None:
        """Remove what other versions of the source left."""
        for file in self._folder.glob(f"{self._name}-*.nbc"):
            if SOURCE_DIGEST not in file.name:
                file.unlink(missing_ok=True)


class _KernelCache(caching.FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _KernelFiles(self.cache_path, f"{function.__module__}.{function.__name__}")

    def save_overload(self, signature: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk costs a compilation next time, not this run
            super().save_overload(signature, data)


def enable_cache(dispatcher: Any) -> None:
    """Cache `dispatcher` on disk, if anywhere is writable."""
    with contextlib.suppress(RuntimeError, OSError):
        dispatcher._cache = _KernelCache(dispatcher.py_func)
