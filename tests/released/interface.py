"""The public interface as a table of names, and what a later one has broken.

A name maps to a signature, to ``= value``, to ``field`` for a dataclass field, or to nothing if it
need only exist. ``<CP>`` stands for an instance of `CP`.
"""

import argparse
import dataclasses
import enum
import inspect
import re
from inspect import Parameter
from unittest import mock

from .signatures import as_text, differences, render, signature

_PROTOCOLS = {"__bool__", "__call__", "__getitem__", "__iter__", "__len__", "_repr_html_"}
_ABSENT = object()


def _is_ours(kind):
    return kind.__module__.partition(".")[0] == "manifold_tc"


def _is_public(name):
    return not name.startswith("_") or name in _PROTOCOLS


def describe_name(path, value):
    """A function, a class with what is reached without an instance, or any other value."""
    is_enum = isinstance(value, enum.EnumMeta)
    table = {path: signature(value) if callable(value) and not is_enum else ""}
    if is_enum:
        table |= {f"{path}.{name}": "" for name in value.__members__}
    elif isinstance(value, type):
        for name in filter(_is_public, dir(value)):
            member = inspect.getattr_static(value, name)
            if isinstance(member, classmethod | staticmethod) and _is_ours(member.__func__):
                table[f"{path}.{name}"] = signature(getattr(value, name))
        if isinstance(name := getattr(value, "name", None), str) and name:
            table[f"{path}.name"] = f"= {name!r}"
    return table


def describe_instance(path, value, inherited=True):
    """The members of an object. Those from other libraries' classes count only if `inherited`."""
    kind = type(value)
    ours = [base for base in kind.__mro__ if _is_ours(base)]
    names = {name for base in ours for name in vars(base)} | set(getattr(value, "__dict__", ()))
    names -= set(getattr(kind, "__members__", ()))
    names -= {name for name in names if re.fullmatch(r"set_\w+_request", name)}  # scikit-learn's
    fields = {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else ()
    table = {}
    for name in sorted(filter(_is_public, {*names, *dir(value)} if inherited else names)):
        member = inspect.getattr_static(kind, name, None)
        if name in fields:
            table[f"{path}.{name}"] = "field"
        elif isinstance(member, property):  # not read, because it may refuse this very object
            table[f"{path}.{name}"] = ""
        elif (member := getattr(value, name, _ABSENT)) is not _ABSENT:
            is_method = inspect.ismethod(member) or inspect.isfunction(member)
            table[f"{path}.{name}"] = signature(member) if is_method else ""
    return table


def capture_parser(main):
    """The parser that the command `main` builds."""

    class Captured(BaseException):
        pass

    def capture(parser, *arguments, **options):
        raise Captured(parser)

    try:
        with mock.patch.object(argparse.ArgumentParser, "parse_known_args", capture):
            main(["--help"])
    except Captured as captured:
        return captured.args[0]
    raise AssertionError("The command no longer parses with argparse.")


def describe_command(path, parser):
    """A command as a signature, with a line for each flag and choice; then its subcommands."""
    positional, named, table = [], [], {path: ""}
    for action in parser._actions:
        if isinstance(action.choices, dict) and action.nargs == argparse.PARSER:
            for name, child in action.choices.items():
                table |= describe_command(f"{path} {name}", child)
            continue
        default = Parameter.empty if action.required else action.default
        if not action.option_strings:
            positional.append(Parameter(action.dest, Parameter.POSITIONAL_ONLY, default=default))
            continue
        long = min(action.option_strings, key=lambda flag: not flag.startswith("--"))
        if action.default is not argparse.SUPPRESS:
            name = long.lstrip("-").replace("-", "_")
            named.append(Parameter(name, Parameter.KEYWORD_ONLY, default=default))
        for flag in action.option_strings:
            table[f"{path} {flag}"] = f"= {_usage(action)}" if flag == long else f"= beside {long}"
        table |= {f"{path} {long} {choice}": "" for choice in action.choices or ()}
    table[path] = as_text(positional + named)
    return table


def _usage(action):
    words = {0: "a switch", None: "one value", "?": f"one value, or alone {render(action.const)}"}
    repeated = ", repeatable" if isinstance(action, argparse._AppendAction) else ""
    return words.get(action.nargs, f"{action.nargs} values") + repeated


def write_table(table):
    return "".join(f"{name} :: {text}\n" if text else f"{name}\n" for name, text in table.items())


def read_table(text):
    return dict(line.partition(" :: ")[::2] for line in text.splitlines())


def broken(released, current):
    """A sentence for each promise in the table `released` that the table `current` breaks."""
    found = []
    for name, was in released.items():
        now = current.get(name)
        if now is None:
            found.append(f"{name} is gone")
        elif was.startswith("(") and now.startswith("("):
            found += [f"{name} {difference}" for difference in differences(was, now)]
        elif now == f"{was}, repeatable":
            continue  # a flag that may now be given several times still works when given once
        elif was != now and (was or now.startswith("(")):
            found.append(f"{name} was {was or 'an attribute'} and is {now or 'an attribute'}")
    return found
