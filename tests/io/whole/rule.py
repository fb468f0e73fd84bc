"""The rule itself. Each container and format only says how its own library reads it."""

import warnings
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

#: A fit that takes milliseconds, as arguments of `complete` and as flags.
QUICK = {"method": "cp", "rank": 1, "reg": 1e-6}
QUICK_FLAGS = ("--method", "cp", "--rank", "1", "--reg", "1e-6")


@dataclass
class Reading:
    """A container or a file, as its own library shows it.

    `cells` maps each variable, column or band to a masked array, which is masked in the gaps.
    `facts` holds all the rest: types, index, attributes. A key is the tuple of words that a
    warning must contain if that fact changes, such as ("rain", "type").
    """

    cells: dict = field(default_factory=dict)
    facts: dict = field(default_factory=dict)


def assert_whole(before, after, said="", added=(), stay_empty=()):
    """Given cells are exactly equal and in their order, gaps are filled, and changes are named.

    `said` is the text of the warnings. `added` names the cells that the output gains, and
    `stay_empty` those that are not filled.
    """
    assert [name for name in after.cells if name not in added] == list(before.cells)
    for name, given in before.cells.items():
        result, gaps = after.cells[name], np.ma.getmaskarray(given)
        assert result.shape == given.shape, name
        # As Python objects, since NumPy would compare a 64-bit id with a float as two floats.
        assert result[~gaps].tolist() == given[~gaps].tolist(), name
        left = gaps if name in stay_empty else np.zeros_like(gaps)
        assert np.array_equal(np.ma.getmaskarray(result), left), name
    for words, fact in before.facts.items():
        if words not in after.facts or not _same(fact, after.facts[words]):
            named = all(str(word) in said for word in words)
            assert named, f"{words}: {fact!r} became {after.facts.get(words)!r}, unannounced"


def _same(first, second):
    """Equality that tells 1 from 1.0 and int16 from int32, and takes NaN for equal to NaN."""
    return repr(first) == repr(second)


@contextmanager
def listening():
    """Collects the text of each warning in the list that it gives."""
    said = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: said.append(str(message))
        yield said
