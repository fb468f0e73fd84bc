"""Completing a knowledge graph, which lists only what is true.

Its triples are the entries (head, tail, relation) of a tensor, all with the value 1. A fit needs
zeros too, so absent triples serve as negative examples. The output has no gaps to fill: it lists
the absent triples that the model finds likeliest.
"""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from ..completion import Completion
from ..data.observations import Observations
from ..io.reading import Document
from ..io_base.text import plain_suffix
from ..links.negatives import with_negatives
from ..links.ranking import top_k
from ..tables.files.output import add_column, label_cells
from ..tables.files.sinks import Sheet, write_sheet
from .console import Console

_HEAD = 0  # the modes of the tensor
_TAIL = 1
_RELATION = 2
# Every absent triple is a negative example if the tensor is this small, or this well filled.
_SMALL_TENSOR = 2_000_000  # cells
_CELLS_PER_TRIPLE = 20
_SAMPLED_NEGATIVES = 5  # for each triple, otherwise


def link_examples(positives: Observations, seed: int, console: Console) -> Observations:
    """The triples with the value 1, and absent ones with the value 0."""
    if math.prod(positives.shape) <= max(_SMALL_TENSOR, _CELLS_PER_TRIPLE * len(positives)):
        examples = with_negatives(positives, "all")
    else:
        examples = with_negatives(positives, _SAMPLED_NEGATIVES, modes=(_HEAD, _TAIL), seed=seed)
    console.say(f"{len(examples) - len(positives):,} absent triples serve as negative examples")
    return examples


def likeliest_links(document: Document, fit: Completion, top: int) -> np.ndarray:
    """The indices of the `top` likeliest new tails for each head and relation."""
    known = document.observations.indices
    pairs = np.unique(known[:, [_HEAD, _RELATION]], axis=0)
    tails, _ = top_k(fit.tensor, pairs, _TAIL, top, known)
    rows, ranks = np.nonzero(tails >= 0)  # a pair may have fewer than `top` new tails
    return np.column_stack([pairs[rows, 0], tails[rows, ranks], pairs[rows, 1]])


def write_links(
    document: Document, fit: Completion, top: int, level: float | None, path: Path | None, kind: str
) -> tuple[int, list[Path]]:
    """Write the given triples, then the likeliest new tails for each head and relation.

    With a `level`, the new ones get bounds. Return how many are new, and the files written.
    """
    known, axes = document.observations.indices, document.observations._axes
    new = likeliest_links(document, fit, top)
    scores = fit.predict(new)
    order = np.argsort(-scores, kind="stable")
    indices = np.vstack([known, new[order]])

    sheet = Sheet([], [], len(indices))
    sheet.delimiter = "," if path and plain_suffix(path) == ".csv" else "\t"
    for mode in (_HEAD, _RELATION, _TAIL):
        add_column(sheet, axes.column_names[mode], label_cells(axes, mode, indices[:, mode], kind))
    add_column(sheet, "value", np.concatenate([np.ones(len(known)), scores[order]]))
    add_column(sheet, "filled", np.arange(len(indices)) >= len(known))
    if level is not None:
        for name, bound in zip(("lower", "upper"), fit.interval(new[order], level), strict=True):
            add_column(sheet, name, np.concatenate([np.full(len(known), np.nan), bound]))
    write_sheet(sheet, path, kind)
    return len(new), [path] if path else []
