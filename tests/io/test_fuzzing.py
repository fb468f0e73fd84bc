"""A short seeded run of each fuzzer in `fuzzing`, and what longer runs have found."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import manifold_tc as mtc
from manifold_tc.io.formats.tns_kernels import parse_lines
from tests.io import fuzzing

SAVED = Path(__file__).parents[1] / "saved_models"


@pytest.mark.slow
def test_the_tns_reader_with_bounds_checks(tmp_path):
    program = (
        "import pathlib, sys; from tests.io.fuzzing import run; path = pathlib.Path(sys.argv[1]);"
        "run('scan', path, range(3000)); run('tns', path, range(300))"
    )
    settings = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    run = subprocess.run(
        [sys.executable, "-c", program, tmp_path / "input"],
        cwd=SAVED.parent.parent,
        env=os.environ | settings,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr


@pytest.mark.slow
def test_the_model_loader(tmp_path):
    fuzzing.run("model", tmp_path / "input", range(300))


@pytest.mark.parametrize("text", ["1 2", "1 2 # comment", "1 2e0"])
def test_the_scan_stops_at_the_end_of_text_without_a_line_end(text):
    assert parse_lines(text.encode(), 2).tolist() == [1, 2]


def entries(content):
    return content["entries"]["tuple"]


def fit(content):
    return content["fit"]["fields"]


def term(content):
    return fit(content)["tensor"]["fields"]["terms"]["tuple"][0]["fields"]


def spread(content):
    return fit(content)["calibration"]["fields"]["spread"]["fields"]


def changed(tmp_path, model, change):
    """A file with right checksums, whose parts `change` has altered."""
    with np.load(SAVED / f"{model}.npz") as file:
        arrays = dict(file)
    manifest = json.loads(arrays["manifest"].tobytes())

    def edit(node, function):
        arrays[node["array"]] = function(arrays[node["array"]])

    content = dict(manifest["content"]["dict"])
    change(content, edit)
    manifest["content"]["dict"] = list(content.items())
    arrays["manifest"] = np.frombuffer(json.dumps(manifest).encode(), np.uint8)
    np.savez(tmp_path / "model.npz", **arrays)
    return tmp_path / "model.npz"


DAMAGE = {
    "a short factor": ("trmm", lambda c, edit: edit(term(c)["left"], lambda a: a[:-1])),
    "too few fibres": ("trmm", lambda c, edit: edit(term(c)["right"], lambda a: a[:-1])),
    "an entry twice": ("cp", lambda c, edit: edit(entries(c)[0], lambda a: a * 0)),
    "an infinite value": ("cp", lambda c, edit: edit(entries(c)[1], lambda a: a + np.inf)),
    "no method": ("cp", lambda c, edit: fit(c).update(method="x")),
    "no form": ("cp", lambda c, edit: c.update(form="x")),
    "a broken calibration": ("auto", lambda c, edit: spread(c).update(dict.fromkeys(spread(c)))),
    "a list for a number": ("auto", lambda c, edit: spread(c).update(unit=[1.0, 1.0])),
    "an array used twice": ("cp", lambda c, edit: c.update(more=[entries(c)[0]] * 2)),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_parts_that_do_not_fit_together_are_refused_at_loading(tmp_path, damage):
    model, change = DAMAGE[damage]
    assert mtc.load(changed(tmp_path, model, lambda content, edit: None)).fill().ndim == 3
    with pytest.raises(ValueError, match="truncated or damaged"):
        mtc.load(changed(tmp_path, model, change))


def test_damaged_labels_leave_the_predictions(tmp_path):
    path = changed(tmp_path, "cp", lambda c, edit: c["form"]["fields"].update(dtype="-1"))
    model = mtc.load(path)
    np.testing.assert_array_equal(model.to_dense(), mtc.load(SAVED / "cp.npz").to_dense())
    with pytest.raises(ValueError, match="model.npz, which may be damaged"):
        model.fill()
