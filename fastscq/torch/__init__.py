"""Fractional equations in PyTorch. It needs the extra `torch`, and `import fastscq` never imports it."""

import importlib.util

if importlib.util.find_spec("torch") is None:
    raise ModuleNotFoundError("fastscq.torch needs PyTorch: pip install 'fastscq[torch]'", name="torch")

from ._fdeint import fdeint

__all__ = ["fdeint"]
