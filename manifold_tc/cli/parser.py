"""The commands and their flags.

Nothing here imports the numerical code, so that ``--help`` and a usage error come at once. The
names that the help lists are therefore repeated below, and a test compares them with their owners.
"""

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
from .where_flag import WhereFlag

T = TypeVar("T")
#: The `add_argument` of a parser, or of one of its groups of flags.
AddFlag = Callable[..., argparse.Action]

FORMAT_NAMES = ("tns", "mat", "npy", "npz", "netcdf", "csv", "xlsx", "parquet", "triples", "image")
METHOD_NAMES = (
    "auto",
    "cp",
    "homp",
    "kriging",
    "latent",
    "matrix",
    "nort",
    "overlapped",
    "trmm",
    "tt",
    "tucker",
)
MERGE_RULES = ("mean", "sum", "last")
DEFAULT_LEVEL = 0.9  # of intervals

#: The flags whose value is a list.
_LIST_FLAGS = ("--categorical", "--modes", "--rank", "--shape", "--methods")
#: A level from here up is a percentage, even without its sign.
_LOWEST_PERCENTAGE = 50
_DEGREES = 360.0  # in a full turn


class UsageError(ValueError):
    """Words that the parser does not accept."""


class _Parser(argparse.ArgumentParser):
    """A parser that raises its errors, so that they are printed like any other."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)  # so that new flags break no script

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See {self.prog} --help.")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parse the words after ``manifold-tc``. With none, print the help."""
    return build().parse_args(_join_lists(argv) or ["--help"])


def _join_lists(argv: Sequence[str]) -> list[str]:
    """Put commas between items that were typed with spaces: ``--rank 4 4 3`` as ``4,4,3``.

    A flag or the name of a file ends the list.
    """
    joined: list[str] = []
    for word in argv:
        follows_list = len(joined) >= 2 and joined[-2] in _LIST_FLAGS
        if follows_list and not word.startswith("-") and not os.path.isfile(word):
            joined[-1] += f",{word}"
        else:
            joined.append(word)
    return joined


# The commands


def build() -> argparse.ArgumentParser:
    """Build the parser. It stores the name of the chosen command in `command`."""
    parser = _Parser(prog="manifold-tc", description="Fill the gaps in a multi-way array.")
    parser.add_argument("--version", action="version", version=f"manifold-tc {__version__}")
    # Flags that only some commands have, and that shared code reads.
    parser.set_defaults(quiet=False, json=False)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, purpose: str, usage: str) -> argparse.ArgumentParser:
        child = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose.capitalize()}.",
            usage=f"manifold-tc {name} {usage} [options]",
        )
        child.set_defaults(command=name)
        return child

    _define_complete(command("complete", "fill the gaps in a file", "INPUT -o OUTPUT"))
    _define_fill(command("fill", "fill a new file with a saved model", "MODEL NEW -o OUTPUT"))
    _define_predict(command("predict", "apply a saved model to labels", "MODEL QUERY"))
    _define_compare(command("compare", "score the methods on held-out entries", "INPUT"))
    _define_info(command("info", "describe a file and how it is read", "INPUT"))
    _define_demo(command("demo", "fill a sample photograph", "[-o OUTPUT]"))
    return parser


def _define_complete(parser: argparse.ArgumentParser) -> None:
    """Add the arguments and flags of ``manifold-tc complete``."""
    add = parser.add_argument
    _add_input(add)
    _add_quiet(add)
    add("-o", "--output", required=True, help="its suffix gives the format; - prints a table")
    _add_interval(add)
    _add_draws(add)
    add("--plot", metavar="FILE", help="draw what was filled: a .png, .pdf or .svg file")
    add("--save-model", metavar="FILE", help="save the model, for fill and predict")
    add("--load-model", dest="model", metavar="FILE", help="use this input's saved fit")
    add("--gaps", choices=("all", "listed"), help="fill the whole grid, or only the empty values")
    _add_where(add)
    add("--top", type=_count, default=5, metavar="K", help="new tails for each head and relation")

    _add_knowledge(parser.add_argument_group("what you know of the data").add_argument)

    add = parser.add_argument_group("fitting").add_argument
    add("--method", default="auto", help=f"{', '.join(METHOD_NAMES)} (default auto)")
    add("--rank", type=_rank, help="such as 4 or 4,4,3")
    add("--reg", type=float, help="the weight of regularisation")
    add("--loss", metavar="NAME", help="such as huber, logistic or poisson")
    add("--nonnegative", action="store_true", help="with --method cp: no factor goes below 0")
    add("--option", type=_setting, action="append", metavar="NAME=VALUE", help="any other option")
    _add_time_and_seed(add)
    add("--max-iterations", type=_count, metavar="N", help="for each fit")
    add("--tol", type=_positive, help="the relative tolerance")
    add("--checkpoint", metavar="FILE", help="save as the fit goes; the same command resumes")
    _add_cluster(add)
    _add_reading(parser)


