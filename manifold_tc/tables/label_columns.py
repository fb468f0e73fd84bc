"""From a file's columns of labels to positions along modes.

A reader decides which columns are modes, and hands them over together, as plain text. What the
text spells (integers, dates, months) is decided here and in `labels`, and nowhere in the reader.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data.labels import AmbiguousDates, sort_labels

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


@dataclass(frozen=True)
class TextColumn:
    """A column whose row n holds ``texts[codes[n]]``.

    Without `sort`, each of `texts` keeps its place, as the names in a header do.
    """

    codes: np.ndarray
    texts: list[str]
    sort: bool = True


@dataclass(frozen=True)
class NumberedColumn:
    """Each row's position, the label at each position, and the number or time that it spells."""

    positions: np.ndarray
    labels: np.ndarray
    coordinates: np.ndarray | None = None


class BadLabel(ValueError):
    """A label that cannot be numbered, with its column and the first row that holds it."""

    def __init__(self, problem: str, column: int = 0, row: int = 0) -> None:
        super().__init__(problem)
        self.column, self.row = column, row


def number_columns(
    columns: Sequence[TextColumn], date_order: str | None = None, names_only: bool = False
) -> list[NumberedColumn]:
    """Number each column's labels in their natural order.

    Two spellings of one instant share a position, unless the labels are `names_only`, as the
    entities of a knowledge graph are.
    """
    numbered = []
    for number, column in enumerate(columns):
        if not column.sort:
            numbered.append(NumberedColumn(column.codes, _as_integers(column.texts)))
            continue
        if "" in column.texts:
            problem = "the label is empty; fill it in, remove the row, or pass modes="
            raise BadLabel(problem, number, _first_row(column, ""))
        try:
            numbered.append(_number(column, date_order, names_only))
        except AmbiguousDates as error:
            raise BadLabel(str(error), number, _first_row(column, error.example)) from None
    return numbered


def _number(column: TextColumn, date_order: str | None, names_only: bool) -> NumberedColumn:
    distinct = list(dict.fromkeys(column.texts))
    labels = _as_integers(distinct)
    order, coordinates = sort_labels(labels, "dmy" if names_only else date_order)
    coordinates = None if coordinates is None or names_only else coordinates[order]
    new = np.ones(len(labels), bool)
    if coordinates is not None and coordinates.dtype.kind in "mM":
        new[1:] = coordinates[1:] != coordinates[:-1]
        coordinates = coordinates[new]
    position = dict(zip((distinct[n] for n in order), (np.cumsum(new) - 1).tolist(), strict=True))
    positions = np.array([position[text] for text in column.texts])[column.codes]
    return NumberedColumn(positions, labels[order][new], coordinates)


def _as_integers(texts: list[str]) -> np.ndarray:
    """The labels as integers if that changes none of their spellings, and else as text."""
    labels = np.array(texts)
    return labels.astype(np.int64) if all(map(_INTEGER.fullmatch, labels.tolist())) else labels


def _first_row(column: TextColumn, text: str) -> int:
    return int(np.argmax(column.codes == column.texts.index(text)))
