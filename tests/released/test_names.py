"""No name, argument, default, attribute or flag of a release goes."""

import argparse
import dataclasses

import numpy as np
import pymanopt
import pytest

import manifold_tc as mtc
from tests.released import recorded, short_name
from tests.released.interface import broken, describe_command, describe_instance, read_table
from tests.released.signatures import differences, signature
from tests.released.subjects import describe_choice, describe_package

INTERFACES = recorded("interface.txt")
CHOICES = {
    line: result
    for path in recorded("choices.txt")
    for line, result in read_table(path.read_text("utf-8")).items()
}


WIDENED = {
    # None stands for the problem's own solver, which for a pymanopt problem is still trust regions.
    "mtc.minimize changed the default of optimizer from 'trust_regions' to None",
    # Beside a given reg it is still 0. Otherwise held-out entries choose it, as they do reg.
    "mtc.AsMatrix changed the default of mode from 0 to None",
}


def broken_since(path):
    found = broken(read_table(path.read_text("utf-8")), describe_package())
    return [line for line in found if line not in WIDENED]


def test_minimize_still_runs_trust_regions_on_a_pymanopt_problem():
    sphere = pymanopt.manifolds.Sphere(5)
    cost = pymanopt.function.autograd(sphere)(lambda x: (x**2) @ np.arange(5.0))
    problem = pymanopt.Problem(sphere, cost)
    assert mtc.minimize(problem).history == mtc.minimize(problem, "trust_regions").history


@pytest.mark.slow
@pytest.mark.parametrize("path", INTERFACES, ids=short_name)
def test_the_released_interface_is_whole(path):
    assert broken_since(path) == []


@pytest.mark.parametrize("line", CHOICES)
def test_an_option_takes_its_released_names(line):
    assert describe_choice(*line.rsplit(" ", 1)) == CHOICES[line]


def test_the_guard_sees_changes_to_the_package(monkeypatch):
    monkeypatch.setattr(mtc, "__all__", [name for name in mtc.__all__ if name != "core_cp"])
    monkeypatch.delattr(mtc.Completion, "top_k")
    monkeypatch.setattr(mtc.Completion, "interval", lambda self, indices, level=0.95: None)
    monkeypatch.setattr(mtc, "load", lambda path, trusted: None)
    monkeypatch.setattr(mtc.metrics, "rmse", lambda actual, predicted: None)
    monkeypatch.setattr(mtc.Completion, "an_addition", 1, raising=False)
    assert set(broken_since(INTERFACES[0])) == {
        "mtc.core_cp is gone",
        "<Completion>.top_k is gone",
        "<Completion>.interval changed the default of level from 0.9 to 0.95",
        "mtc.load now requires trusted",
        "mtc.metrics.rmse moved the argument predicted",
        "mtc.metrics.rmse moved the argument actual",
    }


@pytest.mark.parametrize(
    ("old", "new", "found"),
    [
        ("(a, b=1)", "(a)", "lost the argument b"),
        ("(a, b=1)", "(a, c=1)", "lost the argument b"),
        ("(a)", "(a, /)", "lost the argument a"),
        ("(a, b=1)", "(a, c=0, b=1)", "moved the argument b"),
        ("(a, b=1)", "(a, *, b=1)", "moved the argument b"),
        ("(a, b=1)", "(a, b=2)", "changed the default of b from 1 to 2"),
        ("(*, b=None)", "(*, b)", "now requires b"),
        ("(a)", "(a, *, b)", "now requires b"),
        ("(a, **options)", "(a)", "no longer takes **arguments"),
        ("(*items)", "(a=1, *items)", "put a before *arguments"),
    ],
)
def test_a_signature_that_breaks_a_call_is_found(old, new, found):
    assert found in differences(old, new)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("(a, b=1)", "(a, b=1, c=2, *, d=None, **more)"),
        ("(a, b)", "(a, b=1)"),
        ("(a, *, b=1, c=2)", "(a, c=2, *, new=0, b=1)"),
        ("(a, /)", "(renamed)"),
    ],
)
def test_a_signature_may_grow(old, new):
    assert differences(old, new) == []


def test_a_dataclass_default_is_compared_by_value():
    def options(loss):
        made = ("loss", object, dataclasses.field(default_factory=lambda: loss))
        return signature(dataclasses.make_dataclass("Options", [made]))

    assert differences("(loss=Huber(scale=2.0))", options(mtc.Huber(2.0))) == []
    assert differences("(loss=Huber(scale=2.0))", options(mtc.Huber(3.0))) == [
        "changed the default of loss from Huber(scale=2.0) to Huber(scale=3.0)"
    ]


def test_a_member_keeps_its_kind():
    class Changed:
        rank = 1

        def shape(self):
            pass

        to_dense = property()

    released = {"x.rank": "field", "x.shape": "", "x.to_dense": "()"}
    assert broken(released, describe_instance("x", Changed())) == [
        "x.rank was field and is an attribute",
        "x.shape was an attribute and is ()",
        "x.to_dense was () and is an attribute",
    ]


def command(flags=("-g", "--gaps"), extra=None, **changes):
    parser = argparse.ArgumentParser()
    child = parser.add_subparsers().add_parser("run")
    child.add_argument(*flags, **{"choices": ("all", "listed"), "default": "all", **changes})
    if extra:
        child.add_argument(extra)
    return describe_command("tool", parser)


@pytest.mark.parametrize(
    ("changes", "found"),
    [
        ({"flags": ["--gaps"]}, ["tool run -g is gone"]),
        ({"choices": ["all"]}, ["tool run --gaps listed is gone"]),
        ({"default": "listed"}, ["tool run changed the default of gaps from 'all' to 'listed'"]),
        ({"required": True}, ["tool run now requires gaps"]),
        ({"extra": "input"}, ["tool run now requires input"]),
        ({"nargs": 2}, ["tool run --gaps was = one value and is = 2 values"]),
        ({"extra": "--new", "choices": ["all", "listed", "none"]}, []),
    ],
)
def test_a_change_to_a_flag_is_found(changes, found):
    assert broken(command(), command(**changes)) == found
