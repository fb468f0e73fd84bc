"""What a fit says of the categories: each level's probability, and the fills that follow."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..data.entries import Entries
from ..data.knowledge import NO_LEVEL, Category
from ..data.messages import listing
from ..data.observations import Observations, with_knowledge
from ..methods.base import Fit
from .decoded import Decoded, decoded_of
from .encoding import Coding, Encoding, in_column
from .long_gaps import in_long_runs, run_mode

Place = Callable[[np.ndarray], np.ndarray]


def with_filled_categories(fit: Fit, obs: Entries, place: Place | None = None) -> Entries:
    """Put the likeliest level into each gap of the categories that are to be filled.

    Parameters
    ----------
    fit : Fit
    obs : Entries
        The fitted ones, or new ones.
    place : callable, optional
        For new entries, from their (m, K) indices to those of the fit's tensor.

    Returns
    -------
    Entries
        The same entries, whose categories have those codes. A category gains the fitted levels
        that it lacks, after its own.
    """
    decoded = decoded_of(fit)
    if decoded is None or not isinstance(obs, Observations):
        return obs

    def likeliest(coding: Coding, rows: np.ndarray) -> np.ndarray:
        return _predicted(decoded, coding, rows).argmax(axis=1)

    return with_chosen_levels(obs, decoded.encoding, likeliest, place)


def with_chosen_levels(
    obs: Observations,
    encoding: Encoding,
    choose: Callable[[Coding, np.ndarray], np.ndarray],
    place: Place | None = None,
) -> Observations:
    """Do what `with_filled_categories` does, with the levels that `choose` gives for some rows."""
    codings = {coding.name: coding for coding in encoding.codings}
    categories = []
    for category in obs._axes.knowledge.categories:
        coding = codings.get(category.name)
        if coding is not None and category.fill:
            rows = np.argwhere(_wanted_gaps(category, obs))
            asked = rows if place is None else _placed(rows, place, len(obs.shape))
            category = with_levels(category, coding, rows, choose(coding, asked))
        categories.append(category)
    return with_knowledge(obs, replace(obs._axes.knowledge, categories=tuple(categories)))


def _placed(rows: np.ndarray, place: Place, order: int) -> np.ndarray:
    """Move rows of new data, whose tensor has this `order`, to those of the fit."""
    if rows.shape[1] == order:
        return place(rows)
    return place(in_column(rows, 0))[:, :-1]


def _predicted(decoded: Decoded, coding: Coding, rows: np.ndarray) -> np.ndarray:
    """The model's (m, L) probabilities in the (m, K − 1) rows."""
    if len(rows) == 0:
        return np.empty((0, len(coding.levels)))
    return decoded.encoding.probabilities(coding, decoded._inner_fit.predict, rows)


def _wanted_gaps(category: Category, obs: Observations) -> np.ndarray:
    """The gaps of a category in rows where anything is to be filled, and not in its long runs."""
    gaps, where = category.codes == NO_LEVEL, obs._axes.where
    wanted = gaps.copy()
    if where is not None and where.ndim == gaps.ndim:
        wanted &= where
    elif where is not None and category.position is not None:
        wanted &= np.broadcast_to(where, obs.shape)[..., category.position]
    elif where is not None:
        wanted &= where.any(axis=-1)
    if obs._axes.knowledge.max_gap is not None and (mode := run_mode(obs)) < gaps.ndim:
        wanted &= ~in_long_runs(~gaps, obs, mode)
    return wanted


def with_levels(
    category: Category, coding: Coding, rows: np.ndarray, chosen: np.ndarray
) -> Category:
    """Give some (m, K − 1) rows of a category the (m,) `chosen` ones of the fitted levels."""
    own_codes = np.arange(len(category.levels))
    fitted_of_own = coding.codes_of(replace(category, codes=own_codes))
    own_of_fitted = np.full(len(coding.levels), NO_LEVEL)
    own_of_fitted[fitted_of_own[fitted_of_own != NO_LEVEL]] = own_codes[fitted_of_own != NO_LEVEL]
    lacking = own_of_fitted == NO_LEVEL
    own_of_fitted[lacking] = len(category.levels) + np.arange(np.count_nonzero(lacking))
    levels = category.levels
    if lacking.any():
        levels = np.concatenate([levels, coding.levels[lacking]]) if len(levels) else coding.levels
    codes = category.codes.astype(np.int32)
    codes[tuple(rows.T)] = own_of_fitted[chosen]
    return replace(category, levels=levels, codes=codes)


def level_probabilities(fit: Fit, obs: Entries, name: object) -> tuple[np.ndarray, np.ndarray]:
    """The probability of each level of one category, in every row.

    Parameters
    ----------
    fit : Fit
    obs : Entries
        Those that the fit's tensor stands for.
    name
        The category's name.

    Returns
    -------
    levels : ndarray of shape (L,)
    probabilities : ndarray of shape (*row modes, L)
        An observed level has the probability 1.
    """
    decoded = decoded_of(fit)
    codings = {} if decoded is None else {c.name: c for c in decoded.encoding.codings}
    if decoded is None or str(name) not in codings or not isinstance(obs, Observations):
        known = f"Its categories are {listing(list(codings))}." if codings else "It has none."
        raise ValueError(
            f"{name!r} is no category of this fit. {known} To make a column one, give complete "
            f"categorical=[{name!r}]."
        )
    coding = codings[str(name)]
    codes = decoded.encoding.codes(coding, obs)
    probabilities = (codes[..., None] == np.arange(len(coding.levels))).astype(np.float64)
    probabilities[codes == NO_LEVEL] = _predicted(decoded, coding, np.argwhere(codes == NO_LEVEL))
    return coding.levels, probabilities
