"""Tables with text, values under a limit of detection, and stations with no record.

    python -m benchmarks.knowledge [mixed] [limits] [stations]

Every fit has one thread, and times are processor seconds.
"""

from __future__ import annotations

import runpy
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.io import loadmat
from scipy.spatial.distance import cdist
from scipy.stats import gamma, gmean, norm

import manifold_tc as mtc

from .harness import cpu_timed, data_path, print_table, run_parts, threads

TABLES = ("slid", "chile", "survey", "titanic", "help_study")
SEEDS = range(5)

# Tables with text


def iterative(array: np.ndarray, forest: bool = False) -> np.ndarray:
    """scikit-learn's `IterativeImputer`, with its linear model or as missForest."""
    from sklearn.ensemble import RandomForestRegressor
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    mean, deviation = np.nanmean(array, axis=0), np.nanstd(array, axis=0)
    deviation[deviation == 0] = 1
    options = {}
    if forest:
        trees = RandomForestRegressor(50, min_samples_leaf=5, max_features=1 / 3, random_state=0)
        options = {"estimator": trees, "max_iter": 4}
    imputer = IterativeImputer(random_state=0, **options)
    return mean + deviation * imputer.fit_transform((array - mean) / deviation)


def boosting(given: pd.DataFrame) -> pd.DataFrame:
    """Fill each column by histogram boosting on the others, gaps and all."""
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    filled = given.copy()
    for name in given.columns[given.isna().any()]:
        gaps, others = given[name].isna(), given.drop(columns=name)
        is_text = isinstance(given[name].dtype, pd.CategoricalDtype)
        kind = HistGradientBoostingClassifier if is_text else HistGradientBoostingRegressor
        model = kind(learning_rate=0.05, max_depth=4, random_state=0)
        filled.loc[gaps, name] = model.fit(others[~gaps], given[name][~gaps]).predict(others[gaps])
    return filled


def table_peers(by_indicators: Callable[..., pd.DataFrame]) -> dict[str, Callable[..., Any]]:
    """The three peers, each a function from a frame with gaps to its fill."""
    return {
        "IterativeImputer": partial(by_indicators, iterative),
        "missForest": partial(by_indicators, partial(iterative, forest=True)),
        "boosting": boosting,
    }


def mixed_rows() -> Iterator[list[Any]]:
    """A row for each table, and one of means. The best peer is taken for each measure apart."""
    mixed = runpy.run_path(str(data_path("mixed/mixed.py")))
    ratios, right = [], []
    for name in TABLES:
        truth, given = (part.drop(columns="id", errors="ignore") for part in mixed["load"](name))
        fill, seconds = cpu_timed(lambda given=given: mtc.complete(given).fill())
        peers = [cpu_timed(peer, given) for peer in table_peers(mixed["by_indicators"]).values()]
        error, share = mixed["score"](fill, truth, given)
        scores = np.array([mixed["score"](peer_fill, truth, given) for peer_fill, _ in peers])
        best_error, best_share = scores[:, 0].min(), scores[:, 1].max()
        ratios.append(error / best_error)
        right.append((share, best_share))
        peer_seconds = peers[int(scores[:, 0].argmin())][1]
        yield [name, error, float(best_error), ratios[-1], *right[-1], seconds, peer_seconds]
    yield ["mean", "", "", float(gmean(ratios)), *np.mean(right, axis=0).tolist(), "", ""]


def mixed_tables() -> None:
    header = ["Table", "RMSE", "Best peer", "Ratio", "Right", "Best peer", "Seconds", "Peer's"]
    print_table("A fifth of the cells hidden", header, mixed_rows())


# Limits of detection


def skewed_tables(seed: int, rows: int = 400) -> Iterator[tuple[str, pd.DataFrame]]:
    """Tables whose first column is skewed, and goes with the others more or less closely."""
    rng = np.random.default_rng(seed)
    for correlation in (0.7, 0.0):
        common, own = rng.normal(size=(rows, 1)), rng.normal(size=(rows, 4))
        scores = np.sqrt(correlation) * common + np.sqrt(1 - correlation) * own
        marginals = {"log-normal": np.exp(scores), "gamma": gamma.ppf(norm.cdf(scores), 2)}
        for name, values in marginals.items():
            yield f"{name}, correlation {correlation}", pd.DataFrame(values, columns=list("abcd"))
    from scipy.signal import lfilter

    memory = 0.9
    series = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=(rows, 2)), axis=0)
    times = pd.date_range("2024-01-01", periods=rows, name="time")
    yield "log-normal series", pd.DataFrame(np.exp(series), times, list("ab"))


def real_skewed_tables() -> Iterator[tuple[str, pd.DataFrame]]:
    """The numbers of real tables, with a skewed column first."""
    for table, column in (("slid", "wages"), ("lung", "meal.cal"), ("help_study", "mcs")):
        frame = pd.read_csv(data_path(f"mixed/{table}.csv")).select_dtypes("number")
        frame = frame.dropna(subset=column).reset_index(drop=True).astype(float)
        yield f"{table}: {column}", frame[[column, *frame.columns.drop(column)]]


