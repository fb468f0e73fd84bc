"""Link prediction on Kinship, UMLS and FB15k-237."""

from __future__ import annotations

import tarfile
import warnings

import numpy as np

import manifold_tc as mtc
from manifold_tc.metrics import auc, link_scores
from manifold_tc.tensors.offsets import simple_means

from .harness import data_path, print_table, run_parts

ENTITY_MODES = (0, 1)

# Options, and weights to try in turn, each from the one before, until the validation MRR falls.
# CP's weights rise: a start from a strong one scored lower on Kinship.
CANDIDATES = {
    "nort": ({"penalty": "nuclear", "max_iterations": 30}, (1.6, 0.8, 0.4, 0.2)),
    "cp": ({"rank": 96, "dtype": "float32", "max_iterations": 15}, (2.0, 3.0, 4.5, 7.0, 10.0)),
}
CONVE = {"kinship": "0.83", "umls": "0.94"}  # its filtered MRR, from its README


def load_graph(name):
    """The train, valid and test triples as (head, tail, relation), and the tensor's shape."""
    with tarfile.open(data_path(f"graphs/{name}.tar.gz")) as archive:
        texts = [archive.extractfile(f"{part}.txt").read() for part in ("train", "valid", "test")]
    parts = [np.array([line.split(b"\t") for line in text.splitlines()]) for text in texts]
    triples = np.concatenate(parts)
    entities, ends = np.unique(triples[:, [0, 2]].ravel(), return_inverse=True)
    relations, kinds = np.unique(triples[:, 1], return_inverse=True)
    indices = np.column_stack([ends.reshape(-1, 2), kinds])
    cuts = np.cumsum([len(part) for part in parts])[:-1]
    return *np.split(indices, cuts), (len(entities), len(entities), len(relations))


def _positives(indices, shape):
    return mtc.Observations(indices, np.ones(len(indices)), shape, duplicates="last")


def _self_links_last(fit, train):
    """The scores, lowest where head is tail in a relation that has no such link in training.

    A low-rank model cannot say that an entity links to all of its kind but itself.
    """
    scores = fit.tensor.to_dense()
    never = np.setdiff1d(np.arange(scores.shape[2]), train[train[:, 0] == train[:, 1], 2])
    entities = np.arange(len(scores))[:, None]
    scores[entities, entities, never] = scores.min() - 1
    return scores


def _ranking_rows(name):
    train, valid, test, shape = load_graph(name)
    # Validation and test triples are among the negatives: the fit knows nothing of them.
    data = mtc.with_negatives(_positives(train, shape), "all")
    for method, (options, regs) in CANDIDATES.items():
        best, best_mrr = None, 0.0
        for reg in regs:
            fit = mtc.complete(data, method, loss="logistic", reg=reg, init=best, **options)
            if (mrr := link_scores(fit, valid, modes=ENTITY_MODES).mrr) < best_mrr:
                break
            best, best_mrr = fit, mrr
        scores = link_scores(best, test, modes=ENTITY_MODES, known=valid)
        ruled = link_scores(
            _self_links_last(best, train), test, modes=ENTITY_MODES, known=[train, valid]
        )
        figures = scores.mrr, *scores.hits.values(), ruled.mrr
        yield name, f'`"{method}"`', f"{best.reg:g}", *figures, CONVE[name]


def ranking():
    header = ["Data", "Method", "`reg`", "MRR", "Hits@1", "Hits@3", "Hits@10"]
    rows = (row for name in CONVE for row in _ranking_rows(name))
    print_table("Filtered ranks", [*header, "MRR, self-links last", "ConvE's MRR"], rows)


def _pair_counts(train, test):
    """The product of how often each of a triple's three pairs occurs in the training links.

    A negative has a random entity at one end, which has seldom had that relation or partner.
    """
    links, product = train.indices[train.values > 0], np.ones(len(test))
    for pair in ([0, 1], [0, 2], [1, 2]):
        sizes = [train.shape[mode] for mode in pair]
        known, asked = (np.ravel_multi_index(at[:, pair].T, sizes) for at in (links, test.indices))
        known.sort()
        counts = np.searchsorted(known, asked, "right") - np.searchsorted(known, asked)
        product *= counts + 0.01  # or one unseen pair would hide the other two
    return product


def freebase():
    *parts, shape = load_graph("FB15k-237")
    positives = _positives(np.concatenate(parts), shape)
    data = mtc.with_negatives(positives, 516_606 / len(positives), modes=ENTITY_MODES)
    train, test = data.split(0.2)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No observation")  # some entities are never a head
        fit = mtc.complete(train, "trmm", rank=(20, 20, 1), reg=10.0, max_iterations=10)
    scores = {
        "TR-MM": fit.predict(test.indices),
        "Counting pairs": _pair_counts(train, test),
        "Simple means": simple_means(train)._values_at(test.indices),
    }
    row = ["Test AUC", *(auc(each, test.values) for each in scores.values())]
    print_table(f"FB15k-237, {len(data):,} entries", ["Scores", *scores], [row])


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (ranking, freebase)})
