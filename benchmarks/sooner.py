"""CP and Tucker beside pyttb and TensorLy: the time to a test error of 1e-6, on one thread."""

from __future__ import annotations

import logging
import math
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import manifold_tc as mtc
from manifold_tc.metrics import relative_error
from manifold_tc.tensors.offsets import simple_means

from .harness import median_timed, print_table, run_parts, threads, timed
from .tucker import Case

SIZE, RANK, OBSERVED, TARGET = 200, 5, 0.05, 1e-6
#: Seconds after which a peer is stopped. It counts with that time, which understates our lead.
CAP = float(os.environ.get("MANIFOLD_TC_PEER_SECONDS", 200))


class Finished(Exception):
    """A peer has met the target or the cap."""


class Race:
    """The data, and a clock that stands still while a peer's test error is measured."""

    def __init__(self, seed: int) -> None:
        self.seed, rng = seed, np.random.default_rng(seed)
        self.truth = mtc.CPTensor(rng.normal(size=(3, SIZE, RANK)))
        self.mask = rng.random(self.truth.shape) < OBSERVED
        self.data = self.truth.to_dense() * self.mask
        test = rng.integers(SIZE, size=(20_000, 3))
        self.test = test[~self.mask[tuple(test.T)]]
        self.began, self.seconds, self.error, self.iterations = 0.0, 0.0, 1.0, 0

    def test_error(self, model: Any) -> float:
        return relative_error(model.entries(self.test), self.truth.entries(self.test))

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

    def ours(self) -> tuple[float, float]:
        """The whole call from the array and its mask, run to its own end."""

        def fit() -> mtc.Completion:
            obs = mtc.Observations.from_dense(self.data, self.mask)
            return mtc.complete(obs, "cp", rank=RANK, reg=0)

        result, seconds = median_timed(fit)
        return seconds, self.test_error(result.tensor)


def gcp_opt(race: Race) -> None:
    import pyttb
    from pyttb.gcp.handles import Objectives
    from pyttb.gcp.optimizers import LBFGSB

    logging.disable(logging.WARNING)
    rng = np.random.default_rng([race.seed, 1])

    def watch(vector: np.ndarray) -> None:
        race.check([part.reshape(SIZE, -1, order="F") for part in np.split(vector, 3)])

    # Its own start is positive, which suits data of mean zero badly.
    start = pyttb.ktensor([np.asfortranarray(f) for f in rng.normal(size=(3, SIZE, RANK))])
    optimizer = LBFGSB(maxiter=10_000, factr=0, pgtol=0, callback=watch)
    data, mask = pyttb.tensor(race.data), pyttb.tensor(race.mask.astype(float))
    pyttb.gcp_opt(data, RANK, Objectives.GAUSSIAN, optimizer, start, mask, printitn=0)


def parafac(race: Race) -> None:
    from tensorly.decomposition import parafac

    def watch(model: Any, _error: float) -> None:
        race.check(list(model[1]))

    options = {"n_iter_max": 100_000, "tol": 1e-300, "random_state": race.seed, "callback": watch}
    parafac(race.data, RANK, mask=race.mask.astype(float), init="random", **options)


def tensorly_tucker(case: Case) -> tuple[float, float, int]:
    """Masked HOOI, resumed every ten iterations until it is at 1e-6 or out of time."""
    from tensorly.decomposition import tucker

    data, mask = np.full(case.obs.shape, case.obs.values.mean()), np.zeros(case.obs.shape)
    data[tuple(case.obs.indices.T)], mask[tuple(case.obs.indices.T)] = case.obs.values, 1
    # Its default start repeats a full SVD, and can take longer than all the iterations together.
    model, seconds = timed(
        tucker, data, [RANK] * 3, n_iter_max=1, svd="randomized_svd", random_state=0
    )
    iterations, error = 0, math.inf
    while error > TARGET and seconds < CAP:
        began = time.perf_counter()
        model = tucker(
            data, [RANK] * 3, n_iter_max=10, init=model, tol=0, mask=mask, random_state=0
        )
        seconds, iterations = seconds + time.perf_counter() - began, iterations + 10
        error = case.error(mtc.TuckerTensor(*model))
    return seconds, error, iterations


def _cp_draw(peer: Callable[[Race], None], seed: int) -> list[float]:
    """Our seconds and error; the peer's, and its iterations; the error of simple means."""
    race = Race(seed)
    means = race.test_error(simple_means(mtc.Observations.from_dense(race.data, race.mask)))
    return [*race.ours(), *race.run(peer), means]


def _tucker_draw(seed: int) -> Iterator[list[float]]:
    """The same for each of our two optimizers, beside one run of the peer."""
    case = Case((SIZE,) * 3, (RANK,) * 3, round(OBSERVED * SIZE**3), seed)
    theirs, means = tensorly_tucker(case), case.error(simple_means(case.obs))
    for optimizer in ("trust_regions", "conjugate_gradients"):
        options = {"rank": RANK, "reg": 0, "tol": TARGET / 2, "optimizer": optimizer}
        fit, seconds = median_timed(mtc.complete, case.obs, "tucker", **options)
        yield [seconds, case.error(fit.tensor), *theirs, means]


def _row(name: str, peer: str, draws: Any) -> list[Any]:
    draws = np.array(draws)
    seconds, error, *theirs, iterations, means = np.median(draws, axis=0)
    leads = draws[:, 2] / draws[:, 0]
    lead = f"{np.median(leads):.0f}× ({leads.min():.0f} to {leads.max():.0f})"
    return [name, seconds, error, peer, *theirs, f"{iterations:.0f}", means, len(draws), lead]


@threads(1)
def peers() -> None:
    def rows() -> Iterator[list[Any]]:
        yield _row('`"cp"`', "pyttb `gcp_opt`, L-BFGS-B", [_cp_draw(gcp_opt, k) for k in range(5)])
        yield _row('`"cp"`', "TensorLy `parafac`", [_cp_draw(parafac, k) for k in range(3)])
        regions, gradients = zip(*(list(_tucker_draw(seed)) for seed in range(3)), strict=True)
        yield _row('`"tucker"`, trust regions', "TensorLy `tucker`", regions)
        yield _row('`"tucker"`, conjugate gradients', "The same runs", gradients)

    header = ["Ours", "Seconds", "Error", "Peer", "Its seconds", "Its error", "Its iterations"]
    header += ["Simple means", "Draws", "Sooner (range)"]
    print_table(f"Time to a test error of {TARGET:g}", header, rows())


if __name__ == "__main__":
    run_parts(__doc__, {"peers": peers})
