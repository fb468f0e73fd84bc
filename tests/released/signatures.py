"""Signatures as text, and whether a new one takes every call that an old one took."""

import ast
import dataclasses
import enum
import inspect
from inspect import Parameter
from typing import NamedTuple


def render(value):
    """A default by value, as a Python expression."""
    if isinstance(value, enum.Enum):
        return f"{type(value).__name__}.{value.name}"
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        # Only what differs from the class's defaults, so that the class may gain a field.
        parts = {field.name: render(getattr(value, field.name)) for field in _fields(value)}
        usual = {field.name: render(_default(field)) for field in _fields(value)}
        given = ", ".join(f"{name}={text}" for name, text in parts.items() if text != usual[name])
        return f"{type(value).__name__}({given})"
    if isinstance(value, bool | int | float | str | tuple | list | dict | None):
        return repr(value)
    return getattr(value, "__name__", f"{type(value).__name__}(...)")


def _fields(kind):
    return [field for field in dataclasses.fields(kind) if field.init]


def _default(field):
    missing = field.default_factory is dataclasses.MISSING
    return field.default if missing else field.default_factory()


class _Verbatim(str):
    __repr__ = str.__str__


def as_text(parameters):
    """A list of `inspect.Parameter` as ``(a, b=1, *, c=None)``."""
    bare = []
    for parameter in parameters:
        if parameter.default is not Parameter.empty:
            parameter = parameter.replace(default=_Verbatim(render(parameter.default)))
        bare.append(parameter.replace(annotation=Parameter.empty))
    return str(inspect.Signature(bare))


def signature(function):
    """The signature of a function or class, as text."""
    parameters = dict(inspect.signature(function).parameters)
    for field in _fields(function) if dataclasses.is_dataclass(function) else ():
        if field.default_factory is not dataclasses.MISSING:
            parameters[field.name] = parameters[field.name].replace(default=_default(field))
    return as_text(parameters.values())


class _Argument(NamedTuple):
    name: str
    position: int | None
    by_keyword: bool
    default: str | None


def _parse(text):
    """The arguments in a signature, and the stars of ``*args`` and ``**kwargs`` if it has them."""
    node = ast.parse(f"def f{text}: pass").body[0].args
    positional = node.posonlyargs + node.args
    defaults = [None] * (len(positional) - len(node.defaults)) + node.defaults + node.kw_defaults
    arguments = [
        _Argument(
            argument.arg,
            place if argument in positional else None,
            argument not in node.posonlyargs,
            default and ast.unparse(default),
        )
        for place, (argument, default) in enumerate(
            zip(positional + node.kwonlyargs, defaults, strict=True)
        )
    ]
    return arguments, {star for star, has in [("*", node.vararg), ("**", node.kwarg)] if has}


def differences(old, new):
    """Why a call that fits the signature `old` could fail, or mean something else, under `new`."""
    (before, old_stars), (unmatched, new_stars) = _parse(old), _parse(new)
    found = [f"no longer takes {star}arguments" for star in sorted(old_stars - new_stars)]
    for was in before:
        if was.by_keyword:
            now = next((a for a in unmatched if a.by_keyword and a.name == was.name), None)
        else:
            now = next((a for a in unmatched if a.position == was.position), None)
        if now is None:
            found.append(f"lost the argument {was.name}")
            continue
        unmatched.remove(now)
        if was.position not in (None, now.position):
            found.append(f"moved the argument {was.name}")
        if was.default is not None and now.default is None:
            found.append(f"now requires {was.name}")
        elif was.default not in (None, now.default):
            found.append(f"changed the default of {was.name} from {was.default} to {now.default}")
    found += [f"now requires {a.name}" for a in unmatched if a.default is None]
    if "*" in old_stars:
        found += [f"put {a.name} before *arguments" for a in unmatched if a.position is not None]
    return found
