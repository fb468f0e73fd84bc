"""This checkout beside another, such as the last release: no fit should have become slower.

    git worktree add ../release COMMIT && python -m benchmarks.release ../release

Each checkout runs in a process of its own. They take turns, so that both meet the same noise.
"""

from __future__ import annotations

import argparse
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import numpy as np

from .harness import ROOT, print_table, timed

#: Each fit's data, method and options.
FITS = {
    "trmm, baboon": ("baboon", "trmm", {"rank": (10, 10, 3), "reg": 1.0}),
    "trmm, search on birmingham": ("birmingham", "trmm", {}),
    "trmm, ratings": ("ratings", "trmm", {"rank": (10, 10, 1), "reg": 1e4, "max_iterations": 3}),
    "cp, exact": ("exact", "cp", {"rank": 5, "reg": 0}),
    "cp, search on amino": ("amino", "cp", {}),
    "cp, ratings": ("ratings", "cp", {"rank": 10, "reg": 3.0, "max_iterations": 20}),
    "tucker, exact": ("exact", "tucker", {"rank": 5, "reg": 0}),
    "tucker, search on amino": ("amino", "tucker", {}),
    "tucker, ratings": ("ratings", "tucker", {"rank": 5, "reg": 1e-6, "max_iterations": 8}),
    "auto, birmingham": ("birmingham", "auto", {}),
    "auto, baboon": ("baboon", "auto", {}),
    "auto, hangzhou": ("hangzhou", "auto", {}),
}


@cache
def _data(name: str) -> tuple:
    """Training indices, values and shape, then test indices and values."""
    from .cases import load_case
    from .ratings import ratings

    if name == "ratings":
        made = ratings(500_000, (7000, 2000, 100))
        return made.indices, made.values, made.shape, made.test_indices, made.test_values
    if name == "exact":
        rng = np.random.default_rng(0)
        truth = np.einsum("ir,jr,kr->ijk", *rng.normal(size=(3, 200, 5)))
        train, test = rng.random(truth.shape) < 0.05, rng.random(truth.shape) < 0.005
    else:
        case = load_case(name)
        truth, train, test = case.truth, case.train, case.test
    test &= ~train
    return np.argwhere(train), truth[train], truth.shape, np.argwhere(test), truth[test]


def _use(checkout: str) -> None:
    sys.path.insert(0, checkout)
    warnings.simplefilter("ignore")


def _fit(name: str) -> tuple[float, float, float, str]:
    """The seconds, the test RMSE, that of the mean, and where the package came from."""
    import manifold_tc as mtc

    data, method, options = FITS[name]
    *train, indices, values = _data(data)
    fit, seconds = timed(lambda: mtc.complete(mtc.Observations(*train), method, **options))
    errors = fit.predict(indices) - values, train[1].mean() - values
    ours, mean = (float(np.sqrt(np.mean(each**2))) for each in errors)
    return seconds, ours, mean, mtc.__file__


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--only", default="", help="a part of the names of the fits to run")
    given = parser.parse_args()
    spawn = multiprocessing.get_context("spawn")
    pools = [ProcessPoolExecutor(1, spawn, _use, (path,)) for path in (str(ROOT), given.checkout)]

    def row(name: str) -> list:
        # The first run of each loads or compiles the kernels.
        runs = [[pool.submit(_fit, name).result() for pool in pools] for _ in range(given.runs + 1)]
        (_, error, mean, ours), (_, other_error, _, theirs) = runs[0]
        assert ours != theirs, "both sides imported the same checkout"
        seconds = np.array([[side[0] for side in run] for run in runs[1:]])
        ratio = float(np.median(seconds[:, 0] / seconds[:, 1]))
        return [name, *np.median(seconds, axis=0).tolist(), ratio, error, other_error, mean]

    header = ["Fit", "Seconds", "Other's", "Ratio", "Test RMSE", "Other's", "The mean's"]
    print_table(f"Beside {given.checkout}", header, (row(n) for n in FITS if given.only in n))


if __name__ == "__main__":
    main()
