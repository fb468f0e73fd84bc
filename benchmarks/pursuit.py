"""Matching pursuit beside Yang, Mehrkanoon and Suykens, "Higher order matching pursuit"."""

from __future__ import annotations

import numpy as np
from scipy.io import loadmat

import manifold_tc as mtc
from manifold_tc.metrics import relative_error
from manifold_tc.tensors.offsets import simple_means

from .harness import data_path, figure, median_timed, print_table, run_parts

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


def _rises(fit):
    """A mark for a fit whose cost rose in some iteration, which none should."""
    return " (COST ROSE)" * bool(np.any(np.diff([record.cost for record in fit.history]) > 0))


def _update_rows():
    rng = np.random.default_rng(0)
    truth = _rank_ten(200, rng)
    chance = rng.random(truth.shape)
    for refine, rates in ((True, PAPER_SECONDS), (False, (70, 90, 99))):
        for missing in rates:
            obs = mtc.Observations.from_dense(truth, chance >= missing / 100)
            row = [f"{missing}%" + ("" if refine else ", `refine=False`")]
            for update in UPDATES:
                fit, seconds = median_timed(
                    mtc.complete, obs, mtc.HoMP(ATOMS, update, refine=refine)
                )
                error = figure(_test_error(fit, truth, obs), 2)
                row.append(f"{error} in {seconds:.1f} s{_rises(fit)}")
            paper = " / ".join(f"{seconds:.1f}" for seconds in PAPER_SECONDS[missing])
            yield *row, _test_error(simple_means(obs), truth, obs), paper


def updates():
    header = ["Missing", *(f'`"{name}"`' for name in UPDATES), "Simple means", "Paper's seconds"]
    print_table(f"{ATOMS} atoms on 200³ of CP rank 10", header, _update_rows())


def robust():
    rng = np.random.default_rng(0)
    truth = _rank_ten(100, rng)
    truth /= np.abs(truth).max()
    spoiled = truth + (rng.random(truth.shape) < 0.1) * rng.uniform(-1, 1, truth.shape)
    chance = rng.random(truth.shape)
    methods = {
        "Squared": mtc.HoMP(),
        "`Cauchy(0.08)`": mtc.HoMP(loss=mtc.Cauchy(0.08)),
        '`"cauchy"`, scale estimated': mtc.HoMP(loss="cauchy"),
        # Its HoMP-G, with its selection and its scale, at the most atoms that it tries.
        "The paper's algorithm": mtc.HoMP(500, "lipschitz", mtc.Cauchy(0.08), refine=False),
    }

    def row(missing):
        obs = mtc.Observations.from_dense(spoiled, chance >= missing / 100)
        fits = [mtc.complete(obs, method) for method in methods.values()]
        cells = (figure(_test_error(fit, truth, obs)) + _rises(fit) for fit in fits)
        return f"{missing}%", *cells, _test_error(simple_means(obs), truth, obs)

    header = ["Missing", *methods, "Simple means"]
    print_table("100³ of CP rank 10 with 10% outliers", header, map(row, (30, 60, 90)))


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
            results.append([*scores, scores[0] > max(scores[1:])])
        *means, wins = np.mean(results, axis=0).tolist()
        yield count, *means, f"{round(wins * draws)} of {draws}"


def school():
    print_table(
        "School: explained variance in %. The ridge models get their best penalty on the test set",
        [
            "Training students",
            "`MultitaskRegressor`",
            "One ridge",
            "One for each task",
            "Draws won",
        ],
        _school_rows(),
    )


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (updates, robust, school)})
