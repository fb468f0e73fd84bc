"""``"auto"`` on twelve other kinds of data, beside what each field uses.

The peers are not run here. Each figure is the one recorded with its case, for a short
implementation at its best setting on the test entries.
"""

from __future__ import annotations

import statistics
import sys
from collections.abc import Iterator
from typing import Any

from .gap_cases import load_gap_case
from .gap_peers import simple_means
from .gaps import LEVEL, run_auto
from .harness import print_table

#: Each case's best peer, and its test RMSE.
PEERS = {
    "llm_scores": ("softImpute", 0.708),
    "mocap": ("A rigid body", 9.33),
    "violin": ("Janssen's autoregression", 0.0293),
    "smoking_early": ("Elastic net", 12.3),
    "nh4": ("LightGBM on moved gaps", 1.44),
    "dem": ("Radial splines", 44.1),
    "icu": ("LightGBM on near readings", 0.507),
    "proteomics": ("softImpute", 0.669),
    "flux": ("LightGBM", 0.391),
    "gdsc": ("softImpute", 25.8),
    "obesity_mar": ("missForest", 0.743),
    "latency": ("ALS with the transpose", 64.5),
}


def rows(names: list[str]) -> Iterator[list[Any]]:
    ratios = []
    for name in names:
        case = load_gap_case(name, "kinds")
        run, (peer, error) = run_auto(case), PEERS[name]
        ratios.append(run.rmse / error)
        means = case.errors(simple_means(case))[0]
        cover = f"{run.coverage:.1%}"
        yield [name, run.rmse, means, peer, error, f"{ratios[-1]:.2f}", cover, run.cpu_seconds]
    yield ["Geometric mean", "", "", "", "", f"{statistics.geometric_mean(ratios):.3f}", "", ""]


if __name__ == "__main__":
    header = ["Case", "RMSE", "Simple means", "Best peer", "Its RMSE", "Ratio"]
    header += [f"{LEVEL:.0%} coverage", "CPU seconds"]
    print_table("Other kinds of data", header, rows(sys.argv[1:] or list(PEERS)))
