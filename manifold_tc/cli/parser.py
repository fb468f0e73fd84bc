"""The commands and their flags."""

from __future__ import annotations

import argparse
import ast
import csv
import math
import os
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar

from .. import __version__
from ..data.values import MERGE_RULES
from ..io.registry import FORMATS
from ..methods.base import METHODS
from . import compare, complete, info, predict
from .console import Console
from .fitting import DEFAULT_LEVEL
from .where import WhereFlag

T = TypeVar("T")

_LISTS = ("--modes", "--rank", "--shape", "--methods")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)  # so that new flags break no script

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See {self.prog} --help.")


def _converter(expected: str, convert: Callable[[str], T]) -> Callable[[str], T]:
    def checked(text: str) -> T:
        try:
            return convert(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"expected {expected}, not {text!r}") from None

    return checked


def _names(text: str) -> list[str]:
    return [name.strip() for name in next(csv.reader([text]), []) if name.strip()]


def _sizes(text: str) -> tuple[int, ...]:
    return tuple(map(int, re.split(r"[,x× ]+", text.strip("()[] "))))


def _rank(text: str) -> int | tuple[int, ...]:
    sizes = _sizes(text)
    return sizes[0] if len(sizes) == 1 else sizes


def _level(text: str) -> float:
    level = float(text.removesuffix("%"))
    level = level / 100 if text.endswith("%") or level >= 50 else level
    if not 0 < level < 1:
        raise ValueError(text)
    return level


def _positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise ValueError(text)
    return float(text)


def _count(text: str, least: int = 1) -> int:
    if int(text) < least:
        raise ValueError(text)
    return int(text)


def _marker(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _setting(text: str) -> tuple[str, object]:
    name, value = text.split("=", 1)
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


_POSITIVE = _converter("a positive number", _positive)
_COUNT = _converter("a whole number from 1", _count)


def _add_reading(parser: argparse.ArgumentParser, tensor: bool = True) -> None:
    add = parser.add_argument_group("reading (only where the file leaves a doubt)").add_argument
    add("--modes", type=_names, metavar="A,B,C", help="a table's columns of labels")
    if tensor:
        add(
            "--value", action="append", metavar="NAME", help="its column of values; may be repeated"
        )
        add("--mask", metavar="FILE", help="white or 1 where observed; or a variable's name")
        add("--invert-mask", action="store_true", help="the mask marks the gaps instead")
        add("--missing", action="append", type=_marker, metavar="X", help="X marks a gap, as 0 may")
        add("--duplicates", choices=MERGE_RULES, help="merge entries with one index")
        add("--variable", metavar="NAME", help="which array of a .mat, .npz or NetCDF file")
        add("--shape", type=_converter("sizes such as 30,20,10", _sizes), metavar="N,N,N")
        add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
        add("--date-order", choices=("dmy", "mdy"), help="how to read 01/02/2024")
        add("--every", metavar="STEP", help="add the rows of absent times: 15min, 1h, 1d, 1mo")
    add("--index-base", type=int, choices=(0, 1), help="what indices count from")
    add("--format", choices=FORMATS, metavar="NAME", help=", ".join(FORMATS))
    add("--sheet", metavar="NAME", help="which sheet of a workbook")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--delimiter", type=lambda text: {"tab": "\t", "\\t": "\t"}.get(text, text), metavar="CHAR")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a table has one")


def _add_limits(add: Callable[..., argparse.Action]) -> None:
    add("--max-time", type=_POSITIVE, metavar="SECONDS", help="then use the best fit so far")
    seed = _converter("a whole number from 0", lambda text: _count(text, 0))
    add("--seed", type=seed, default=0, help="of every random choice (default 0)")


def _add_interval(add: Callable[..., argparse.Action]) -> None:
    level = _converter("a level such as 0.9", _level)
    text = "add lower and upper bounds at this level (default 0.9)"
    add("--interval", type=level, nargs="?", const=DEFAULT_LEVEL, metavar="LEVEL", help=text)


def _add_where(add: Callable[..., argparse.Action]) -> None:
    text = "fill only there: a variable, column or file, as sea or land=0; or seen, for the cells"
    add("--where", action=WhereFlag, metavar="MASK", help=f"{text} observed at some time")


