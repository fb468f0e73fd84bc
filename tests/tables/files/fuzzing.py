"""Damaged tables give a result or our own error, and sound ones in any layout their readings.

Run as a module for a longer search:

python -m tests.tables.files.fuzzing FIRST_SEED SECONDS
"""

import random
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from manifold_tc import read
from manifold_tc.data.memory import TooLargeError
from manifold_tc.data.messages import DataWarning
from manifold_tc.io_base.limits import FileError
from tests.tables.files.layouts import write_case
from tests.tables.filling import fill_file

_DAYS = [day for day in range(1, 17) if day != 6]
SAMPLES = [
    "time,a,b,sky\n,°C,mm,\n"
    + "".join(
        f"2024-02-{d:02} 03:00,{d}.5,{d % 4 or ''},{'sun' if d % 3 else 'x'}\n" for d in _DAYS
    ),
    "Title\nOrt;Tag;Zeit;Wert;;\n"
    + "".join(f"{p};{d}.03.2024;18.00.00;{d},25;;\r\n" for p in "AB" for d in _DAYS),
    '"",year,month,day,hour,pm\n' + "".join(f'"{d}",2023,2,{d + 12},{d},{d * 7}\n' for d in _DAYS),
    "unit,geo\\time\t2017 \t2018 \t2019 \nNR,AA\t101 \t: \t109 p\nNR,BB\t52 e\t55 \t57 \n",
    "".join(f"{d % 3}::{d}::{d % 5}::88125094{d % 10}\n" for d in _DAYS),
    "".join(f"{d / 7:.2f},{d * d},{'NA' if d % 5 == 0 else -d}\n" for d in _DAYS),
    "when,value\n"
    + "".join(f"1/{d}/24 1:30 PM,{d if d % 4 else ''}\n" for d in _DAYS)
    + "Total,9\n",
    "date,site,v\n" + "".join(f"{d} Jan 2024,{s},{d}\n" for d in _DAYS for s in ("007", "=1")),
    '# a, "b"\nid\tday\tq\n5s\t20d\t14n\n'
    + "".join(f"US\t2019-05-{d:02}\t{d * d if d % 4 else '<0.5'}\n" for d in _DAYS)
    + "\nq: the flow\n",
    "# ppm\n" + "".join(f"{1990 + d // 12}  {d % 12 + 1:2}  {d / 7:.2f}\n" for d in _DAYS),
    ",,Rain,\nregion,year,min,max\n"
    + "".join(f"{r * (y == 1)},200{y},{y}.5,>{y * 9 % 7}\n" for r in "NSE" for y in range(1, 5)),
    "t,x\n" + "".join(f"2024-10-27T{d:02}:00:00.5+02:00,{d}\n" for d in _DAYS),
]
PIECES = [
    *',;\t|"\n\r\0 #:.-+/e0919<>',
    *("\n\n", "<1e999", "<0,5", "# ", "1e-320"),
    *("", "NA", "inf", "1e999", "1e308", "-200", "9999-12-31", "0001-01-01", "2024-02-30", "25:61"),
    *("9" * 25, "٣", "²", "\ufeff", "\xa0", "sep=;\n", "filled", "value", "year", "day", "true"),
]
OPTIONS = [
    *[{}] * 6,
    *({"every": step} for step in ("1h", "1d", "1d", "1mo")),
    *({"missing": -200}, {"duplicates": "sum"}, {"header": False}, {"date_order": "mdy"}),
    *({"value": 2}, {"modes": [1]}, {"modes": [1, 2], "every": "1d"}, {"index_base": 0}),
]
_MOST_ENTRIES = 20_000  # larger grids are read, but not written


def damaged(rng):
    text = rng.choice(SAMPLES)
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        at, lines = rng.randrange(len(text) + 1), text.split("\n")
        line, kind = rng.randrange(len(lines)), rng.randrange(7)
        if kind < 2:
            text = text[:at] + rng.choice(PIECES) + text[at + rng.choice([0, 1, 4]) :]
        elif kind == 2:
            text = text.replace(text[at : at + rng.randint(1, 4)] or "x", rng.choice(PIECES))
        elif kind == 3:
            text = "\n".join(lines[:line] + lines[line + rng.randint(1, 30) :])
        elif kind == 4:
            text = "\n".join([*lines[:line], rng.choice(lines), *lines[line:]])
        else:
            cells = lines[line].split(mark := rng.choice(",,;\t"))
            cells[rng.randrange(len(cells))] = rng.choice(PIECES)
            text = "\n".join([*lines[:line], mark.join(cells), *lines[line + 1 :]])
    return text


def check(seed, folder):
    """Whether the input was filled. Anything but that or a deliberate refusal is raised."""
    rng = random.Random(seed)
    (folder / "a.csv").write_bytes(damaged(rng).encode(rng.choice(["utf-8"] * 9 + ["utf-16"])))
    target = folder / rng.choice(["b.csv"] * 4 + ["b.parquet"])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", DataWarning)  # of what an output leaves out
            fill_file(folder / "a.csv", target, model=zeros, **rng.choice(OPTIONS))
    except FileError as error:
        if error.__cause__ is not None:  # the catch-all for faults in a parser
            raise
        return False
    except TooLargeError:
        return False
    return True


def check_layout(seed, folder):
    """Whether a sound file was read. If so, it has its own rows, and its filled copy reads back."""
    case, path = write_case(seed, folder)
    target = path.with_stem("b")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", DataWarning)
        try:
            obs, said = fill_file(path, target, model=zeros)
        except FileError as error:
            if error.__cause__ is not None:
                raise
            return False
        given = case.readings[~np.isnan(case.readings)]
        if not np.array_equal(np.sort(obs.values), np.sort(given)):
            assert "is skipped" in said or "follows a blank" in said, "misread in silence"
            return False
        assert np.isin(given, read(target).values).all(), "the output reads differently"
    return True


def zeros(obs):
    if np.prod(obs.shape, dtype=float) > _MOST_ENTRIES:
        raise TooLargeError
    return SimpleNamespace(
        to_dense=lambda: np.zeros(obs.shape),
        predict=lambda at: np.zeros(len(at)),
        _filled_observations=lambda: obs,
    )


def search(first, seconds):
    seed, filled, seen, slowest = first, 0, set(), (0.0, first)
    with tempfile.TemporaryDirectory() as folder:
        while (began := time.process_time()) < seconds:
            try:
                filled += (check if seed % 2 else check_layout)(seed, Path(folder))
            except Exception as error:
                error = error.__cause__ or error
                place = traceback.extract_tb(error.__traceback__)
                place = [
                    (Path(f.filename).name, f.lineno) for f in place if "manifold_tc" in f.filename
                ]
                if (kind := place[-1] if place else seed) not in seen:
                    seen.add(kind)
                    print(seed, place[-3:], repr(error)[:150])
            slowest = max(slowest, (time.process_time() - began, seed))
            seed += 1
    print(f"{seed - first:,} inputs, {filled:,} filled, {len(seen)} faults; slowest: {slowest}")


if __name__ == "__main__":
    search(int(sys.argv[1]), float(sys.argv[2]))
