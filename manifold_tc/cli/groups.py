"""Filling a NetCDF file whose variables make more than one tensor.

Variables with the same dimensions form a group, which is one tensor. The *primary* group goes
through the command like any other input: the saved model, the checkpoint and the plot are its own.
The *further* groups are fitted after it, with the same flags, and go into the same output.

The flags were chosen with the primary group in mind. So one that does not suit a further group is
an error only if ``--variable`` names that group. Otherwise its gaps stay, with a warning.
"""

from __future__ import annotations

import argparse
import copy
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..api import complete
from ..data.memory import require_dense
from ..data.messages import DataWarning, FitWarning, some_names
from ..data.observations import Observations, canonical
from ..io.formats.netcdf import open_file, variable_axes
from ..io.formats.netcdf_groups import Chooser
from ..io.reading import Document, as_options, checked_format, reading, variable_names
from ..methods.base import Method, as_method
from ..solvers.status import Status
from .console import Console, explain
from .files import announce, mask_variables, open_input
from .fitting import Fitted, FurtherFit, fit_limits, time_share
from .knowledge import apply_knowledge
from .output import DENSE_COPIES
from .where import apply_where

#: `complete` takes no limit of 0. With this one, it gives the first fit that it has.
_LEAST_SECONDS = 1e-3


@dataclass(frozen=True)
class Group:
    """A further group: its variables' names, the tensor that they make, and its method."""

    names: Sequence[str]
    document: Document
    method: Method


def plan_groups(arguments: argparse.Namespace, console: Console) -> list[list[str]]:
    """The names in each group to fill, the primary one first. Only NetCDF files have groups."""
    path, options = Path(arguments.input), as_options(vars(arguments))
    if checked_format(path, arguments.format, options) != "netcdf":
        return []
    with reading(path), open_file(path) as file:
        chooser = Chooser(file, options, mask_variables(arguments))
        if arguments.variable:
            plan = chooser.named(variable_names(arguments.variable))
        else:
            plan = chooser.every_gap(keep_primary=bool(arguments.save_model or arguments.model))
    for warning in plan.warnings:
        console.warn(warning)
    return plan.groups


def open_further(
    groups: list[list[str]],
    primary: Document,
    kind: str,
    method: Method,
    arguments: argparse.Namespace,
    console: Console,
) -> list[Group]:
    """Read the further `groups`, and keep those that can be filled in an output of this `kind`."""
    every_name = [name for names in groups for name in names]
    if groups and kind != "netcdf":
        reason = "the output holds one tensor, and they have other dimensions."
        console.warn(_gaps_stay(every_name, reason, "Write a .nc file, or use --variable."))
        return []
    if groups and arguments.where is None and primary.observations._axes.where is not None:
        reason = "the model's --where is for its own variables."
        console.warn(_gaps_stay(every_name, reason, "Give --where again."))
        return []

    # These two flags describe the primary group alone.
    own_arguments = copy.copy(arguments)
    own_arguments.model = own_arguments.shape = None
    elsewhere = {*every_name, *getattr(primary.contents.style, "names", ())}
    usable = []
    for names in groups:
        try:
            document = apply_where(open_input(own_arguments, console, names), own_arguments)
            document = apply_knowledge(document, arguments, elsewhere - set(names))
            obs = document.observations
            if not _has_wanted_gaps(obs):
                continue
            require_dense(obs.shape, DENSE_COPIES, "Filling every gap", "")
            own_method = method if arguments.variable else _suited_method(document, method)
            own_method._for_data(canonical(obs))  # refuses a rank that does not suit its shape
        except (ValueError, TypeError, MemoryError) as error:
            if arguments.variable:
                raise ValueError(f"{some_names(names)}: {explain(error)}") from error
            console.warn(_gaps_stay(names, explain(error), _alone(names)))
        else:
            usable.append(Group(names, document, own_method))
    if usable and (arguments.save_model or arguments.checkpoint or arguments.plot):
        others = some_names([name for group in usable for name in group.names])
        fact = f"The model, checkpoint and plot do not cover {others}, which are fitted apart."
        console.warn(DataWarning(fact, _alone(usable[0].names), code="primary-group-only"))
    return usable


def _has_wanted_gaps(obs: Observations) -> bool:
    """Whether any empty cell lies inside ``--where``, or anywhere if there is no such mask."""
    wanted = np.broadcast_to(True if obs._axes.where is None else obs._axes.where, obs.shape)
    return bool(np.count_nonzero(wanted) > np.count_nonzero(obs._axes.wanted(obs.indices)))


def _suited_method(document: Document, method: Method) -> Method:
    """`method`, or the automatic one for series that are all empty at some position.

    A low-rank model knows nothing of such a position, and would fill it with 0 or the mean.
    """
    obs = document.observations
    are_series = len(variable_axes(document.contents).shape) == 1
    if are_series and len(np.unique(obs.indices[:, 0])) < obs.shape[0] and method.name != "auto":
        return as_method("auto", {})
    return method


def _gaps_stay(names: Sequence[str], reason: str, remedy: str = "") -> DataWarning:
    fact = f"The gaps of {some_names(names)} stay: {reason}"
    return DataWarning(fact, remedy, code="unfilled-variables")


def _alone(names: Sequence[str]) -> str:
    """Advice on how to give a group a command of its own."""
    return f"Run the command with --variable {names[0]} to treat it by itself."


def fit_further(
    fitted: Fitted,
    groups: list[Group],
    arguments: argparse.Namespace,
    console: Console,
) -> Fitted:
    """Fit the further groups in the time that the primary fit has left, and add them to `fitted`.

    No failure here loses an earlier fit. After Ctrl-C, the groups that remain keep their gaps.
    """
    began = time.monotonic()
    fits, failures, interrupted = [], [], fitted.interrupted
    for number, group in enumerate(groups):
        if interrupted:
            fact = f"The gaps of {some_names(group.names)} stay, since the fit was interrupted."
            console.warn(FitWarning(fact, code="unfilled-variables"))
            continue
        left = fitted.for_further - (time.monotonic() - began)
        seconds = left * time_share([len(g.document.observations) for g in groups[number:]])
        try:
            fits.append(_fit_group(group, seconds, arguments, console))
            interrupted = fits[-1].fit.status is Status.INTERRUPTED
        except KeyboardInterrupt:
            interrupted = True
            console.warn(_gaps_stay(group.names, "their fit was interrupted."))
        except Exception as error:  # whatever it is, the earlier fits must still be written
            problem = _gaps_stay(group.names, explain(error))
            if arguments.variable:
                failures.append(str(problem))
            else:
                console.warn(problem)
    spent = time.monotonic() - began
    return replace(
        fitted,
        seconds=fitted.seconds + spent,
        spare=fitted.spare - spent,
        further=tuple(fits),
        failures=tuple(failures),
        interrupted=interrupted,
    )


def _fit_group(
    group: Group, seconds: float, arguments: argparse.Namespace, console: Console
) -> FurtherFit:
    """Fit one group in at most `seconds`, which may be infinite or used up already."""
    began = time.monotonic()
    announce(group.document, console)
    console.say(f"fitting with the method {group.method.name}")
    with console.about(some_names(group.names)):
        fit = complete(
            group.document.observations,
            group.method,
            max_time=None if math.isinf(seconds) else max(seconds, _LEAST_SECONDS),
            progress=console.progress,
            **fit_limits(arguments),
        )
    return FurtherFit(tuple(group.names), group.document, fit, time.monotonic() - began)
