import dataclasses
import errno
import json
import os
import re
import typing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import manifold_tc as mtc
from manifold_tc.io import archive, migrations, tags
from manifold_tc.tensors.factored import FactoredTensor
from tests.backends.catalogue import every_backend, fit_with
from tests.helpers import hide, random_cp
from tests.released.fills import summarise

DATA = hide(random_cp((8, 7, 6), 2), 0.7, noise=0.05)
GAPS = np.argwhere(np.isnan(DATA))
SAVED = Path(__file__).parents[1] / "saved_models"


@every_backend
def test_a_loaded_model_is_the_saved_one(backend, tmp_path):
    fit = fit_with(backend, DATA, max_iterations=10)
    fit.save(tmp_path / "model")
    loaded = mtc.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.predict(GAPS), fit.predict(GAPS))
    np.testing.assert_array_equal(loaded.fill(), fit.fill())
    np.testing.assert_array_equal(loaded.interval(GAPS), fit.interval(GAPS))
    for name in ("rank", "reg", "objective", "gap", "status", "history"):
        assert getattr(loaded, name) == getattr(fit, name)
    assert repr(loaded) == repr(fit)
    with np.load(tmp_path / "model", allow_pickle=False) as members:
        assert not any(members[name].dtype.hasobject for name in members)


def test_labels_survive(tmp_path):
    days = pd.date_range("2024-03-30", periods=8, tz="Europe/Paris", name="day")
    frame = pd.DataFrame(DATA[:, :, 0], index=days, columns=list("abcdefg"))
    fit = fit_with("trmm", frame)
    fit.save(tmp_path / "model.npz")
    loaded = mtc.load(tmp_path / "model.npz")
    pd.testing.assert_frame_equal(loaded.fill(), fit.fill())
    assert loaded.predict([(days[2], "c")]) == fit.predict(np.array([[2, 2]]))


class Quartic(mtc.Loss):
    def value(self, predicted, observed):
        return (predicted - observed) ** 2 / 2 + (predicted - observed) ** 4 / 4

    def derivative(self, predicted, observed):
        return (predicted - observed) + (predicted - observed) ** 3


class Doubled(Quartic):
    def mean(self, predicted):
        return 2 * predicted


@pytest.mark.slow
def test_a_users_loss_is_saved_unless_predictions_need_it(tmp_path):
    fit = fit_with("cp", DATA, loss=Quartic())
    fit.save(tmp_path / "model")
    loaded = mtc.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.interval(GAPS), fit.interval(GAPS))
    assert "Quartic" in repr(loaded)
    with pytest.raises(TypeError, match="pickle"):
        fit_with("cp", DATA, loss=Doubled()).save(tmp_path / "model")


@pytest.fixture
def saved(tmp_path):
    fit_with("trmm", DATA, max_iterations=2).save(tmp_path / "model.npz")
    return tmp_path / "model.npz"


