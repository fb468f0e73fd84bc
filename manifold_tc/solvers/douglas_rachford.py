"""The inexact Douglas–Rachford method, for a smooth term plus spectral penalties.

After Signoretto, Tran Dinh, De Lathauwer and Suykens, *Learning with tensors: a framework based on
convex optimization and spectral regularization*. With step ``τ``, an iteration is

    y ≈ argmin fit(y) + ‖y − w‖² / 2τ   among points whose copies agree
    r = the penalties' prox at 2y − w,      w += relaxation · (r − y)

The errors allowed in the first line are summable, which keeps convergence.
"""

from __future__ import annotations

import itertools

import numpy as np

from .driver import Steps
from .inexact_prox import InexactProx
from .splitting import Splitting


def douglas_rachford(run: Splitting) -> Steps:
    """Iterate on a convex `CompositeProblem`."""
    yield run.report()
    problem, inner = run.problem, InexactProx(run)
    for iteration in itertools.count(1):
        # Each `rest` holds y − w, so the mean of a part's w needs no array of its own.
        run.extrapolate(-1)
        before = inner.held()
        for copy in run.copies:
            for at, view in copy.rest_parts.items():
                np.multiply(view, 1 / run.counts[at], out=copy.low_parts[at])
                view -= run.parts[at]
        for copy in run.copies:
            for at, view in copy.low_parts.items():
                run.parts[at] -= view
        problem.fit_prox(run.parts, [run.step / count for count in run.counts])
        inner.solve(before, iteration)
        if run.escaped:
            break
        for copy in run.copies:
            for at, view in copy.rest_parts.items():
                view += run.parts[at]
                view += run.parts[at]
        run.threshold()
        run.review(iteration)
        yield run.report()
        if run.ending:
            break
        run.disagreement()
        inner.note_disagreement()
        run.relax()
    return run.ending
