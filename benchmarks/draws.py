"""Multiple imputation: pooled regressions, means over real gaps, roughness, and time."""

from __future__ import annotations

import argparse
import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import label
from scipy.special import expit

import manifold_tc as mtc

from .gap_cases import FAMILIES, GapCase, load_gap_case
from .harness import cpu_timed, data_path, print_table, span, threads

ROWS = 300
COPIES = 10
TIMED_COPIES = 20
#: Copies for the interval of a mean, and the fewest scored cells that make an outage or a cloud.
GAP_COPIES = 40
SMALLEST_GAP = 6

Imputer = Callable[[pd.DataFrame, int], Iterator[pd.DataFrame]]


# Pooled regressions


def sample(scenario: str, rng: np.random.Generator) -> pd.DataFrame:
    """Draw one sample with gaps. Every coefficient of the generated ones is 1."""
    if scenario == "slid":
        frame = slid().sample(ROWS, replace=True, random_state=rng).reset_index(drop=True)
        high = (frame["y"] - frame["y"].mean()) / frame["y"].std()
        frame.loc[rng.random(ROWS) < expit(high - 1), "x"] = np.nan
        frame.loc[rng.random(ROWS) < 0.15, "z"] = np.nan
        return frame
    z = rng.normal(size=ROWS)
    x = 0.5 * z + 0.75**0.5 * rng.normal(size=ROWS)
    frame = pd.DataFrame({"x": x, "z": z, "y": 1 + x + z + rng.normal(size=ROWS)})
    if scenario == "category":
        group = rng.random(ROWS) < expit(z)
        frame["y"] += group
        frame["group"] = pd.Categorical(np.where(group, "b", "a"))
    if scenario == "curved":
        frame["y"] += x**2
    high = (frame["y"] - frame["y"].mean()) / frame["y"].std()
    if scenario == "at random":
        return frame.mask(rng.random(frame.shape) < 0.2)
    if scenario == "curved":
        return frame.mask(rng.random(frame.shape) < [0.3, 0.0, 0.15])
    lost = rng.random(ROWS) < expit(1.5 * high - 0.8)
    frame.loc[lost, "group" if scenario == "category" else "x"] = np.nan
    return frame


@functools.cache
def slid() -> pd.DataFrame:
    """The survey's complete rows, as a population: log wages by education, age and sex."""
    rows = pd.read_csv(data_path("mixed/slid.csv")).dropna()
    group = pd.Categorical(np.where(rows["sex"] == "Male", "b", "a"))
    columns = {"x": rows["education"], "z": rows["age"] * 1.0, "y": np.log(rows["wages"])}
    return pd.DataFrame(columns).assign(group=group)


