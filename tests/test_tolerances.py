"""A comparison that leaves a tolerance to its default can pass for a reason that nobody chose."""

import ast
from pathlib import Path

ROOT = Path(__file__).parents[1]


def _comparisons_with_a_default(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Call) and ast.unparse(node.func).endswith("allclose"):
            given = {keyword.arg for keyword in node.keywords}
            if not given >= {"rtol", "atol"}:
                yield node.lineno


def test_a_missing_tolerance_is_found():
    source = "np.allclose(a, b, atol=1)\nassert_allclose(a, b, rtol=1)\nnp.allclose(a, b, rtol=0, atol=1)"
    assert list(_comparisons_with_a_default(source)) == [1, 2]


def test_every_allclose_states_both_tolerances():
    files = [file for folder in ("tests", "benchmarks", "examples") for file in (ROOT / folder).rglob("[!.]*.py")]
    found = [f"{file}:{line}" for file in files for line in _comparisons_with_a_default(file.read_text())]
    assert not found, "state both rtol and atol"
