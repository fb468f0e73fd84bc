"""Record what this version promises: ``python -m tests.released.record``, once for each release.

It writes the interface, the manual's programs, saved models and checkpoints to a new folder beside
this file. A folder that is there is never written again.
"""

import json
import re
from pathlib import Path

import numpy as np

import manifold_tc as mtc

from . import FOLDER, checkpoints, models
from .interface import write_table
from .programs import program_in, sources
from .subjects import CHOICES, describe_choice, describe_package

# Spellings that are accepted, though no error message lists them.
_ALIASES = {"HoMP loss": ["generalised_huber", "generalized-huber", "l1-l2", "l1l2"]}


def _names_of(option):
    """The names that an option takes, from the error for one that it does not."""
    try:
        CHOICES[option]("?")
    except ValueError as error:
        return re.findall(r"'(\w+)'", str(error)) + _ALIASES.get(option, [])
    raise AssertionError(f"{option} takes any name.")


def record_interface(folder):
    (folder / "interface.txt").write_text(
        write_table(describe_package(promised_only=True)), "utf-8"
    )
    choices = {
        f"{option} {name}": describe_choice(option, name)
        for option in CHOICES
        for name in _names_of(option)
    }
    (folder / "choices.txt").write_text(write_table(choices), "utf-8")


def record_programs(folder):
    root = Path(mtc.__file__).parents[1]
    for path in sources(root):
        if program := program_in(path):
            copy = folder / f"{path.relative_to(root)}.txt"  # so that no formatter touches it
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_text(program, "utf-8")


def record_checkpoints(folder):
    folder.mkdir()
    np.save(folder / "data.npy", data := checkpoints.make_data())
    lines = []
    for name in checkpoints.CALLS:
        fit = checkpoints.call(name, data, checkpoint=folder / f"{name}.npz")
        lines.append(f'"{name}": {json.dumps(fit.predict(checkpoints.probes(data)).tolist())}')
    (folder / "predictions.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record_models(folder):
    folder.mkdir()
    lines = []
    for name, call in models.CALLS.items():
        fit = call()
        described = models.describe(fit)  # before saving, so that the file holds its calibration
        fit.save(folder / f"{name}.npz")
        lines.append(f'"{name}": {json.dumps(described)}')
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    (release := FOLDER / mtc.__version__).mkdir()
    record_interface(release)
    record_programs(release / "programs")
    record_models(release / "models")
    record_checkpoints(release / "checkpoints")