def coded(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its category as 0 and 1, as the peers and the regression take it."""
    if "group" not in frame or frame["group"].dtype.kind == "f":
        return frame
    return frame.assign(group=frame["group"].cat.codes.replace(-1, np.nan).astype(float))


def regress(frame: pd.DataFrame, scenario: str) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of the analysis, and their variances."""
    frame = coded(frame)
    design = np.column_stack([np.ones(len(frame)), frame.drop(columns="y")])
    if scenario == "curved":
        design = np.column_stack([design, frame["x"] ** 2])
    inverse = np.linalg.inv(design.T @ design)
    slopes = inverse @ design.T @ frame["y"].to_numpy()
    noise = np.sum((frame["y"] - design @ slopes) ** 2) / (len(design) - len(slopes))
    return slopes, noise * np.diag(inverse)


def ours(frame: pd.DataFrame, seed: int) -> Iterator[pd.DataFrame]:
    return mtc.complete(frame, seed=seed).draws(COPIES, seed=seed)


def parametric(frame: pd.DataFrame, seed: int) -> Iterator[pd.DataFrame]:
    """Chained linear and logistic regressions with flat priors: right for the linear scenarios."""
    import statsmodels.api as sm

    rng, frame = np.random.default_rng(seed), coded(frame)
    gaps, table = frame.isna().to_numpy(), frame.fillna(frame.mean()).to_numpy(copy=True)
    columns = np.flatnonzero(gaps.any(axis=0))
    for _ in range(COPIES):
        for column in np.tile(columns, 5 if len(columns) > 1 else 1):
            lost = gaps[:, column]
            design = np.column_stack([np.ones(len(table)), np.delete(table, column, axis=1)])
            known, target = design[~lost], table[~lost, column]
            if frame.columns[column] == "group":
                model = sm.Logit(target, known).fit(disp=False)
                slopes = rng.multivariate_normal(model.params, model.cov_params())
                table[lost, column] = rng.random(lost.sum()) < expit(design[lost] @ slopes)
                continue
            inverse = np.linalg.inv(known.T @ known)
            slopes = inverse @ known.T @ target
            noise = np.sum((target - known @ slopes) ** 2) / rng.chisquare(len(known) - len(slopes))
            slopes = rng.multivariate_normal(slopes, noise * inverse)
            table[lost, column] = rng.normal(design[lost] @ slopes, noise**0.5)
        yield pd.DataFrame(table.copy(), columns=frame.columns)


def mice(frame: pd.DataFrame, seed: int) -> Iterator[pd.DataFrame]:
    from statsmodels.imputation.mice import MICEData

    np.random.seed(seed)  # noqa: NPY002  (statsmodels draws from the global generator)
    chain = MICEData(coded(frame))
    chain.update_all(5)
    for _ in range(COPIES):
        chain.update_all(2)
        yield chain.data.copy()


def iterative(frame: pd.DataFrame, seed: int) -> Iterator[pd.DataFrame]:
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    for number in range(COPIES):
        options = {"max_iter": 5, "skip_complete": True, "random_state": seed * COPIES + number}
        table = IterativeImputer(sample_posterior=True, **options).fit_transform(coded(frame))
        yield pd.DataFrame(table, columns=frame.columns)


IMPUTERS: dict[str, Imputer] = {
    "draws": ours,
    "parametric": parametric,
    "MICEData": mice,
    "IterativeImputer": iterative,
}
SCENARIOS = ("at random", "by outcome", "category", "curved", "slid")


def pooled_regressions(scenario: str, imputer: Imputer, samples: int) -> np.ndarray:
    """The (3, samples, coefficients) estimates and the ends of their 95% intervals."""
    found = []
    for seed in range(samples):
        frame = sample(scenario, np.random.default_rng(seed))
        results = [regress(copy, scenario) for copy in imputer(frame, seed)]
        pooled = mtc.pool(*zip(*results, strict=True), df=ROWS - len(results[0][0]))
        found.append([pooled.estimate, *pooled.interval(0.95)])
    return np.moveaxis(np.array(found), 1, 0)


def regressions(scenarios: list[str], imputers: list[str], samples: int) -> Iterator[list[Any]]:
    for scenario in scenarios:
        truth = regress(slid(), scenario)[0] if scenario == "slid" else 1.0
        _, low, high = pooled_regressions(scenario, parametric, samples)
        widths = (high - low).mean(axis=0)
        for name in imputers:
            found, seconds = cpu_timed(pooled_regressions, scenario, IMPUTERS[name], samples)
            estimates, low, high = found
            bias = np.abs(estimates.mean(axis=0) / truth - 1).max()
            covered = 100 * np.mean((low <= truth) & (truth <= high), axis=0)
            width = ((high - low).mean(axis=0) / widths).max()
            yield [scenario, name, f"{bias:.1%}", span(covered, 3), width, seconds / samples]


# Real gaps


def fitted(case: GapCase, cache: Path | None) -> tuple[mtc.Completion, float]:
    """Fit a case, or load it from the `cache`. Gives the fit and its processor seconds."""
    if cache is not None and (cache / f"{case.name}.npz").exists():
        return mtc.load(cache / f"{case.name}.npz"), float((cache / case.name).read_text())
    fit, seconds = cpu_timed(mtc.complete, case.as_held())
    if cache is not None:
        (cache / case.name).write_text(str(seconds))
        fit.save(cache / f"{case.name}.npz")
    return fit, seconds


def run_modes(case: GapCase) -> tuple[int, ...]:
    """The modes that an outage or a cloud extends along."""
    if case.family == "field":
        return (0, 1) if case.name in ("heaton", "landsat") else (1, 2)
    return (int(np.argmax(case.truth.shape)),)


def gap_numbers(case: GapCase) -> np.ndarray:
    """Number the outages or clouds from 1, and give each scored cell's. Small ones get 0."""
    touching = np.zeros((3,) * case.truth.ndim, bool)
    for mode in run_modes(case):
        touching[tuple(slice(None) if k == mode else 1 for k in range(touching.ndim))] = True
    numbers = label(case.test, touching)[0][case.test]
    large = np.bincount(numbers)[numbers] >= SMALLEST_GAP
    return np.where(large, np.searchsorted(np.unique(numbers[large]), numbers) + 1, 0)


def roughness(case: GapCase, copy: np.ndarray) -> tuple[float, float]:
    """A copy's mean step over the real one: within the gaps, and at their ends."""
    mode = run_modes(case)[0]
    others = tuple(range(copy.ndim - 1)) if case.own_units else None
    unit = np.nanstd(case.truth, axis=others)
    drawn, real = (np.abs(np.diff(values, axis=mode)) / unit for values in (copy, case.truth))
    hidden = np.delete(case.test, 0, mode) * 1 + np.delete(case.test, -1, mode)
    known = ~np.isnan(drawn + real)
    inside, ends = (
        drawn[at].sum() / real[at].sum() for at in (known & (hidden == n) for n in (2, 1))
    )
    return float(inside), float(ends)


def real_gaps(names: list[str], cache: Path | None) -> Iterator[list[Any]]:
    covered: dict[str, list[np.ndarray]] = {}
    for name in names:
        case = load_gap_case(name)
        fit, fit_seconds = fitted(case, cache)
        seconds = cpu_timed(lambda fit=fit: sum(1 for _ in fit.draws(TIMED_COPIES)))[1]
        times = [fit_seconds, seconds / fit_seconds]
        if case.family not in ("series", "field"):
            yield [name, "", "", "", "", "", *times]
            continue
        numbers, cells = gap_numbers(case), []
        for copy in fit.draws(GAP_COPIES):
            cells.append(np.asarray(copy, float)[case.test])
        truth = case.truth[case.test]
        sums = np.array([np.bincount(numbers, values)[1:] for values in (truth, *cells)])
        hits = is_covered(sums[0], sums[1:])
        if len(hits):
            covered.setdefault(case.family, []).append(hits)
        single = float(is_covered(truth, np.array(cells)).mean())
        steps = roughness(case, np.asarray(copy, float))
        yield [name, len(hits), float(hits.mean()) if len(hits) else "", single, *steps, *times]
    for family, parts in covered.items():
        hits, blank = np.concatenate(parts), [""] * 5
        yield [f"{family}, all gaps", len(hits), float(hits.mean()), *blank]
        yield [f"{family}, mean of cases", "", float(np.mean([p.mean() for p in parts])), *blank]


def is_covered(truth: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """Whether each true value lies in the central 90% of its (copies, n) draws."""
    low, high = np.quantile(drawn, [0.05, 0.95], axis=0, method="weibull")
    return (low <= truth) & (truth <= high)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="scenarios or cases of gaps/; default all")
    parser.add_argument("--samples", type=int, default=500, help="for each scenario")
    parser.add_argument("--imputers", default=",".join(IMPUTERS))
    parser.add_argument("--cache", type=Path, help="a folder that keeps the fits of the cases")
    arguments = parser.parse_args()
    names = arguments.names or [*SCENARIOS, *(name for own in FAMILIES.values() for name in own)]
    warnings.simplefilter("ignore")
    mtc.complete(sample("category", np.random.default_rng(0)))  # loads the kernels

    if scenarios := [name for name in names if name in SCENARIOS]:
        header = ["Gaps", "Method", "Largest bias", "Coverage, %", "Largest width", "Seconds"]
        rows = regressions(scenarios, arguments.imputers.split(","), arguments.samples)
        print_table("Pooled 95% intervals of a regression's coefficients", header, rows)
    if cases := [name for name in names if name not in SCENARIOS]:
        header = ["Case", "Gaps", "Means covered", "Cells covered", "Steps inside", "At the ends"]
        header += ["Fit, s", f"{TIMED_COPIES} draws / fit"]
        print_table("90% intervals over real gaps", header, real_gaps(cases, arguments.cache))


if __name__ == "__main__":
    with threads(1):
        main()
