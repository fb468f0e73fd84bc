"""Plots of a solver's progress, and of the Taylor checks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..completion import Completion
from ..methods.options import check_choice
from ..problems.checks import TaylorCheck
from ..solvers.status import Solution
from ._canvas import expect, legend, name_in_legend, panel, scale_y, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Panel

Result = Completion | Solution

_MOST_MARKERS = 50  # a longer history is drawn without its points
_ALONG = {"iteration": "iteration", "time": "seconds"}
_MEASURES = {
    "cost": "cost",
    "error": "solver's error (stops at tol)",
    "gradient_norm": "gradient norm",
    "gap": "relative duality gap",
}


def convergence(
    results: Result | Sequence[Result] | Mapping[Any, Result],
    *,
    y: str = "cost",
    x: str = "iteration",
    ax: Panel | None = None,
) -> Panel:
    """The history of one or more fits.

    Parameters
    ----------
    results : Completion or Solution, a list of them, or a dict of them by label
    y : {"cost", "error", "gradient_norm", "gap"}
        On a log scale if it is positive and spans more than a factor of ten.
    x : {"iteration", "time"}
    ax : matplotlib axes, optional

    Examples
    --------
    >>> import manifold_tc as mtc
    >>> fit = mtc.complete(np.random.default_rng(0).random((5, 6, 7)), "homp", rank=8)
    >>> len(convergence(fit).lines[0].get_xdata())
    8
    """
    check_choice(y, tuple(_MEASURES), "y")
    check_choice(x, tuple(_ALONG), "x")
    if isinstance(results, Mapping):
        named = list(results.items())
    else:
        listed = results if isinstance(results, Sequence) else [results]
        named = [
            (each.method.name if isinstance(each, Completion) else None, each) for each in listed
        ]
    curves = []
    for label, result in named:
        expect(result, Result, "results of complete() or minimize()")
        points = np.array([(getattr(r, x), getattr(r, y)) for r in result.history], float)
        if len(points) and np.isnan(points[:, 1]).all():
            raise ValueError(f"{label or 'The solver'} records no {y}. Plot the cost or the error.")
        curves.append((label, points.reshape(-1, 2)))
    ax = panel(ax)
    for label, points in curves:
        (line,) = ax.plot(*points.T, marker="." if len(points) <= _MOST_MARKERS else None)
        if label is not None:
            name_in_legend(line, label)
    # The scale must suit the lines that were on the axes before, too.
    values = np.concatenate([[], *(np.asarray(line.get_ydata(), float) for line in ax.lines)])
    scale_y(ax, values[np.isfinite(values) & (values != 0)])
    ax.set(xlabel=_ALONG[x], ylabel=_MEASURES[y])
    if x == "iteration":
        whole_ticks(ax.xaxis)
    legend(ax)
    return ax


def taylor(check: TaylorCheck, *, ax: Panel | None = None) -> Panel:
    """The errors behind `check_gradient` or `check_hessian`, beside the slope that is due.

    Parameters
    ----------
    check
        What one of those two returned.
    ax : matplotlib axes, optional

    Examples
    --------
    >>> import manifold_tc as mtc
    >>> obs = mtc.Observations.from_dense(np.random.default_rng(0).random((5, 6, 7)))
    >>> taylor(mtc.check_gradient(mtc.CP(rank=2, reg=0.1).problem(obs))).get_title()
    'Gradient passes: slope 2.00'
    """
    expect(check, TaylorCheck, "the result of check_gradient() or check_hessian()")
    ax = panel(ax)
    shown = np.isfinite(check.errors) & (check.errors > 0)
    name_in_legend(
        ax.plot(check.steps[shown], check.errors[shown], ".-")[0], "error of the Taylor model"
    )
    ax.set(xscale="log", xlabel="step", ylabel="error")
    if shown.any():
        ax.set_yscale("log")
    if check.fitted.any():
        steps, errors = check.steps[check.fitted], check.errors[check.fitted]
        name_in_legend(
            ax.plot(steps, errors, "o", fillstyle="none")[0], "where the slope was fitted"
        )
        limits = ax.get_ylim()
        due = errors[0] * (check.steps / steps[0]) ** check.expected
        name_in_legend(ax.plot(check.steps, due, "--", color="gray")[0], f"slope {check.expected}")
        ax.set_ylim(limits)
    subject = "Gradient" if check.expected == 2 else "Hessian"
    detail = f"slope {check.slope:.2f}" if np.isfinite(check.slope) else "exact to rounding"
    if not check.passed:
        detail = check.fault.replace("; ", ";\n")
    ax.set_title(f"{subject} {'passes' if check.passed else 'fails'}: {detail}", fontsize="medium")
    legend(ax)
    return ax
