"""CP beside pyttb and TensorLy on 200³ of rank 5 at 5% observed, and under gross outliers."""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import manifold_tc as mtc
from manifold_tc.tensors.offsets import simple_means

from .harness import print_table, run_parts, timed, with_medians

TARGET = 1e-6
#: Seconds after which a peer is stopped.
CAP = float(os.environ.get("MANIFOLD_TC_PEER_SECONDS", 200))


class Finished(Exception):
    """A peer has met the target or the cap."""


class Race:
    """The data, and a clock that stands still while a peer's test error is measured."""

    def __init__(self, seed: int, size: int = 200, rank: int = 5, observed: float = 0.05) -> None:
        self.seed, rng = seed, np.random.default_rng(seed)
        self.rank, self.truth = rank, mtc.CPTensor(rng.normal(size=(3, size, rank)))
        self.mask = rng.random(self.truth.shape) < observed
        self.data = self.truth.to_dense() * self.mask
        test = rng.integers(size, size=(20_000, 3))
        self.test = test[~self.mask[tuple(test.T)]]
        self.began, self.seconds, self.error, self.iterations = 0.0, 0.0, 1.0, 0

    def test_error(self, model: Any) -> float:
        expected = self.truth.entries(self.test)
        return float(np.linalg.norm(model.entries(self.test) - expected) / np.linalg.norm(expected))

    def check(self, factors: list[np.ndarray]) -> None:
        self.seconds = time.perf_counter() - self.began
        self.error, self.iterations = self.test_error(mtc.CPTensor(factors)), self.iterations + 1
        if self.error < TARGET or self.seconds > CAP:
            raise Finished
        self.began = time.perf_counter() - self.seconds

    def run(self, peer: Callable[[Race], None]) -> tuple[float, float, int]:
        self.began, self.iterations = time.perf_counter(), 0
        try:  # noqa: SIM105
            peer(self)
        except Finished:
            pass
        return self.seconds, self.error, self.iterations

    def ours(self) -> tuple[float, float, int]:
        """The whole call from the array and its mask, run to its own end."""

        def fit() -> mtc.Completion:
            obs = mtc.Observations.from_dense(self.data, self.mask)
            return mtc.complete(obs, "cp", rank=self.rank, reg=0)

        runs = [timed(fit) for _ in range(4)][1:]  # the first loads the kernels
        result = runs[0][0]
        seconds = float(np.median([seconds for _, seconds in runs]))
        return seconds, self.test_error(result.tensor), len(result.history)


def gcp_opt(race: Race) -> None:
    import pyttb
    from pyttb.gcp.handles import Objectives
    from pyttb.gcp.optimizers import LBFGSB

    logging.disable(logging.WARNING)
    size, rng = len(race.data), np.random.default_rng([race.seed, 1])

    def watch(vector: np.ndarray) -> None:
        race.check([part.reshape(size, -1, order="F") for part in np.split(vector, 3)])

    # Its own start is positive, which suits data of mean zero badly.
    start = pyttb.ktensor([np.asfortranarray(f) for f in rng.normal(size=(3, size, race.rank))])
    optimizer = LBFGSB(maxiter=10_000, factr=0, pgtol=0, callback=watch)
    data, mask = pyttb.tensor(race.data), pyttb.tensor(race.mask.astype(float))
    pyttb.gcp_opt(data, race.rank, Objectives.GAUSSIAN, optimizer, start, mask, printitn=0)


def parafac(race: Race) -> None:
    from tensorly.decomposition import parafac

    def watch(model: Any, _error: float) -> None:
        race.check(list(model[1]))

    options = {"n_iter_max": 100_000, "tol": 1e-300, "random_state": race.seed, "callback": watch}
    parafac(race.data, race.rank, mask=race.mask.astype(float), init="random", **options)


def beside(name: str, peer: Callable[[Race], None], draws: int) -> None:
    """A peer that is stopped at the cap counts with that time, which understates our lead."""

    def row(seed: int) -> list[float]:
        race = Race(seed)
        means = race.test_error(simple_means(mtc.Observations.from_dense(race.data, race.mask)))
        ours, theirs = race.ours(), race.run(peer)
        return [*ours, *theirs, theirs[0] / ours[0], means]

    header = ["Draw", "Our seconds", "Test error", "Iterations", "Its seconds", "Test error"]
    header += ["Iterations", "Our lead", "Simple means' error"]
    title = f'Time to a test error of {TARGET:g}: "cp" beside {name}'
    print_table(title, header, with_medians(map(row, range(draws))))


def outliers() -> None:
    rng = np.random.default_rng(0)
    truth = mtc.CPTensor(rng.normal(size=(3, 60, 5))).to_dense()
    truth /= truth.std()
    noisy = truth + 0.01 * rng.normal(size=truth.shape)
    noisy += (rng.random(truth.shape) < 0.1) * rng.normal(0, 10, truth.shape)
    hidden = rng.random(truth.shape) > 0.1

    def rows() -> Iterator[list[Any]]:
        squared = None
        for loss in ("squared", "huber", "generalized_huber", "l1_l2", "fair", "cauchy"):
            fit = mtc.complete(np.where(hidden, np.nan, noisy), "cp", rank=5, loss=loss)
            error = float(np.sqrt(np.mean((fit.to_dense() - truth)[hidden] ** 2)))
            squared = squared or error
            yield [loss, error, error / squared]

    title = "60³ of rank 5, 10% observed, a tenth of those off by ten deviations"
    print_table(title, ["Loss", "Relative test error", "Beside squared"], rows())


if __name__ == "__main__":
    parts = {
        "pyttb": lambda: beside("pyttb gcp_opt, L-BFGS-B", gcp_opt, draws=5),
        "tensorly": lambda: beside("TensorLy parafac", parafac, draws=3),
        "outliers": outliers,
    }
    run_parts(__doc__, parts)