def _demo(arguments: argparse.Namespace, console: Console) -> None:
    from ..demo import run

    console.release()
    run(arguments.output)


def build() -> argparse.ArgumentParser:
    parser = _Parser(prog="manifold-tc", description="Fill the gaps in a multi-way array.")
    parser.add_argument("--version", action="version", version=f"manifold-tc {__version__}")
    # Flags that only some commands have, and that shared code reads.
    parser.set_defaults(quiet=False, json=False)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(
        name: str, run: Callable[[argparse.Namespace, Console], int | None], text: str, usage: str
    ) -> argparse.ArgumentParser:
        usage = f"manifold-tc {name} {usage} [options]"
        child = commands.add_parser(
            name, help=text, description=f"{text.capitalize()}.", usage=usage
        )
        child.set_defaults(run=run, command=name)
        if "INPUT" in usage:
            child.add_argument("input", metavar="INPUT", help="a table, array file or image")
            child.add_argument("--json", action="store_true", help="print the result as JSON")
        if name not in ("info", "demo"):
            child.add_argument("-q", "--quiet", action="store_true", help="print only warnings")
        return child

    child = command("complete", complete.run, "fill the gaps in a file", "INPUT -o OUTPUT")
    add = child.add_argument
    add("-o", "--output", required=True, help="its suffix gives the format; - prints a table")
    _add_interval(add)
    add("--plot", metavar="FILE", help="draw what was filled: a .png, .pdf or .svg file")
    add("--save-model", metavar="FILE", help="save the model, for predict")
    add("--load-model", dest="model", metavar="FILE", help="use this input's saved fit")
    add("--gaps", choices=("all", "listed"), help="fill the whole grid, or only the empty values")
    _add_where(add)
    add("--top", type=_COUNT, default=5, metavar="K", help="new tails for each head and relation")
    add = child.add_argument_group("fitting").add_argument
    add("--method", default="auto", help=f"{', '.join(sorted(METHODS))} (default auto)")
    add("--rank", type=_converter("a rank such as 4 or 4,4,3", _rank), help="such as 4 or 4,4,3")
    add("--reg", type=float, help="the weight of regularisation")
    add("--loss", metavar="NAME", help="such as huber, logistic or poisson")
    setting = _converter("NAME=VALUE", _setting)
    add("--option", type=setting, action="append", metavar="NAME=VALUE", help="any other option")
    _add_limits(add)
    add("--max-iterations", type=_COUNT, metavar="N", help="for each fit")
    add("--tol", type=_POSITIVE, help="the relative tolerance")
    add("--checkpoint", metavar="FILE", help="save as the fit goes; the same command resumes")
    add("--cluster", action="store_true", help="fit Parquet files on a local Dask cluster")
    add("--scheduler", metavar="ADDRESS", help="fit them on this Dask cluster")
    _add_reading(child)

    child = command("predict", predict.run, "apply a saved model to labels", "MODEL QUERY")
    child.add_argument("model", metavar="MODEL", help="a file from complete --save-model")
    child.add_argument("input", metavar="QUERY", help="a table of labels, or a .tns file")
    child.add_argument("-o", "--output", default="-", help="a table (default: print it)")
    _add_interval(child.add_argument)
    text = "for the fit that intervals may need"
    child.add_argument("--max-time", type=_POSITIVE, metavar="SECONDS", help=text)
    _add_reading(child, tensor=False)

    child = command("compare", compare.run, "score the methods on held-out entries", "INPUT")
    child.add_argument(
        "--methods", type=_names, metavar="A,B,C", help="default: auto,cp,tucker,trmm"
    )
    _add_where(child.add_argument)
    _add_limits(child.add_argument)
    _add_reading(child)

    _add_reading(command("info", info.run, "describe a file and how it is read", "INPUT"))

    child = command("demo", _demo, "fill a sample photograph", "[-o OUTPUT]")
    child.add_argument(
        "-o", "--output", default="manifold-tc-demo.png", help="the picture to write"
    )
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parse the arguments. The items of a list may be separated by spaces too."""
    joined: list[str] = []
    for word in argv:
        if joined[-2:-1] and joined[-2] in _LISTS and word[:1] != "-" and not os.path.isfile(word):
            joined[-1] += f",{word}"
        else:
            joined.append(word)
    return build().parse_args(joined or ["--help"])
