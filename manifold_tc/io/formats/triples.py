"""Knowledge-graph triples: head, relation and tail, separated by tabs.

They give a tensor of head × tail × relation, with the value 1 at each triple. Such a file looks
much like a table of two labels and a value, so its content must tell the two apart.
"""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from ...data.axes import Axes
from ...data.indices import row_keys
from ...io_base.contents import Contents, Options
from ...io_base.limits import FileError
from ...io_base.text import blocks, marked_style
from ...tables.files.delimited import read_delimited
from ...tables.files.table import Table
from ...tables.layout import label_modes
from ...tables.numbers import is_gap, is_quantity

#: The modes of the tensor. A file has the relation second.
NAMES = ("head", "tail", "relation")
_HEADERS = (["head", "relation", "tail"], ["subject", "predicate", "object"])
#: The share of lines that must have three cells. The reader reports the others.
_MOST_LINES = 0.9


def look_like_triples(path: Path, lines: list[str]) -> bool:
    """Whether lines of three cells hold a tail, and not a value, in the third.

    `lines` are the first of the file `path`. Raises `FileError` if both readings are likely.
    """
    rows = [[cell.strip(' "') for cell in line.strip().split("\t")] for line in lines]
    if [cell.lower() for cell in rows[0]] in _HEADERS:
        return True
    whole = [row for row in rows if len(row) == 3]
    if len(whole) < _MOST_LINES * len(rows):
        return False
    heads, relations, tails = zip(*whole, strict=True)

    def mostly_numbers(cells: tuple[str, ...]) -> bool:
        cells = cells[1:] or cells  # the first may be a header
        return sum(is_quantity(cell) or is_gap(cell) for cell in cells) > len(cells) / 2

    if not mostly_numbers(tails):
        heads_are_entities = not mostly_numbers(heads) or bool(set(heads) & set(tails))
        return heads_are_entities and not mostly_numbers(relations)
    # Numbers in the third cell are values, unless they look like the ids in the first.
    if not all(cell.isdecimal() for cell in heads + tails):
        return False
    if any(re.fullmatch(r"0\d+", cell) for cell in tails):  # no count has a leading zero
        return True
    if not mostly_numbers(relations) and len(set(heads) & set(tails)) > len(set(tails)) / 2:
        raise FileError(
            path,
            'could be triples or a table of counts; pass format="triples" or format="csv"',
        )
    return False


def read_triple_table(path: Path, options: Options) -> Table:
    """Read the cells of a file of triples.

    Parameters
    ----------
    path : Path
    options : Options
        Its `delimiter`, `encoding` and `header` are used.

    Returns
    -------
    Table
        Three columns of text: head, relation and tail.
    """
    head = next(blocks(path, marked_style(path), errors="replace"), (1, ""))[1]
    delimiter = options.delimiter or ("\t" if "\t" in head else None)
    # In a file with tabs a quote is part of a name, unless every cell is in quotes.
    quoted = delimiter != "\t" or head.count('"\t"') == head.count("\t")
    table = read_delimited(path, options.encoding, delimiter, bool(options.header), quoted)
    if [column.sample[0].strip().lower() for column in table.columns] in _HEADERS:
        table = read_delimited(path, options.encoding, delimiter, True, quoted)
    if len(table.columns) != 3:
        raise FileError(path, f"has lines of {len(table.columns)} fields, and a triple has 3")
    for line in [*table.title, *(cells for _, cells in table.footer)]:
        cells = list(map(str, line))
        if not cells[0].startswith("#"):
            raise FileError(path, f"the line {' '.join(cells).strip()[:60]!r} is no triple")
    return table


def read_triples(path: Path, options: Options) -> Contents:
    """Entity × entity × relation, with the value 1 at each triple."""
    table = read_triple_table(path, options)
    entities, relations = label_modes(table, [[0, 2], [1]], names_only=True)
    indices = np.column_stack([*np.split(entities.positions, 2), relations.positions])
    labels = (entities.labels, entities.labels, relations.labels)
    axes = Axes(tuple(map(len, labels)), NAMES, labels)
    rows = np.sort(np.unique(row_keys(list(indices.T), axes.shape), return_index=True)[1])
    notes = ["knowledge-graph triples, each with the value 1; heads and tails share their labels"]
    if len(rows) < len(indices):
        notes.append(f"{len(indices) - len(rows):,} repeated triples are counted once")
    return Contents(axes, np.ones(len(rows)), indices[rows], notes=notes, warnings=table.warnings())
