"""Print the figures of the named sections of docs/benchmarks/, or of them all."""

from __future__ import annotations

import subprocess
import sys
from functools import partial

from .harness import ROOT, run_parts

#: Each section's commands. A module also runs alone, and has ``--help``.
SECTIONS = {
    "race": ["-m benchmarks.race"],
    "auto": [
        "-m benchmarks.gaps",
        "-m benchmarks.kinds",
        "-m benchmarks.auto",
        "-m benchmarks.sizes",
    ],
    "new-data": ["-m benchmarks.new_data"],
    "draws": ["-m benchmarks.draws"],
    "defaults": ["-m benchmarks.defaults --data birmingham,amino"],
    "trmm": ["-m benchmarks.trmm image real_ratings growth"],
    "tucker-cp": ["-m benchmarks.sooner", "-m benchmarks.tucker"],
    "native": ["-m benchmarks.native"],
    "nonnegative": ["-m benchmarks.nonnegative"],
    "complex": ["-m benchmarks.complex_values"],
    "convex": ["-m benchmarks.convex", "examples/phase_transition.py --paper"],
    "nort": ["-m benchmarks.nort"],
    "links": ["-m benchmarks.links"],
    "pursuit": ["-m benchmarks.pursuit"],
    "sklearn": ["-m benchmarks.real_data"],
    "scale": ["-m benchmarks.scale", "-m benchmarks.large_cube region tiles killed"],
    "kernels": ["-m benchmarks.kernels"],
    "solvers": [
        "-m benchmarks.optimizers",
        "-m benchmarks.terms",
        "-m benchmarks.own_costs",
        "-m benchmarks.mini_batches",
    ],
    "semidefinite": ["-m benchmarks.semidefinite"],
    "trains": ["-m benchmarks.tt", "-m benchmarks.tt_manifold", "-m benchmarks.train_equations"],
    "full": ["-m benchmarks.decompose"],
    "knowledge": ["-m benchmarks.knowledge"],
    "files": ["-m benchmarks.files", "-m benchmarks.tables", "-m benchmarks.startup"],
}


def run_section(name: str) -> None:
    """Each command has a process of its own, so that none inherits another's memory or threads."""
    for command in SECTIONS[name]:
        if status := subprocess.call([sys.executable, *command.split()], cwd=ROOT):
            raise SystemExit(status)


if __name__ == "__main__":
    run_parts(__doc__, {name: partial(run_section, name) for name in SECTIONS})
