"""Warnings have classes and codes, and the manual lists each code."""

import ast
import pickle
import re
import threading
import warnings
from pathlib import Path

import pytest

import manifold_tc as mtc
from benchmarks.harness import ROOT
from manifold_tc.data.messages import muted, warn

NOTE = mtc.FitWarning("The fit is poor.", "Raise the rank.", code="poor")


@pytest.fixture(scope="module")
def calls():
    """Every call in the package, with the name of its file."""
    return [
        (path.name, node)
        for path in Path(mtc.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call)
    ]


@pytest.mark.slow
def test_the_manual_lists_exactly_the_codes_that_are_raised(calls):
    raised = {"from-earlier-release"}  # a migration writes it
    for file, call in calls:
        if re.fullmatch(r"(Data|Fit|Unconverged)Warning", ast.unparse(call.func)):
            codes = [keyword.value for keyword in call.keywords if keyword.arg == "code"]
            assert codes, f"{file}:{call.lineno} gives no code"
            raised |= {code.value for code in codes if isinstance(code, ast.Constant)}
    rows = re.findall(r"^\| (`.*?`) \|", (ROOT / "docs/warnings.md").read_text("utf-8"), re.M)
    assert set(re.findall(r"`([\w-]+)`", " ".join(rows))) == raised


def test_every_warning_is_raised_in_one_place(calls):
    assert {file for file, call in calls if ast.unparse(call.func) == "warnings.warn"} == {
        "messages.py"
    }


def test_a_warning_keeps_its_parts_when_raised_and_pickled():
    with pytest.warns(UserWarning, match="^The fit is poor. Raise the rank.$") as said:
        warn(NOTE)
    assert said[0].filename == __file__
    copy = pickle.loads(pickle.dumps(said[0].message))
    assert (type(copy), copy.code, copy.remedy) == (mtc.FitWarning, "poor", "Raise the rank.")


def test_muting_holds_for_one_code_in_one_thread():
    with warnings.catch_warnings(record=True) as said, muted("poor"):
        warnings.simplefilter("always")
        warn(NOTE)
        warn(mtc.DataWarning("Another.", code="other"))
        thread = threading.Thread(target=warn, args=[NOTE])
        thread.start()
        thread.join()
    assert [warning.message.code for warning in said] == ["other", "poor"]