def _define_fill(parser: argparse.ArgumentParser) -> None:
    """Add the arguments and flags of ``manifold-tc fill``."""
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file from complete --save-model")
    add("input", metavar="NEW", help="other rows or times of the same variables")
    add("--json", action="store_true", help="print the result as JSON")
    _add_quiet(add)
    add("-o", "--output", required=True, help="its suffix gives the format; - prints a table")
    _add_interval(add)
    _add_draws(add)
    add("--seed", type=_seed, default=0, help="for the draws (default 0)")
    add("--max-time", type=_positive, metavar="SECONDS", help="for the fit that intervals may need")
    add("--gaps", choices=("all", "listed"), help="fill the whole grid, or only the empty values")
    _add_where(add)
    _add_cluster(add)
    _add_reading(parser)


def _define_predict(parser: argparse.ArgumentParser) -> None:
    """Add the arguments and flags of ``manifold-tc predict``."""
    add = parser.add_argument
    _add_quiet(add)
    add("model", metavar="MODEL", help="a file from complete --save-model")
    add("input", metavar="QUERY", help="a table of labels, or a .tns file")
    add("-o", "--output", default="-", help="a table (default: print it)")
    _add_interval(add)
    add("--max-time", type=_positive, metavar="SECONDS", help="for the fit that intervals may need")
    _add_reading(parser, has_values=False)


def _define_compare(parser: argparse.ArgumentParser) -> None:
    """Add the arguments and flags of ``manifold-tc compare``."""
    add = parser.add_argument
    _add_input(add)
    _add_quiet(add)
    add("--methods", type=_names, metavar="A,B,C", help="default: auto,cp,tucker,trmm")
    text = "score these entries: a mask, given as for --where. --methods takes linear and mean too"
    add("--test", action=WhereFlag, metavar="MASK", help=text)
    _add_where(add)
    _add_time_and_seed(add)
    _add_reading(parser)


def _define_info(parser: argparse.ArgumentParser) -> None:
    _add_input(parser.add_argument)
    _add_reading(parser)


def _define_demo(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", default="manifold-tc-demo.png", help="the picture to write")


# Flags that several commands share


def _add_input(add: AddFlag) -> None:
    add("input", metavar="INPUT", help="a table, array file or image")
    add("--json", action="store_true", help="print the result as JSON")


def _add_cluster(add: AddFlag) -> None:
    add("--cluster", action="store_true", help="use a local Dask cluster: Parquet, NetCDF, Zarr")
    add("--scheduler", metavar="ADDRESS", help="use this Dask cluster")


def _add_quiet(add: AddFlag) -> None:
    add("-q", "--quiet", action="store_true", help="print only warnings")


def _add_time_and_seed(add: AddFlag) -> None:
    add("--max-time", type=_positive, metavar="SECONDS", help="then use the best fit so far")
    add("--seed", type=_seed, default=0, help="of every random choice (default 0)")


def _add_interval(add: AddFlag) -> None:
    text = f"add lower and upper bounds at this level (default {DEFAULT_LEVEL})"
    add("--interval", type=_level, nargs="?", const=DEFAULT_LEVEL, metavar="LEVEL", help=text)


def _add_draws(add: AddFlag) -> None:
    add("--draws", type=_count, metavar="N", help="write N random copies, for multiple imputation")


def _add_where(add: AddFlag) -> None:
    text = (
        "fill only there: a variable, column or file, as sea or land=0; or seen, for the cells "
        "observed at some time"
    )
    add("--where", action=WhereFlag, metavar="MASK", help=text)


def _add_knowledge(add: AddFlag) -> None:
    """Add the flags for categories, bounds, angles, features and long gaps."""
    text = "columns of codes or text to fill with their own levels"
    add("--categorical", type=_names, action="extend", metavar="A,B", help=text)
    text = "of the gaps, as rain=0: or zinc=0:0.5; an end may name a column; may be repeated"
    add("--bounds", type=_bounds, action="append", metavar="[NAME=]LOW:HIGH", help=text)
    text = "an angle and its full turn (default 360; 0 if it is no angle); may be repeated"
    add("--circular", type=_period, action="append", metavar="NAME[=TURN]", help=text)
    text = "a table of numbers for each label of a mode, such as the places of stations"
    add("--features", action=_FeaturesFlag, metavar="[MODE=]FILE", help=text)
    add("--max-gap", metavar="LENGTH", help="longer runs of gaps stay empty: 12 steps, or 6h")


class _FeaturesFlag(argparse.Action):
    """Store FILE in `features`, to be checked like any other path, and MODE in `features_mode`."""

    def __call__(self, parser: Any, arguments: Any, text: Any, flag: Any = None) -> None:
        if arguments.features is not None:
            parser.error("--features takes one file")
        has_mode = "=" in text and not os.path.isfile(os.path.expanduser(text))
        mode, path = text.split("=", 1) if has_mode else (None, text)
        arguments.features_mode, arguments.features = mode, path


def _add_reading(parser: argparse.ArgumentParser, has_values: bool = True) -> None:
    """Add the options of `read`. A query holds labels alone, so it has none about values."""
    add = parser.add_argument_group("reading (only where the file leaves a doubt)").add_argument
    add("--modes", type=_names, metavar="A,B,C", help="a table's columns of labels")
    if has_values:
        _add_reading_of_values(add)
    add("--index-base", type=int, choices=(0, 1), help="what indices count from")
    add("--format", choices=FORMAT_NAMES, metavar="NAME", help=", ".join(FORMAT_NAMES))
    add("--sheet", metavar="NAME", help="which sheet of a workbook")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--delimiter", type=_delimiter, metavar="CHAR")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a table has one")


