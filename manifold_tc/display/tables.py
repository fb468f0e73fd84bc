"""Small tables, as text and as HTML.

Cells hold users' labels, so every cell is escaped: none can steer a terminal or add to a page.
"""

from __future__ import annotations

from collections.abc import Sequence
from html import escape

Rows = Sequence[Sequence[str]]


def printable(text: str) -> str:
    """Spell out the control characters in `text`, as Python writes them in a string."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def text_lines(rows: Rows, indent: str = "") -> list[str]:
    """Lay out a table for a terminal.

    Parameters
    ----------
    rows : sequence of sequences of str
        The cells, the same number in each row.
    indent : str
        What each line starts with.

    Returns
    -------
    list of str
        A line for each row, in left-aligned columns.
    """
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [indent + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def html_table(rows: Rows, header: bool = True) -> str:
    """Lay out a table for a notebook.

    Parameters
    ----------
    rows : sequence of sequences of str
        The cells.
    header : bool
        Whether the headings are in the first row. If not, they are in the first column.

    Returns
    -------
    str
        One HTML ``table`` element.
    """
    lines = []
    for row_number, row in enumerate(rows):
        cells = []
        for column_number, cell in enumerate(row):
            is_heading = row_number == 0 if header else column_number == 0
            tag = "th" if is_heading else "td"
            cells.append(f'<{tag} style="text-align:left">{escape(printable(cell))}</{tag}>')
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return f"<table>{''.join(lines)}</table>"
