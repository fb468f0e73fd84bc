"""Small tables, as text and as HTML. Every cell stays text."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape

Rows = Sequence[Sequence[str]]


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that a label cannot steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def text_lines(rows: Rows, indent: str = "") -> list[str]:
    """A line for each row, in left-aligned columns."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [indent + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def html_table(rows: Rows, header: bool = True) -> str:
    """A table whose first row, or without `header` whose first column, holds the headings."""
    lines = []
    for number, row in enumerate(rows):
        tags = ["th" if (number if header else place) == 0 else "td" for place in range(len(row))]
        cells = (
            f'<{tag} style="text-align:left">{escape(printable(cell))}</{tag}>'
            for tag, cell in zip(tags, row, strict=True)
        )
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return f"<table>{''.join(lines)}</table>"
