"""Which members the automatic method tries, and in what order.

The cheap and general ones come first, and what they show decides on the rest. Only sizes and
held-out errors decide, never a clock, unless the caller has set a time limit.
"""

from __future__ import annotations

import numpy as np

from ..tensors.blend import DenseTensor
from .anchors import choose_anchor
from .ensemble import Ensemble, Work
from .members.bayesian_cp import (
    PLAIN,
    affordable_rank,
    has_uneven_noise,
    probit_member,
    root_member,
    sampled_member,
    uneven_member,
    useful_rank,
)
from .members.kriging import kriging_members, suits_kriging
from .members.low_rank import latest_draws, searched_members, spectra, tucker_members
from .members.neighbors import neighbor_member, sample_mode
from .units import relative_levels


def first_members(ensemble: Ensemble) -> Work:
    """The plain chain, and Tucker at the rank that it shows."""
    share = 0.2 if suits_kriging(ensemble) else 0.5
    work = sampled_member(ensemble, PLAIN, affordable_rank(ensemble.train))
    yield from ensemble.stage("low-rank models", share, work)
    yield from _tucker(ensemble)


def other_members(ensemble: Ensemble, counts: bool) -> Work:
    """The members that suit what the first ones found. `counts` admits a Poisson model."""
    stage, rank = ensemble.stage, affordable_rank(ensemble.train)
    if (plain := ensemble.find(PLAIN)) is not None:
        yield from stage("choosing ranks", 0.4, searched_members(ensemble, plain, counts))
    if ensemble.settled:
        return
    levels = None
    if ensemble.units.mode is None and ensemble.units.kind != "binary":
        levels = relative_levels(ensemble.train, ensemble.zero.item())
    if ensemble.ordered:
        yield from _kriging(ensemble, levels)
    yield from _higher_ranks(ensemble)
    if not ensemble.ordered:
        yield from _kriging(ensemble, levels)
    if ensemble.units.kind == "binary":
        yield from stage("probabilities", 0.3, probit_member(ensemble, rank))
    else:
        yield from _variants(ensemble, rank, levels)
    if (mode := sample_mode(ensemble)) is not None:
        yield from stage("neighbours", 0.3, neighbor_member(ensemble, mode))


def _tucker(ensemble: Ensemble) -> Work:
    if (plain := ensemble.find(PLAIN)) is not None and ensemble.units.kind != "binary":
        yield from ensemble.stage("exact ranks", 0.4, tucker_members(ensemble, plain))


def _kriging(ensemble: Ensemble, levels: np.ndarray | None) -> Work:
    if not suits_kriging(ensemble):
        return
    yield from ensemble.stage("kriging", 0.55, kriging_members(ensemble, levels=levels))
    if levels is not None:
        scattered = {m: ensemble.size_of(m.errors * ~ensemble.imitating) for m in ensemble.members}
        kriged = [error for m, error in scattered.items() if isinstance(m.tensor, DenseTensor)]
        if min(kriged, default=0.0) > 1.6 * min(scattered.values()):  # the levels were a bad guess
            yield from ensemble.stage("kriging", 0.4, kriging_members(ensemble))


def _higher_ranks(ensemble: Ensemble) -> Work:
    """Double the plain chain's rank while it leads, explains too little, and fills that rank."""
    train, lead = ensemble.train, 1.0 if ensemble.ordered else 1.5
    most = min(useful_rank(train), 127, len(train) // sum(train.shape))
    while (plain := ensemble.find(PLAIN)) is not None:
        rank, error = plain.rank, plain.error
        if not 0.1 < error <= lead * ensemble.best.error or rank >= most:
            return
        values = spectra(latest_draws(plain, 12))[int(np.argmax(train.shape))]
        if len(train) * rank**2 > 2e9 or len(values) <= rank or values[rank - 2] < 0.07 * error:
            return
        work = sampled_member(ensemble, PLAIN, min(2 * rank + 1, useful_rank(train)))
        yield from ensemble.stage("a higher rank", 0.4, work)
        if ensemble.best.error > 0.9 * error or ensemble.find(PLAIN) is plain:
            return
        yield from _tucker(ensemble)


def _variants(ensemble: Ensemble, rank: int, levels: np.ndarray | None) -> Work:
    """More chains, and kriging of what they leave, where low rank has proved its worth."""
    plain, stage = ensemble.find(PLAIN), ensemble.stage
    if plain is None:
        return
    if ensemble.imitating.any() and (anchor := choose_anchor(ensemble, plain)):
        ensemble.anchor = anchor
        for member in ensemble.members:
            member.fills_holes = PLAIN not in member.name
    skewed = ensemble.units.kind == "skewed" or levels is not None
    if plain.error > (2.5 if ensemble.anchor and skewed else 1.4) * ensemble.best.error:
        return
    if skewed:
        yield from stage("square roots", 0.3, root_member(ensemble, rank, levels))
    # Roots even out the noise too, and small data gain little from both.
    if (20_000 if skewed else 0) <= len(ensemble.train) <= 500_000 and (
        has_uneven_noise(ensemble) or ensemble.anchor
    ):
        yield from stage("uneven noise", 0.3, uneven_member(ensemble, rank, levels))
    bases = [member for member in ensemble.members if PLAIN in member.name and member.fills_holes]
    if bases and ensemble.ordered and suits_kriging(ensemble):
        # Two chains, so that the correction does not double the weight of one chain's luck.
        bases = sorted(bases, key=lambda member: member.error)[:2]
        yield from stage("kriging residuals", 0.4, kriging_members(ensemble, bases, levels))
