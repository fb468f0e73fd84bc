"""The eight real completion cases, and the published Hangzhou protocol."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.io import loadmat

from .harness import data_path

IMAGES = ("baboon", "facade", "peppers")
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


def load_case(name: str) -> Case:
    truth = read_tensor(name)
    drawn = np.random.default_rng(0).random(truth.shape) < OBSERVED[name]
    return Case(name, truth, drawn & ~np.isnan(truth))


def hangzhou_protocol(gaps: str, rate: float) -> Case:
    """Station x time x day with ``"random"`` or whole-``"days"`` gaps, drawn as transdim does."""
    truth = read_tensor("hangzhou").transpose(0, 2, 1)
    stations, _, days = truth.shape
    shape = truth.shape if gaps == "random" else (stations, 1, days)
    kept = np.round(np.random.RandomState(1000).rand(*shape) + 0.5 - rate) == 1
    return Case(f"{gaps} {rate:.0%}", truth, kept & ~np.isnan(truth))
