"""The eight real completion cases, the published Hangzhou protocol, and the real ratings."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.io import loadmat

import manifold_tc as mtc
from manifold_tc.tensors.offsets import simple_means

from .harness import data_path

IMAGES = ("baboon", "facade", "peppers")
RATINGS = ("douban", "flixster")
OBSERVED = dict.fromkeys(IMAGES, 0.1) | {
    "hangzhou": 0.3,
    "birmingham": 0.3,
    "amino": 0.05,
    "ccds": 0.1,
    "pines": 0.05,
}


@dataclass(frozen=True)
class Case:
    """A tensor, with NaN where even the source has no value, and the entries to train on."""

    name: str
    truth: np.ndarray
    train: np.ndarray

    @property
    def test(self) -> np.ndarray:
        return ~self.train & ~np.isnan(self.truth)

    @property
    def gappy(self) -> np.ndarray:
        return np.where(self.train, self.truth, np.nan)

    def rmse(self, estimate: np.ndarray) -> float:
        return float(np.sqrt(np.mean((estimate - self.truth)[self.test] ** 2)))

    def observations(self) -> mtc.Observations:
        return mtc.Observations.from_dense(self.truth, self.train)

    def means_rmse(self) -> float:
        return self.rmse(means_of(self.gappy))


def means_of(gappy: np.ndarray) -> np.ndarray:
    """Simple means, as an array."""
    return simple_means(mtc.Observations.from_dense(gappy)).to_dense()


def read_tensor(name: str) -> np.ndarray:
    if name in IMAGES:
        from PIL import Image

        return np.asarray(Image.open(data_path(f"images/{name}.bmp")).convert("RGB")) / 255
    if name == "amino":
        return loadmat(data_path("amino/aminoacids.mat"))["X"][0, 0]["data"].astype(float)
    if name == "ccds":
        return np.stack(loadmat(data_path("climate/ccds.mat"))["series"].ravel(), axis=-1)
    if name == "pines":
        from tensorly.datasets import load_indian_pines

        return np.array(load_indian_pines().tensor[:, :, ::4], dtype=float)
    counts = loadmat(data_path(f"traffic/{name}.mat"))["tensor"]
    return np.where(counts == 0, np.nan, counts)


def sampled(name: str, truth: np.ndarray, share: float, seed: int = 0) -> Case:
    drawn = np.random.default_rng(seed).random(truth.shape) < share
    return Case(name, truth, drawn & ~np.isnan(truth))


def load_case(name: str, seed: int = 0) -> Case:
    return sampled(name, read_tensor(name), OBSERVED[name], seed)


def load_ratings(name: str, new_users: float = 0.0) -> tuple[mtc.Observations, ...]:
    """Training and test entries: Monti et al.'s split, or all ratings of a share of the users."""
    file = np.load(data_path(f"ratings/{name}.npz"))
    at, test, shape = file["indices"], file["test"], tuple(file["shape"])
    if new_users:
        test = (np.random.default_rng(0).random(shape[0]) < new_users)[at[:, 0]]
    return tuple(mtc.Observations(at[p], file["values"][p], shape) for p in (~test, test))


def hangzhou_protocol(gaps: str, rate: float) -> Case:
    """Station x time x day with ``"random"`` or whole-``"days"`` gaps, drawn as transdim does."""
    truth = read_tensor("hangzhou").transpose(0, 2, 1)
    stations, _, days = truth.shape
    shape = truth.shape if gaps == "random" else (stations, 1, days)
    kept = np.round(np.random.RandomState(1000).rand(*shape) + 0.5 - rate) == 1
    return Case(f"{gaps} {rate:.0%}", truth, kept & ~np.isnan(truth))
