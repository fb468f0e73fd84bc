"""The 22 real cases whose gaps come in runs, clouds and stripes, and how a fill is scored."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .harness import data_path

FAMILIES = {
    "series": (
        *("aqi36", "etth1", "italy_air", "la_speeds", "pems_occupancy", "exchange_rates"),
        *("illness", "weather", "metro_blackouts", "metro_ahead"),
    ),
    "field": ("alboran_sst", "heaton", "era5_uk", "landsat"),
    "panel": ("gapminder", "us_states"),
    "table": ("wine", "abalone", "spam", "letter", "california", "airfoil"),
}
NAMES = [name for names in FAMILIES.values() for name in names]

_WIDE_RANGE = 100  # a panel's positive variable that spans more is scored by its logarithm


@dataclass(frozen=True)
class GapCase:
    """A tensor, the entries that a method may not see, and those of them that are scored."""

    name: str
    family: str
    truth: np.ndarray
    hidden: np.ndarray
    test: np.ndarray
    own_units: bool  # whether the last mode lists variables, each in its own unit
    time: np.ndarray | None

    @property
    def gappy(self) -> np.ndarray:
        return np.where(self.hidden, np.nan, self.truth)

    def as_held(self) -> Any:
        """What a user would pass: a frame where the rows have times, or else an array."""
        import pandas as pd

        if self.time is None:
            return self.gappy
        return pd.DataFrame(self.gappy, index=pd.DatetimeIndex(self.time))

    def errors(self, filled: Any) -> tuple[float, float]:
        """The test RMSE and MAE, in standard deviations where variables have their own units."""
        estimate = np.asarray(filled, float)[self.test]
        truth = self.truth[self.test]
        differences = estimate - truth
        variables = np.nonzero(self.test)[-1]
        for variable in range(self.truth.shape[-1]) if self.own_units else ():
            rows, values = variables == variable, self.truth[..., variable]
            low, high = np.nanmin(values), np.nanmax(values)
            if self.family == "panel" and low > 0 and high > _WIDE_RANGE * low:
                # The floor gives a fill at or below zero a logarithm.
                differences[rows] = np.log(np.maximum(estimate[rows], low / 10) / truth[rows])
                values = np.log(values)
            differences[rows] /= np.nanstd(values)
        return float(np.sqrt(np.mean(differences**2))), float(np.mean(np.abs(differences)))


def load_gap_case(name: str, folder: str = "gaps") -> GapCase:
    with np.load(data_path(f"{folder}/{name}.npz")) as file:
        masks = file["hidden"], file["test"]
        truth, own_units = file["truth"].astype(float), bool(file["own_units"])
        return GapCase(name, str(file["family"]), truth, *masks, own_units, file.get("time"))
