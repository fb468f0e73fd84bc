"""The inexact Douglas–Rachford method, for a smooth term plus spectral penalties.

After Signoretto, Tran Dinh, De Lathauwer and Suykens, *Learning with tensors: a framework based on
convex optimization and spectral regularization*. With step ``τ``, an iteration is

    y ≈ argmin fit(y) + ‖y − w‖² / 2τ   among points whose copies agree
    r = the penalties' prox at 2y − w,      w += relaxation · (r − y)

The errors allowed in the first line are summable, which keeps convergence. In the code, ``y`` is
`run.parts` and ``r`` is each copy's `low`. Between iterations, each copy's `rest` holds ``y − w``.
"""

from __future__ import annotations

import itertools

import numpy as np

from .driver import Steps
from .inexact_prox import InexactProx
from .splitting import Splitting


def douglas_rachford(run: Splitting) -> Steps:
    """Minimise a convex `CompositeProblem` by Douglas–Rachford splitting.

    Parameters
    ----------
    run : Splitting
        The state, which is changed in place.

    Returns
    -------
    generator of Step
        Their points are lists of parts. `solve_composite` drives them.
    """
    yield run.report()
    prox = InexactProx(run)
    for iteration in itertools.count(1):
        run.extrapolate(-1)
        before = prox.current()
        _average_copies(run)
        run.problem.fit_prox(run.parts, [run.step / count for count in run.counts])
        prox.solve(before, iteration)
        if run.escaped:
            break
        # Make each `rest` 2y − w. Adding twice needs no temporary array.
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
        prox.note_disagreement()
        run.relax()
    return run.ending


def _average_copies(run: Splitting) -> None:
    """Set each part to the mean of its copies' ``w``, and each `rest` to ``−w``.

    The mean is ``y`` less the mean of the `rest`s, whose terms are held in the `low`s meanwhile.
    """
    for copy in run.copies:
        for at, view in copy.rest_parts.items():
            np.multiply(view, 1 / run.counts[at], out=copy.low_parts[at])
            view -= run.parts[at]
    for copy in run.copies:
        for at, view in copy.low_parts.items():
            run.parts[at] -= view
