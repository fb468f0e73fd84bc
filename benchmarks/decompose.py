"""Full tensors and tensors with few gaps, beside pyttb and TensorLy, in processor seconds.

Each peer runs at several settings. Its row is the quickest whose error is within 0.1% of ours or,
if none is, the one with the least error. A peer's time leaves out building its own tensor type.
"""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyttb
import tensorly.decomposition as tld
from PIL import Image

import manifold_tc as mtc

from .harness import cpu_timed, data_path, print_table, run_parts, threads

SAME_ERROR = 1.001
HEADER = ["Data", "Form", "By", "Seconds", "Error", "Times ours"]
Settings = dict[str, Callable[[], Any]]


def noisy_cp(rank: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A 200³ tensor with Gaussian factors, and a copy with 10% noise."""
    rng = np.random.default_rng(seed)
    truth = mtc.CPTensor(rng.normal(size=(3, 200, rank))).to_dense()
    return truth, truth + 0.1 * truth.std() * rng.normal(size=truth.shape)


def error_of(model: Any, reference: np.ndarray) -> float:
    """The relative error of our tensor or a peer's."""
    if isinstance(model, pyttb.ktensor | pyttb.ttensor):
        model = mtc.from_pyttb(model)
    elif not hasattr(model, "to_dense"):
        model = mtc.from_tensorly(model)
    return float(np.linalg.norm(model.to_dense() - reference) / np.linalg.norm(reference))


def seeded(function: Callable[..., Any], seed: int, *args: Any, **options: Any) -> Any:
    """Call a function of pyttb, which draws from NumPy's global generator, for its model."""
    np.random.seed(seed)  # noqa: NPY002
    return function(*args, printitn=0, **options)[0]


def peers(array: np.ndarray, form: str, rank: int) -> dict[str, Settings]:
    """Each peer's settings on a full array."""
    held = pyttb.tensor(array)
    ranks = [min(rank, size) for size in array.shape]
    if form == "cp":
        parafac = partial(tld.parafac, array, rank, tol=1e-4)
        tensorly = {
            f"random start {seed}": partial(parafac, init="random", random_state=seed)
            for seed in range(3)
        }
        tensorly["SVD start"] = partial(parafac, svd="randomized_svd", random_state=0)
        als = {f"random start {s}": partial(seeded, pyttb.cp_als, s, held, rank) for s in range(3)}
        als["SVD start"] = partial(seeded, pyttb.cp_als, 0, held, rank, init="nvecs")
        if rank >= min(array.shape):  # pyttb's SVD start needs a column for each component
            del als["SVD start"]
        return {"TensorLy": tensorly, "pyttb": als}
    if form == "tucker":
        tucker = partial(tld.tucker, array, ranks, init="random", random_state=0)
        return {
            "TensorLy": {f"{n} sweeps": partial(tucker, n_iter_max=n) for n in (1, 2, 3, 20)},
            "pyttb": {
                "hosvd": partial(pyttb.hosvd, held, 1e-9, verbosity=0, ranks=ranks),
                "2 sweeps": partial(seeded, pyttb.tucker_als, 0, held, ranks, maxiters=2),
                "tucker_als": partial(seeded, pyttb.tucker_als, 0, held, ranks),
            },
        }
    train = partial(tld.tensor_train, array, [1, ranks[0], ranks[-1], 1])
    kinds = ("randomized_svd", "truncated_svd")  # symeig_svd squares the long side
    return {"TensorLy": {svd: partial(train, svd=svd) for svd in kinds}}


def race(
    ours: Callable[[], Any], others: dict[str, Settings], reference: np.ndarray
) -> Iterator[list[Any]]:
    """Yield our row, and then each peer's."""
    ours()  # the first call imports
    model, seconds = cpu_timed(ours)
    error = error_of(model, reference)
    yield ["ours", seconds, f"{error:.5g}", ""]
    for peer, settings in others.items():
        runs = []
        for setting, call in settings.items():
            found, taken = cpu_timed(call)
            reached = error_of(found, reference)
            runs.append((max(reached, SAME_ERROR * error), taken, reached, setting))
        _, taken, reached, setting = min(runs)
        yield [f"{peer}, {setting}", taken, f"{reached:.5g}", f"{taken / seconds:.1f}"]


@threads(1)
def full() -> None:
    """Errors are against the array itself."""
    i, j, k = np.ogrid[:1:100j, :1:100j, :1:100j]
    cases = {
        "200³, rank 10": (noisy_cp(10, 0)[1], 10),
        "Peppers, rank 20": (np.asarray(Image.open(data_path("images/peppers.bmp"))) / 255, 20),
        "A kink on 100³, rank 10": (np.abs(i + j**2 - 1.5 * k), 10),
    }
    rows = (
        [name, form, *row]
        for name, (array, rank) in cases.items()
        for form in ("cp", "tucker", "tt")
        for row in race(partial(mtc.decompose, array, form, rank), peers(array, form, rank), array)
    )
    print_table("Full tensors", HEADER, rows)


@threads(1)
def seeds() -> None:
    """A fit has found the factors if its error against the truth is under a tenth of the noise."""
    found = {"ours": 0, "TensorLy": 0, "pyttb": 0}
    for seed in range(10):
        truth, array = noisy_cp(20, seed)
        models = {
            "ours": mtc.decompose(array, "cp", 20, seed=seed),
            "TensorLy": tld.parafac(array, 20, init="random", tol=1e-5, random_state=seed),
            "pyttb": seeded(pyttb.cp_als, seed, pyttb.tensor(array), 20),
        }
        for name, model in models.items():
            found[name] += error_of(model, truth) < 0.01
    print_table("CP at rank 20", ["By", "Seeds of 10 with the factors found"], found.items())


@threads(1)
def gaps() -> None:
    """Errors are against the tensor without noise. Our time is that of the whole call."""
    truth, array = noisy_cp(10, 0)
    known = np.random.default_rng(1).random(array.shape) >= 0.1
    gapped, zeroed = np.where(known, array, np.nan), array * known
    parafac = partial(tld.parafac, zeroed, 10, mask=known, tol=1e-5)
    tucker = partial(tld.tucker, zeroed, [10] * 3, mask=known, init="random", random_state=0)
    cp = {f"random start {s}": partial(parafac, init="random", random_state=s) for s in range(3)}
    cp["SVD start"] = partial(parafac, svd="randomized_svd", svd_mask_repeats=0, random_state=0)
    gcp = partial(
        seeded,
        pyttb.gcp_opt,
        0,
        pyttb.tensor(zeroed),
        10,
        pyttb.gcp.handles.Objectives.GAUSSIAN,
        pyttb.gcp.optimizers.LBFGSB(maxiter=40),
        mask=pyttb.tensor(known.astype(float)),
    )
    others: dict[str, dict[str, Settings]] = {
        "cp": {"TensorLy": cp, "pyttb": {"gcp_opt, 40 steps": gcp}},
        "tucker": {
            "TensorLy": {f"{n} sweeps": partial(tucker, n_iter_max=n, tol=0) for n in (5, 6, 7, 8)}
        },
        "tt": {},  # neither has a masked fit of a train
    }
    rows = (
        ["200³, 10% missing", form, *row]
        for form, settings in others.items()
        for row in race(partial(mtc.complete, gapped, form, rank=10), settings, truth)
    )
    print_table("Few gaps", HEADER, rows)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="tensorly|pyttb")
    logging.disable(logging.WARNING)  # pyttb logs every copy that it makes
    run_parts(__doc__, {"full": full, "seeds": seeds, "gaps": gaps})