def _add_reading_of_values(add: AddFlag) -> None:
    """Add the flags that say where a file's values are, and which of them are gaps."""
    add("--value", action="append", metavar="NAME", help="its column of values; may be repeated")
    add("--mask", metavar="FILE", help="white or 1 where observed; or a variable's name")
    add("--invert-mask", action="store_true", help="the mask marks the gaps instead")
    add("--missing", action="append", type=_marker, metavar="X", help="X marks a gap, as 0 may")
    add("--duplicates", choices=MERGE_RULES, help="merge entries with one index")
    text = "which array of a .mat, .npz or NetCDF file; for NetCDF, may be repeated"
    add("--variable", action="append", metavar="NAME", help=text)
    add("--shape", type=_sizes, metavar="N,N,N")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--date-order", choices=("dmy", "mdy"), help="how to read 01/02/2024")
    add("--every", metavar="STEP", help="add the rows of absent times: 15min, 1h, 1d, 1mo")


# From a flag's text to its value


def _expecting(expected: str) -> Callable[[Callable[[str], T]], Callable[[str], T]]:
    """Decorate a converter, so that its ValueError tells the user what was `expected`."""

    def decorate(convert: Callable[[str], T]) -> Callable[[str], T]:
        def checked(text: str) -> T:
            try:
                return convert(text)
            except ValueError:
                raise argparse.ArgumentTypeError(f"expected {expected}, not {text!r}") from None

        return checked

    return decorate


def _names(text: str) -> list[str]:
    """Split at commas as in a CSV file, so that a name in quotes may hold one."""
    return [name.strip() for name in next(csv.reader([text]), []) if name.strip()]


def _integers(text: str) -> tuple[int, ...]:
    """Read a list such as ``4,4,3``, ``4x4x3`` or ``(4, 4, 3)``."""
    return tuple(map(int, re.split(r"[,x× ]+", text.strip("()[] "))))


@_expecting("sizes such as 30,20,10")
def _sizes(text: str) -> tuple[int, ...]:
    return _integers(text)


@_expecting("a rank such as 4 or 4,4,3")
def _rank(text: str) -> int | tuple[int, ...]:
    ranks = _integers(text)
    return ranks[0] if len(ranks) == 1 else ranks


@_expecting("a level such as 0.9")
def _level(text: str) -> float:
    """Read ``0.9``, ``90`` or ``90%`` as a share."""
    level = float(text.removesuffix("%"))
    if text.endswith("%") or level >= _LOWEST_PERCENTAGE:
        level /= 100
    if not 0 < level < 1:
        raise ValueError(text)
    return level


@_expecting("a positive number")
def _positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise ValueError(text)
    return float(text)


@_expecting("a whole number from 1")
def _count(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


@_expecting("a whole number from 0")
def _seed(text: str) -> int:
    if int(text) < 0:
        raise ValueError(text)
    return int(text)


@_expecting("NAME=VALUE")
def _setting(text: str) -> tuple[str, object]:
    """Split ``NAME=VALUE``. The value is a Python literal if it spells one, and else text."""
    name, value = text.split("=", 1)
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


@_expecting("NAME=LOW:HIGH, such as rain=0: or share=0:100")
def _bounds(text: str) -> tuple[str | None, tuple[float | str | None, ...]]:
    """Read a name or None, and two ends. Each is a number, a column's name, or None if empty."""
    name, _, ends = text.rpartition("=")
    low, high = re.split("[:,]", ends.strip("()[] "))
    texts = [end.strip() for end in (low, high)]
    return name or None, tuple(None if end in ("", "None") else _marker(end) for end in texts)


@_expecting("NAME or NAME=TURN, such as wind=360")
def _period(text: str) -> tuple[str | None, float]:
    """Read a name and its full turn. A bare number is the turn of every value."""
    name, has_turn, turn = text.rpartition("=")
    if has_turn or isinstance(_marker(text), float):
        return name or None, float(turn)
    return text, _DEGREES


def _marker(text: str) -> float | str:
    """Read what marks a gap: a number if the text spells one, and else the text."""
    try:
        return float(text)
    except ValueError:
        return text


def _delimiter(text: str) -> str:
    """Read a character. A tab is hard to type, so ``tab`` and ``\\t`` stand for it."""
    return "\t" if text in ("tab", "\\t") else text