def test_damaged_and_foreign_files_are_refused(saved):
    whole = saved.read_bytes()
    flipped = bytearray(whole)
    flipped[whole.index(DATA[~np.isnan(DATA)].tobytes())] ^= 0xFF
    for content in (b"", b"plain text", whole[: len(whole) // 2], whole[:-9], bytes(flipped)):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="not a manifold-tc model"):
            mtc.load(saved)
    np.savez(saved, values=np.arange(3))
    with pytest.raises(ValueError, match="not a manifold-tc model"):
        mtc.load(saved)


def test_a_later_format_asks_for_an_upgrade(saved):
    with np.load(saved) as file:
        members = dict(file)
    manifest = json.loads(members["manifest"].tobytes()) | {"version": archive.VERSION + 1}
    np.savez(saved, **members | {"manifest": np.frombuffer(json.dumps(manifest).encode(), "u1")})
    with pytest.raises(ValueError, match="Upgrade"):
        mtc.load(saved)


def test_a_full_disk_leaves_the_earlier_file(saved, monkeypatch):
    def fail(file, **arrays):
        file.write(b"half")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = saved.read_bytes()
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="No space"):
        mtc.load(saved).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_each_tag_stands_for_its_own_dataclass():
    for tag in tags.PLACES:
        assert dataclasses.is_dataclass(tags.class_of(tag))
        assert tags.tag_of(tags.class_of(tag)) == tag


def test_every_public_method_loss_and_tensor_has_a_tag():
    bases = mtc.Method | mtc.Loss | mtc.Penalty | FactoredTensor
    for name in mtc.__all__:
        kind = getattr(mtc, name)
        if dataclasses.is_dataclass(kind) and issubclass(kind, bases):
            assert tags.tag_of(kind) == name


def test_a_class_can_be_renamed_and_moved(saved, monkeypatch):
    moved = type("Moved", (mtc.TRMM,), {"__module__": "manifold_tc.api"})
    monkeypatch.setattr("manifold_tc.api.Moved", moved, raising=False)
    monkeypatch.setitem(tags.PLACES, "TRMM", "api.Moved")
    assert type(mtc.load(saved).method) is moved


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.npz")), ids=lambda path: path.stem)
def test_a_released_file_still_opens_whole(path):
    expected = json.loads((SAVED / "expected.json").read_text())[path.stem]
    fit, indices = mtc.load(path), np.array(expected["indices"])
    np.testing.assert_allclose(fit.predict(indices), expected["predict"], rtol=1e-6)
    holds_intervals = fit._result.calibration is not None
    found, kept = np.array(fit.interval(indices, 0.8)), np.array(expected["interval"])
    if holds_intervals:
        np.testing.assert_allclose(found, kept, rtol=1e-6)
    else:  # they come from a new fit, on today's hold-out
        np.testing.assert_allclose(found.mean(axis=0), kept.mean(axis=0), rtol=1e-6)
        np.testing.assert_allclose(np.diff(found, axis=0), np.diff(kept, axis=0), rtol=0.25)
    assert fit.method.name == expected["method"]
    assert fit.status.message in repr(fit)
    if expected["fill"] is None:  # the entries stayed on their cluster
        with pytest.raises(ValueError, match="Use predict"):
            fit.fill()
        return
    assert type(filled := fit.fill()).__name__ == expected["fill"]
    found, kept = summarise(filled), json.loads((SAVED / "fills.json").read_text())[path.stem]
    assert found["layout"] == kept["layout"]
    np.testing.assert_allclose(found["sums"], kept["sums"], rtol=1e-5, atol=1e-4)


def test_every_released_class_is_in_a_released_file():
    held = set()
    for path in SAVED.glob("*.npz"):
        with np.load(path) as members:
            held.update(re.findall(r'"class": "(\w+)"', members["manifest"].tobytes().decode()))
    assert held == set(json.loads((SAVED / "fields.json").read_text()))


def test_no_released_tag_or_field_is_gone():
    for tag, stored in json.loads((SAVED / "fields.json").read_text()).items():
        assert set(stored) <= {field.name for field in dataclasses.fields(tags.class_of(tag))}


def test_the_notes_of_format_2_become_warnings():
    fit = mtc.load(SAVED.parent / "released/0.2.0/models/with_a_note.npz")
    (note,) = fit._result.notes
    assert isinstance(note, mtc.FitWarning) and note.code == "from-earlier-release"
    assert f"Warning: {note}" in repr(fit) and "No observation in" in note.fact


def test_notes_keep_their_class_and_code(tmp_path):
    data = DATA.copy()
    data[2] = np.nan
    with pytest.warns(mtc.DataWarning) as said:
        fit_with("cp", data).save(tmp_path / "model")
    assert mtc.load(tmp_path / "model")._result.notes == (said[0].message,)
    assert said[0].message.code == "empty-slice"


def test_a_migration_can_rename_a_field_at_any_depth(saved, monkeypatch):
    with np.load(saved) as file:
        members = dict(file)
    text = members["manifest"].tobytes().replace(b'"left":', b'"basis":')
    np.savez(saved.with_name("old.npz"), **members | {"manifest": np.frombuffer(text, "u1")})

    def rename(node):
        if node["class"] == "Unfolding":
            node["fields"]["left"] = node["fields"].pop("basis")
        return node

    expected = mtc.load(saved).to_dense()
    monkeypatch.setitem(migrations._MIGRATIONS, migrations.VERSION, rename)
    monkeypatch.setattr(migrations, "VERSION", migrations.VERSION + 1)
    np.testing.assert_array_equal(mtc.load(saved.with_name("old.npz")).to_dense(), expected)


def test_every_part_of_a_stored_class_can_be_stored():
    from manifold_tc.auto.protocol import Model

    def classes_in(annotation):
        yield annotation
        for inner in typing.get_args(annotation):
            yield from classes_in(inner)

    def subclasses(kind):
        return [kind, *(each for child in kind.__subclasses__() for each in subclasses(child))]

    stored = [tags.class_of(tag) for tag, place in tags.PLACES.items() if place.startswith("auto.")]
    parts = subclasses(Model)
    for kind in stored:
        names = [field.name for field in dataclasses.fields(kind)]
        hints = typing.get_type_hints(kind)
        parts += [part for name in names for part in classes_in(hints[name])]
    ours = {
        part
        for part in parts
        if dataclasses.is_dataclass(part) and part.__module__.startswith("manifold_tc.auto")
    }
    assert len(ours) > 30
    assert {part.__name__ for part in ours if tags.tag_of(part) is None} == set()
