"""Matching pursuit beside Yang, Mehrkanoon and Suykens, "Higher order matching pursuit"."""

from __future__ import annotations

import numpy as np
from scipy.io import loadmat

import manifold_tc as mtc
from manifold_tc.metrics import relative_error
from manifold_tc.tensors.offsets import simple_means

from .harness import data_path, print_table, run_parts, timed

UPDATES = ("plain", "relaxed", "orthogonal", "lipschitz")
ATOMS = 100  # the least that the paper tries

# Table I: seconds for the first three rules on an i7-3770. The errors are only in a figure.
PAPER_SECONDS = {
    50: (16.09, 20.95, 45.02),
    60: (13.85, 17.77, 37.38),
    70: (11.41, 14.27, 28.29),
    80: (8.63, 10.66, 19.84),
    90: (5.25, 6.28, 10.79),
    95: (3.45, 3.94, 6.05),
    99: (1.98, 2.05, 2.35),
}


def _rank_ten(size, rng):
    return mtc.CPTensor(tuple(rng.normal(size=(3, size, 10)))).to_dense()


def _test_error(model, truth, obs):
    """The relative error on the entries that `obs` lacks."""
    gaps = np.isnan(obs.to_dense())
    return relative_error(model.to_dense()[gaps], truth[gaps])


def _never_rises(fit):
    return bool(np.all(np.diff([record.cost for record in fit.history]) <= 0))


def _update_rules(refine):
    rng = np.random.default_rng(0)
    truth = _rank_ten(200, rng)
    chance = rng.random(truth.shape)
    mtc.complete(np.where(chance < 0.5, truth, np.nan)[:9, :9, :9], "homp", update="orthogonal")
    for missing in PAPER_SECONDS if refine else (70, 90, 99):
        paper = PAPER_SECONDS[missing]
        obs = mtc.Observations.from_dense(truth, chance >= missing / 100)
        cells, falling = [], True
        for update in UPDATES:
            fit, seconds = timed(mtc.complete, obs, mtc.HoMP(ATOMS, update, refine=refine))
            cells.append(f"{_test_error(fit, truth, obs):.2g} in {seconds:.1f} s")
            falling &= _never_rises(fit)
        yield (
            f"{missing}%",
            *cells,
            _test_error(simple_means(obs), truth, obs),
            " / ".join(f"{s:.1f}" for s in paper),
            "no" if falling else "YES",
        )


def updates(refine=True):
    print_table(
        f"Relative test error after {ATOMS} atoms on 200³ of CP rank 10, refine={refine}",
        ["Missing", *UPDATES, "Simple means", "Paper's seconds", "Cost rose"],
        _update_rules(refine),
    )


def _robust_rows(methods):
    rng = np.random.default_rng(0)
    truth = _rank_ten(100, rng)
    truth /= np.abs(truth).max()
    spoiled = truth + (rng.random(truth.shape) < 0.1) * rng.uniform(-1, 1, truth.shape)
    chance = rng.random(truth.shape)
    for missing in (30, 60, 90):
        obs = mtc.Observations.from_dense(spoiled, chance >= missing / 100)
        fits = [mtc.complete(obs, method) for method in methods]
        cells = (f"{_test_error(fit, truth, obs):.3g} ({fit.rank})" for fit in fits)
        rose = "no" if all(map(_never_rises, fits)) else "YES"
        yield f"{missing}%", *cells, _test_error(simple_means(obs), truth, obs), rose


def _robust(title, methods):
    print_table(
        f"{title}: relative test error (atoms) on 100³ of CP rank 10 with 10% outliers",
        ["Missing", *methods, "Simple means", "Cost rose"],
        _robust_rows(methods.values()),
    )


def robust():
    losses = {
        "Squared": "squared",
        "Cauchy(0.08)": mtc.Cauchy(0.08),
        "Cauchy, scale estimated": "cauchy",
    }
    _robust("The relaxed rule", {name: mtc.HoMP(loss=loss) for name, loss in losses.items()})


def robust_paper():
    """The paper's HoMP-G, with its selection and its scale, at the most atoms that it tries."""
    method = mtc.HoMP(500, "lipschitz", mtc.Cauchy(0.08), refine=False)
    _robust("The Lipschitz rule", {"Cauchy(0.08), refine=False": method})


def load_school():
    """Rows of (school, year, 24 features), and the exam scores."""
    data = loadmat(data_path("school/school.mat"))
    features = np.vstack(data["X"][0]).astype(float)
    schools = np.repeat(np.arange(data["X"].size), [len(part) for part in data["X"][0]])
    table = np.column_stack([schools, features[:, :3].argmax(axis=1), features[:, 3:-1]])
    return table, np.vstack(data["Y"][0]).ravel().astype(float)


def _ridges(table, y, train):
    """Predictions of one ridge model, and of one for each task, at each penalty."""
    features = table[:, 2:] - table[train, 2:].mean(axis=0)
    features /= np.where(features[train].any(axis=0), features[train].std(axis=0), 1.0)
    penalties = np.logspace(-1, 4, 11)

    def fitted(rows):
        x, target = features[rows & train], y[rows & train]
        if not len(x):
            return y[train].mean()
        sizes, basis = np.linalg.eigh((x - x.mean(axis=0)).T @ (x - x.mean(axis=0)))
        slopes = (target - target.mean()) @ x @ basis / (sizes + penalties[:, None]) @ basis.T
        return slopes @ (features[rows] - x.mean(axis=0)).T + target.mean()

    separate, tasks = np.empty((len(penalties), len(y))), 3 * table[:, 0] + table[:, 1]
    for task in np.unique(tasks):
        separate[:, tasks == task] = fitted(tasks == task)
    return fitted(np.ones(len(y), bool)), separate


def _school_rows(draws=5):
    table, y = load_school()
    for count in range(2000, 12001, 2000):
        results = []
        for seed in range(draws):
            train = np.random.default_rng(seed).permutation(len(y)) < count
            model = mtc.MultitaskRegressor([0, 1], unknown="shared").fit(table[train], y[train])
            scores = [
                100 * (1 - np.mean((guess - y)[:, ~train] ** 2, axis=1).min() / y[~train].var())
                for guess in (model.predict(table)[None], *_ridges(table, y, train))
            ]
            results.append([*scores, model.rank_, scores[0] > max(scores[1:])])
        *means, atoms, wins = np.mean(results, axis=0).tolist()
        yield count, *means, round(atoms), f"{round(wins * draws)} of {draws}"


def school():
    print_table(
        "School: explained variance in %. The ridge models get their best penalty on the test set",
        ["Students", "Pursuit", "One ridge", "A ridge for each task", "Atoms", "Draws won"],
        _school_rows(),
    )


PARTS = {
    "updates": updates,
    "updates-paper": lambda: updates(refine=False),
    "robust": robust,
    "robust-paper": robust_paper,
    "school": school,
}

if __name__ == "__main__":
    run_parts(__doc__, PARTS)
