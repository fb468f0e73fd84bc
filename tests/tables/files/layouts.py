"""Random tables in random layouts, whose readings are known.

Each file must give exactly those readings, or be refused. `fuzzing.py` runs the search.
"""

import csv
import io
import random
from dataclasses import dataclass

import numpy as np
import openpyxl
import pandas as pd

NAMES = ["temp", "rain", "PM2.5", "wind speed", "T2m", "flow", "NO2", "level", "G(i)", "load"]
UNITS = ["°C", "mm", "µg/m3", "m/s", "[K]", "%", "hPa", "W/m2"]
PLACES = [
    "Bern",
    "New York",
    "Zürich",
    "Oslo",
    "Lima",
    "St. Gallen",
    "Rome",
    "Kyiv",
    "Pune",
    "Graz",
]
NOTES = [
    ["Monthly report"],
    ["Source: the water works"],
    ["Some Agency (c)", " 2001-2024"],
    ["Latitude", "45.25"],
    ["Station", "Hilltop"],
    ["Elevation (m):", "250"],
    ["T2m: Air temperature at 2 m (C)"],
    ["These values may still change", " when the gases are measured again"],
    ["Exported", "2024-03-01 10:00"],
]
COMMENTS = ["# A gauge", "#", "# retrieved: 2014-01-27", '# the "mean", in ppm', "# 1 2 3"]


@dataclass
class Case:
    """The rows of a file as text, and its readings row by row, with NaN in the gaps."""

    rows: list
    readings: np.ndarray
    delimiter: str
    names: list | None


def _labels(rng, count):
    """The names and the cells of the columns of labels."""
    kind = rng.choice(["day", "hour", "place", "place and day", "none"])
    days = pd.date_range("2024-01-13", periods=count)
    if kind == "day":
        return ["date"], [[day] for day in days.strftime(rng.choice(["%Y-%m-%d", "%d.%m.%Y"]))]
    if kind == "hour":
        hours = pd.date_range("2024-01-13", periods=count, freq="h")
        return ["time"], [[hour] for hour in hours.strftime("%Y-%m-%dT%H:%M")]
    if kind == "place":
        suffixes = ["", " North", " South", " East", " West", " Bay"]
        return ["city"], [[PLACES[n % 10] + suffixes[n // 10]] for n in range(count)]
    if kind == "none":
        return [], [[]] * count
    return ["site", "date"], [[PLACES[n % 2], f"{days[n // 2]:%Y-%m-%d}"] for n in range(count)]


def _notes(rng, width):
    """Rows for a title or a legend."""
    rows = rng.sample(NOTES, rng.randint(1, 5)) * rng.choice([1, 1, 1, 8])
    if rng.random() < 0.2:
        extra = width + rng.randint(2, 9)
        rows += [[f"Fact {chr(65 + n)}" for n in range(extra)], ["Lab", *["-", "17.5"] * 9][:extra]]
    return rows


def random_case(rng):
    count, width = rng.choice([6, 12, 30, 60]), rng.choice([1, 2, 3, 6])
    label_names, labels = _labels(rng, count)
    width = max(width, 1 if label_names else 2)
    numbers = np.random.default_rng(rng.randrange(2**32))
    readings = numbers.normal(10, 30, (count, width)).round(2)
    gaps = numbers.random(readings.shape) < rng.choice([0, 0.1, 0.3])
    gaps[count // 2 :: 2] = False
    gaps[gaps.all(axis=1), 0] = bool(label_names)
    readings[gaps] = np.nan
    delimiter = rng.choice(",,;\t ")
    gap = rng.choice(["NA", "NaN", "<0.5"] + ["", "", ":"] * (delimiter != " "))
    mark = rng.choice(".,") if delimiter == ";" else "."
    cells = [[gap if np.isnan(x) else f"{x:.2f}" for x in row] for row in readings]
    rows = [a + [cell.replace(".", mark) for cell in b] for a, b in zip(labels, cells, strict=True)]

    names = rng.sample(NAMES, width) if rng.random() < 0.9 else None
    under = []
    if names and rng.random() < 0.25:
        under = [["-"] * len(label_names) + rng.choices(UNITS, k=width)]
    elif names and label_names and rng.random() < 0.1:
        under = [["20d"] * len(label_names) + ["14n"] * width]
    rows = [label_names + names, *under, *rows] if names else rows
    full = len(label_names) + width
    if rng.random() < 0.3:
        rows = rng.choices(COMMENTS, k=rng.choice([1, 3, 40])) + rows
    elif rng.random() < 0.5 and names:
        rows = [*_notes(rng, full), *[[]] * rng.randint(0, 2), *rows]
    if rng.random() < 0.4:
        rows = [*rows, *[[]] * rng.randint(1, 2), *_notes(rng, full)]
    return Case(rows, readings, delimiter, names)


def as_text(case, rng):
    """The file as a program writes it, or padded to one width, as a spreadsheet saves it."""
    widest = max(len(row) for row in case.rows if isinstance(row, list)) + rng.choice([0, 0, 2])
    is_padded = case.delimiter != " " and rng.random() < 0.3
    out = io.StringIO()
    writer = csv.writer(out, delimiter=case.delimiter, lineterminator="\n")
    for row in case.rows:
        if isinstance(row, str) and not is_padded:
            out.write(f"{row}\n")
        else:
            row = [row] if isinstance(row, str) else row
            writer.writerow(row + [""] * (widest - len(row)) * is_padded)
    return out.getvalue().replace("\n", rng.choice(["\n", "\r\n"]))


def _typed(cell):
    try:
        return float(cell.replace(",", ".")) if cell != "NaN" else None
    except ValueError:
        return cell or None


def write_case(seed, folder):
    """Write the case of this seed. Returns it, and its file."""
    rng = random.Random(seed)
    case = random_case(rng)
    if rng.random() < 0.1:
        book = openpyxl.Workbook()
        for row in case.rows:
            book.active.append([row] if isinstance(row, str) else list(map(_typed, row)))
        book.save(folder / "a.xlsx")
        return case, folder / "a.xlsx"
    encoding = rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16"])
    (folder / "a.csv").write_bytes(as_text(case, rng).encode(encoding))
    return case, folder / "a.csv"
