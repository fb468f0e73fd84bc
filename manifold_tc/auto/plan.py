"""Which members the automatic method tries, and in what order.

The cheap and general ones come first, and what they show decides on the rest. Only sizes and
held-out errors decide, never a clock, unless the caller has set a time limit.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from .anchors import choose_anchor
from .ensemble import Ensemble, Member
from .kinds import STREAMS, Kind
from .members.autoregression import autoregression_members, suits_autoregression
from .members.bayesian_cp import (
    affordable_rank,
    bayesian_cp_member,
    chain_rank,
    latest_draws,
    spectra,
    useful_rank,
)
from .members.cp import cp_members, suits_rank_search
from .members.folded import folded_members
from .members.forest import forest_member, suits_forest
from .members.interpolation import interpolation_members
from .members.kriging import FAR_BEHIND, kriging_members, suits_kriging
from .members.markov import markov_members, plane_of, steered_members
from .members.matches import match_member
from .members.matrix_factors import factor_members, is_small_matrix
from .members.neighbors import neighbor_member, sample_mode
from .members.partners import partner_member, suits_partners
from .members.probit import probit_member
from .members.regression import column_mode, regression_members
from .members.rooted import rooted_member
from .members.seasonal import seasonal_members
from .members.square_roots import root_member
from .members.tt import train_member
from .members.tucker import searched_tucker_member, tucker_members
from .members.uneven_noise import has_uneven_noise, uneven_member
from .units import relative_levels
from .work import Work

# Under a time limit, each stage gets a share of what is left: more, the likelier it is to lead.
_FIRST_TIME, _BEFORE_KRIGING_TIME, _KRIGING_TIME = 0.5, 0.2, 0.55
_MAJOR_TIME, _MINOR_TIME = 0.4, 0.3
# Doubling the rank costs about four times the work, so all of these must hold.
_UNEXPLAINED = 0.1  # the chain's held-out error is above this
_NEAR_BEST = 1.5  # and within this factor of the best; with an ordered mode, it is the best
_RANK_IN_USE, _RANK_DRAWS = 0.07, 12  # its last singular values reach this share of that error
_MOST_RANK, _MOST_WORK = 127, 2e9  # the rank, and entries · rank², leave time for it
_PROGRESS = 0.9  # the last doubling cut the error to this share
# Variants of the chain gain little, so it must be within this factor of the best error. Anchors
# and square roots together can make up more.
_VARIANT_REACH, _ANCHORED_ROOT_REACH = 1.4, 2.5
# Entries for uneven noise: small data gain little beyond square roots, and large data take long.
_UNEVEN_FEWEST, _UNEVEN_MOST = 20_000, 500_000
_MOST_PLAIN_CELLS = 20_000_000  # the plain members hold several dense arrays
_OUTAGES, _SCOUT_RANK, _SCOUT_REACH = 0.5, 7, 1.2  # of the gaps; a rank; times the best error
_FEWEST_SCOUTED = 30_000  # entries; with fewer, the full chain is quick
_SCOUT_EFFORT = 0.4  # of the sweeps: enough to tell whether low rank comes near
_SCOUT_GAIN = 0.85  # of the error of simple means: a scout that gains less has found no low rank
_FOREST_REACH = 1.75  # times the best error: trees mend a column regression no further
_RELATIVE = (Kind.RELATIVE_SMOOTH_KRIGING, Kind.RELATIVE_LEARNT_KRIGING)
_KRIGED = (Kind.FOLDED_KRIGING, Kind.SMOOTH_KRIGING, Kind.LEARNT_KRIGING, *_RELATIVE)
_ROOTS_REACH = 1.15  # times the best error: square roots make up no more


def first_members(ensemble: Ensemble) -> Work:
    """The plain members, then a train if the order is high, the chain, and Tucker at its rank."""
    yield from ensemble.stage("plain models", _MINOR_TIME, _plain_members(ensemble))
    if is_small_matrix(ensemble):
        yield from ensemble.stage("low-rank models", _MINOR_TIME, factor_members(ensemble))
        return
    yield from ensemble.stage("a tensor train", _MAJOR_TIME, train_member(ensemble))
    share = _BEFORE_KRIGING_TIME if suits_kriging(ensemble) else _FIRST_TIME
    rank = affordable_rank(ensemble.train)
    if rank > _SCOUT_RANK and _has_outages(ensemble):
        work = bayesian_cp_member(ensemble, _SCOUT_RANK, _SCOUT_EFFORT)
    else:
        work = bayesian_cp_member(ensemble, rank)
    yield from ensemble.stage("low-rank models", share, work)
    yield from _tucker(ensemble)


def _has_outages(ensemble: Ensemble) -> bool:
    """Whether most gaps are runs or clouds, where low rank seldom leads: a small chain scouts."""
    share = sum(holes.share for holes in ensemble.found_holes if holes.along)
    large = len(ensemble.obs) > _FEWEST_SCOUTED
    return share > _OUTAGES and large and ensemble.is_dense and bool(ensemble.ordered)


def _full_chain(ensemble: Ensemble, rank: int) -> Work:
    """The chain at the affordable `rank`, if the scout came near the best member."""
    scout = ensemble.find(Kind.BAYESIAN_CP)
    if scout is None or chain_rank(scout) >= rank:
        return
    bar = min(_SCOUT_GAIN * ensemble.baseline.error, _SCOUT_REACH * ensemble.best.error)
    if scout.error > bar:
        ensemble.members.remove(scout)  # it has done its job, and could only win weight by luck
        return
    yield from ensemble.stage("low-rank models", _MAJOR_TIME, bayesian_cp_member(ensemble, rank))
    yield from _tucker(ensemble)


def other_members(ensemble: Ensemble, counts: bool) -> Work:
    """The members that suit what the first ones found. `counts` admits a Poisson model."""
    stage, rank = ensemble.stage, affordable_rank(ensemble.train)
    if (plain := ensemble.find(Kind.BAYESIAN_CP)) is not None:
        yield from stage("choosing ranks", _MAJOR_TIME, _rank_searches(ensemble, plain, counts))
    if ensemble.settled:
        return
    levels = None
    units = ensemble.units
    if units.mode is None and units.kind != "binary" and units.logged is None:
        levels = relative_levels(ensemble.train, ensemble.zero.item())
    if ensemble.is_dense:
        yield from _series_and_fields(ensemble, levels)
    # Folded kriging learns nearly all that the plain one does, so large data afford only one.
    if ensemble.ordered and (ensemble.is_small or ensemble.find(Kind.FOLDED_KRIGING) is None):
        yield from _kriging(ensemble, levels)
    yield from _kriging_of_roots(ensemble, levels)
    if (plane := plane_of(ensemble)) is not None:
        yield from stage("following edges", _MAJOR_TIME, steered_members(ensemble, plane))
    yield from _full_chain(ensemble, rank)
    yield from _higher_ranks(ensemble)
    if not ensemble.ordered:
        yield from _kriging(ensemble, levels)
    if ensemble.units.kind == "binary":
        yield from stage("probabilities", _MINOR_TIME, probit_member(ensemble, rank))
    else:
        yield from _variants(ensemble, rank, levels)
    yield from _tables(ensemble)


def _plain_members(ensemble: Ensemble) -> Work:
    if not ensemble.is_dense or ensemble.cells > _MOST_PLAIN_CELLS:
        return
    if (mode := column_mode(ensemble)) is not None:
        yield from regression_members(ensemble, mode)
    if ensemble.ordered:
        yield from interpolation_members(ensemble)
    if ensemble.time is not None:
        yield from seasonal_members(ensemble, ensemble.time)


def _series_and_fields(ensemble: Ensemble, levels: np.ndarray | None) -> Work:
    time, stage = ensemble.time, ensemble.stage
    if time is not None and suits_autoregression(ensemble, time):
        yield from stage("dynamics", _MAJOR_TIME, autoregression_members(ensemble, time))
    if time is not None and ensemble.seasons:
        yield from stage("folding time", _MAJOR_TIME, folded_members(ensemble, time, levels))
    if (plane := plane_of(ensemble)) is not None:
        yield from stage("Markov field", _MAJOR_TIME, markov_members(ensemble, plane))


def _tables(ensemble: Ensemble) -> Work:
    """The members that bend, where rows are samples."""
    mode, linear = column_mode(ensemble), ensemble.find(Kind.REGRESSION)
    near = linear is not None and linear.error < _FOREST_REACH * ensemble.best.error
    if mode is not None and near and suits_forest(ensemble, mode):
        yield from ensemble.stage("forests", _MAJOR_TIME, forest_member(ensemble, mode))
    elif suits_partners(ensemble):
        yield from ensemble.stage("forests", _MAJOR_TIME, partner_member(ensemble))
    if ensemble.find(Kind.MARKOV) is None and (mode := sample_mode(ensemble)) is not None:
        yield from ensemble.stage("neighbours", _MINOR_TIME, neighbor_member(ensemble, mode))
        if ensemble.find(Kind.NEIGHBORS) is not None:
            yield from ensemble.stage("matching rows", _MINOR_TIME, match_member(ensemble, mode))


def _tucker(ensemble: Ensemble) -> Work:
    if (plain := ensemble.find(Kind.BAYESIAN_CP)) is not None and ensemble.units.kind != "binary":
        yield from ensemble.stage("exact ranks", _MAJOR_TIME, tucker_members(ensemble, plain))


def _rank_searches(ensemble: Ensemble, plain: Member, counts: bool) -> Work:
    if suits_rank_search(ensemble, plain):
        yield from cp_members(ensemble, plain, counts)
        if ensemble.units.kind != "binary":
            yield from searched_tucker_member(ensemble, plain)


def _kriging(ensemble: Ensemble, levels: np.ndarray | None) -> Work:
    if not suits_kriging(ensemble):
        return
    yield from ensemble.stage("kriging", _KRIGING_TIME, kriging_members(ensemble, levels=levels))
    if levels is not None:
        scattered = {m: ensemble.size_of(m.errors * ~ensemble.imitating) for m in ensemble.members}
        kriged = [error for m, error in scattered.items() if m.kind in _RELATIVE]
        if min(kriged, default=0.0) > FAR_BEHIND * min(scattered.values()):  # the levels misled
            yield from ensemble.stage("kriging", _MAJOR_TIME, kriging_members(ensemble))


def _kriging_of_roots(ensemble: Ensemble, levels: np.ndarray | None) -> Work:
    """One kriging again, if it is near the best member. A folded one gains the most."""
    roots, time, bar = ensemble.roots, ensemble.time, _ROOTS_REACH * ensemble.best.error
    near = [member for member in ensemble.members if member.kind in _KRIGED and member.error < bar]
    if roots is None or time is None or not near:
        return
    rival = min(near, key=lambda member: (member.kind is not Kind.FOLDED_KRIGING, member.error))
    levels = None if levels is None else np.sqrt(levels)
    members = partial(kriging_members, levels=levels)
    if rival.kind is Kind.FOLDED_KRIGING:
        members = partial(folded_members, time=time, levels=levels)
    work = rooted_member(ensemble, roots, rival, members)
    yield from ensemble.stage("square roots", _MINOR_TIME, work)


def _higher_ranks(ensemble: Ensemble) -> Work:
    """Double the plain chain's rank while it leads, explains too little, and fills that rank."""
    train, lead = ensemble.train, 1.0 if ensemble.ordered else _NEAR_BEST
    most = min(useful_rank(train), _MOST_RANK, len(train) // sum(train.shape))
    while (plain := ensemble.find(Kind.BAYESIAN_CP)) is not None:
        rank, error = chain_rank(plain), plain.error
        if not _UNEXPLAINED < error <= lead * ensemble.best.error or rank >= most:
            return
        values = spectra(latest_draws(plain, _RANK_DRAWS))[int(np.argmax(train.shape))]
        spare = len(values) <= rank or values[rank - 2] < _RANK_IN_USE * error
        if spare or len(train) * rank**2 > _MOST_WORK:
            return
        work = bayesian_cp_member(ensemble, min(2 * rank + 1, useful_rank(train), _MOST_RANK))
        yield from ensemble.stage("a higher rank", _MAJOR_TIME, work)
        if ensemble.best.error > _PROGRESS * error or ensemble.find(Kind.BAYESIAN_CP) is plain:
            return
        yield from _tucker(ensemble)


def _variants(ensemble: Ensemble, rank: int, levels: np.ndarray | None) -> Work:
    """Variants of Bayesian CP, and kriging of their residuals, if it is near the best member."""
    plain, stage = ensemble.find(Kind.BAYESIAN_CP), ensemble.stage
    if plain is None:
        return
    if ensemble.imitating.any() and (anchor := choose_anchor(ensemble, plain)):
        ensemble.anchor = anchor
        for member in ensemble.members:
            member.fills_holes &= member.kind not in STREAMS  # chains so far had no anchor
    skewed = ensemble.units.kind == "skewed" or levels is not None
    reach = _ANCHORED_ROOT_REACH if ensemble.anchor and skewed else _VARIANT_REACH
    if plain.error > reach * ensemble.best.error:
        return
    if skewed:
        yield from stage("square roots", _MINOR_TIME, root_member(ensemble, rank, levels))
    if (_UNEVEN_FEWEST if skewed else 0) <= len(ensemble.train) <= _UNEVEN_MOST and (
        has_uneven_noise(ensemble) or ensemble.anchor
    ):
        yield from stage("uneven noise", _MINOR_TIME, uneven_member(ensemble, rank, levels))
    bases = [m for m in ensemble.members if m.kind in STREAMS and m.fills_holes]
    if bases and ensemble.ordered and suits_kriging(ensemble):
        # Two chains, so that the correction does not double the weight of one chain's luck.
        bases = sorted(bases, key=lambda member: member.error)[:2]
        yield from stage("kriging residuals", _MAJOR_TIME, kriging_members(ensemble, bases, levels))
