"""No run depends on the standard streams."""

import errno
import io
import sys
import types

import pytest
from scipy.special import erfcx

import fastscq as fs
from fastscq._jit import notice


class _Broken(io.StringIO):
    """A terminal that is lost after its first text."""

    def isatty(self):
        return True

    def write(self, text):
        if self.getvalue():
            raise OSError(errno.EPIPE, "Broken pipe")
        return super().write(text)


def _closed():
    stream = io.TextIOWrapper(io.BytesIO())
    stream.close()
    return stream


STREAMS = {"none": lambda: None, "closed": _closed, "broken": _Broken}
each_stream = pytest.mark.parametrize("kind", STREAMS)


def _decay(**options):
    return fs.solve_fde(lambda t, y: -y, 0.5, (0, 1), 1.0, progress=True, **options).y[-1]


@each_stream
@pytest.mark.parametrize("options", [{"steps": 200}, {}], ids=str)
def test_progress_needs_no_standard_error(kind, options, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", STREAMS[kind]())
        assert abs(_decay(**options) - erfcx(1)) < 1e-5
    assert capsys.readouterr() == ("", "")


@each_stream
def test_progress_needs_no_standard_output(kind, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", STREAMS[kind]())
        _decay()
    assert "100%" in capsys.readouterr().err


@each_stream
def test_the_notice_of_compiling_needs_no_standard_error(kind, monkeypatch, capsys):
    started = types.SimpleNamespace(data={"dispatcher": types.SimpleNamespace(is_inner=False)})
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", STREAMS[kind]())
        notice._Notice(types.SimpleNamespace).on_start(started)
    assert capsys.readouterr() == ("", "")