def under_limit(truth: pd.DataFrame) -> tuple[float, float, int]:
    """Hide the first column's lowest quarter. Give the relative errors of the fills' mean and of
    half the limit, and the number of fills above the limit."""
    name = truth.columns[0]
    limit = truth[name].quantile(0.25)
    hidden = truth[name] < limit
    given = truth.assign(**{name: truth[name].mask(hidden)})
    fills = mtc.complete(given, bounds={name: (0, limit)}).fill()[name][hidden]
    mean = truth[name][hidden].mean()
    return fills.mean() / mean - 1, limit / 2 / mean - 1, int((fills > limit).sum())


def limit_rows() -> Iterator[list[Any]]:
    results: dict[str, list[tuple[float, float, int]]] = {}
    tables = [table for seed in SEEDS for table in skewed_tables(seed)]
    for name, truth in [*tables, *real_skewed_tables()]:
        results.setdefault(name, []).append(under_limit(truth))
    for name, found in results.items():
        worst, worst_half, _ = np.abs(found).max(axis=0)
        yield [name, f"{worst:.1%}", f"{worst_half:.1%}", sum(above for _, _, above in found)]


def limits() -> None:
    header = ["Column", "Error of the mean", "With half the limit", "Fills above it"]
    print_table("The lowest quarter hidden; generated ones, worst of 5 seeds", header, limit_rows())


# Stations with no record


def inverse_distance(given: np.ndarray, distances: np.ndarray, power: float, count: int) -> Any:
    """Fill each station from its `count` nearest that have a value, weighted by distance^−power."""
    flat = given.reshape(len(given), -1)
    distances = np.where(np.isnan(flat).all(axis=1), np.inf, np.maximum(distances, 1e-12))
    np.fill_diagonal(distances, np.inf)
    is_near = distances <= np.sort(distances, axis=1)[:, [min(count, len(flat)) - 1]]
    weights = is_near * distances**-power
    return (weights @ np.nan_to_num(flat) / (weights @ ~np.isnan(flat))).reshape(given.shape)


def station_cases() -> Iterator[tuple[str, np.ndarray, pd.DataFrame, np.ndarray, float]]:
    """Each case's name, tensor, places, their distances, and the share of stations to hide."""
    climate = loadmat(data_path("climate/ccds.mat"))
    values = np.stack(list(climate["series"].ravel()), axis=-1)
    places = pd.DataFrame(climate["locations"], columns=["lat", "lon"])
    north, east = np.radians(places.to_numpy().T)
    globe = np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    for share in (0.2, 0.8):
        yield f"ccds, {share:.0%} hidden", values, places, cdist(globe, globe), share

    rng = np.random.default_rng(0)
    places = pd.DataFrame(rng.uniform(size=(80, 2)), columns=["x", "y"])
    distances = cdist(places, places)
    kernels = {"smooth": np.exp(-((distances / 0.3) ** 2)), "rough": np.exp(-distances / 0.4)}
    for name, kernel in kernels.items():
        root = np.linalg.cholesky(kernel + 1e-8 * np.eye(len(kernel)))
        days = np.arange(200)
        shapes = np.array([np.ones(200), np.sin(days / 10), np.cos(days / 23)])
        field = root @ (rng.normal(size=(80, 3)) @ shapes + 0.7 * rng.normal(size=(80, 200)))
        yield f"a {name} field", field + rng.normal(0, 0.1, field.shape), places, distances, 0.2


def station_rows() -> Iterator[list[Any]]:
    for name, truth, places, distances, share in station_cases():
        hidden = np.random.default_rng(0).permutation(len(truth))[: round(share * len(truth))]
        given = truth.astype(float)
        given[hidden] = np.nan

        def error(fill: np.ndarray, truth: np.ndarray = truth, hidden: Any = hidden) -> float:
            return float(np.sqrt(np.mean((fill - truth)[hidden] ** 2)))

        settings = [(power, count) for power in (1, 2, 3, 4) for count in (4, 8, len(truth))]
        row = [name, min(error(inverse_distance(given, distances, *one)) for one in settings)]
        # On ccds, the searches of the named methods would take most of the benchmark's time.
        for method in ("auto",) if name.startswith("ccds") else ("auto", "cp", "tucker"):
            fit, seconds = cpu_timed(mtc.complete, given, method, features={0: places})
            row.append(f"{error(fit.fill()):.3f} in {seconds:.1f} s")
        yield row + [""] * (5 - len(row))


def stations() -> None:
    header = ["Case", "Inverse distance, best of 12", '`"auto"`', '`"cp"`', '`"tucker"`']
    print_table("RMSE at stations with no record", header, station_rows())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threads(1):
        run_parts(__doc__, {"mixed": mixed_tables, "limits": limits, "stations": stations})
