"""The alternating direction method of multipliers, for nuclear norms of unfoldings.

After Tomioka, Hayashi and Kashima, *Estimation of low-rank tensors via convex optimization*. With
step ``t``, copies ``Z_k`` and scaled multipliers ``A_k``, an iteration is

    Z_k = threshold(W + A_k, t·λ_k),   A_k += W − Z_k,   W = the data term's prox at mean(Z_k − A_k)

For the latent norm each copy has a tensor of its own. These are then the iterates of ADMM on the
dual problem, with the ``Z_k`` as its multipliers, since by Moreau's identity ``A_k`` is the
projection onto a ball of the spectral norm. A data term with no closed prox gets an inexact one.

In the code, ``W`` is `run.parts`, ``Z_k`` is a copy's `low`, and ``A_k`` is its `rest`.
"""

from __future__ import annotations

import itertools

from .driver import Steps
from .inexact_prox import InexactProx
from .splitting import Splitting


def admm(run: Splitting) -> Steps:
    """Minimise a convex `CompositeProblem` by ADMM.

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
        run.extrapolate(+1)
        for copy in run.copies:
            for at, view in copy.rest_parts.items():
                view += run.parts[at]
        run.threshold()
        _update_parts(run, prox, iteration)
        if run.escaped:
            break
        step = run.step
        run.review(iteration)
        yield run.report()
        if run.ending:
            break
        if run.step != step:  # the review has adapted it
            _update_parts(run, prox, iteration)
        run.disagreement()
        prox.note_disagreement()
        run.relax()
    return run.ending


def _update_parts(run: Splitting, prox: InexactProx, iteration: int) -> None:
    """Set each part to the data term's prox at the mean of its copies less their multipliers."""
    before = prox.current()
    for part in run.parts:
        part.fill(0.0)
    for copy in run.copies:
        for at, view in copy.low_parts.items():
            run.parts[at] += view
            run.parts[at] -= copy.rest_parts[at]
    for part, count in zip(run.parts, run.counts, strict=True):
        part /= count
    run.problem.fit_prox(run.parts, [run.step / count for count in run.counts])
    prox.solve(before, iteration)
