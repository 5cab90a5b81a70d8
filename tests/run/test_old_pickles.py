"""A pickle names its class's module, so a class that moves must stay reachable where a release had it."""

import pickle
from pathlib import Path

import fastscq as fs


def test_a_multiterm_pickled_by_0_2_0_opens():
    stored = Path(__file__).parents[1] / "data" / "format2" / "multiterm.pickle"
    assert pickle.loads(stored.read_bytes()) == fs.MultiTerm([0.5, 1], [1, 2])
