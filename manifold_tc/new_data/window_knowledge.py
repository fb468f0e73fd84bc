"""Carrying what is known beside the entries into a window of new data.

Facts about the variables and the other modes come from the fit. Categories and bounds on single
cells belong to the new rows, and are moved with them to the window's positions.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.knowledge import NO_LEVEL, Category, Knowledge
from ..data.lookup import find_labels
from ..data.observations import Observations, with_knowledge
from ..data.window import Window
from .placement import Placement
from .times import TimeAxis


def with_fitted_codes(new: Observations, fitted: Knowledge) -> Observations:
    """Renumber text that new entries hold as codes, so that each level has its fitted code.

    Parameters
    ----------
    new : Observations
        Their codes count their own levels.
    fitted : Knowledge

    Returns
    -------
    Observations
        Levels that the fit never saw follow the fitted ones.
    """
    known = {category.name: category.levels for category in fitted.categories}
    categories, values = list(new._axes.knowledge.categories), new.values
    for number, category in enumerate(categories):
        levels = known.get(category.name)
        if category.position is None or levels is None or levels.dtype.kind != "U":
            continue
        found = find_labels(levels, category.levels, None)
        levels = np.append(levels, category.levels[found < 0].astype(str))
        found[found < 0] = np.arange(len(known[category.name]), len(levels))
        codes = np.append(found, NO_LEVEL)[category.codes]
        categories[number] = replace(category, levels=levels, codes=codes)
        is_own = new.indices[:, -1] == category.position
        values = np.where(is_own, codes[tuple(new.indices[:, :-1].T)], values)
    if values is new.values:
        return new
    recoded = with_knowledge(new, replace(new._axes.knowledge, categories=tuple(categories)))
    recoded.values = values
    return recoded


def with_window_knowledge(
    window: Window, placement: Placement, fitted: Knowledge, new: Knowledge, times: TimeAxis | None
) -> Window:
    """Give a window's entries the knowledge that holds for them.

    Parameters
    ----------
    window : Window
    placement : Placement
    fitted, new : Knowledge
        Of the fitted data and of the new data, each in its own shape.
    times : TimeAxis or None
        The fitted times, if the window may begin with some as context.

    Returns
    -------
    Window
        Its categories have the fitted levels. A level that the fit never saw counts as unknown.
    """
    given = {category.name: category for category in new.categories}
    categories = tuple(
        _category(category, given[category.name], window, placement, times)
        for category in fitted.categories
        if category.name in given and window.mode < category.codes.ndim
    )
    knowledge = replace(
        fitted,
        categories=categories,
        lower=_bounds(new.lower, -np.inf, window, placement),
        upper=_bounds(new.upper, np.inf, window, placement),
        features=tuple(found for found in fitted.features if found.mode != window.mode),
    )
    return replace(window, entries=with_knowledge(window.entries, knowledge))


def _category(
    fitted: Category, new: Category, window: Window, placement: Placement, times: TimeAxis | None
) -> Category:
    """Return a fitted category with the codes of the window's rows."""
    order = fitted.codes.ndim
    codes = np.full(window.shape[:order], NO_LEVEL)
    if times is not None and window.start is not None:
        places = times.ranks - window.start
        is_context = (places >= 0) & (places < placement.positions[window.mode].min())
        context = np.moveaxis(fitted.codes, window.mode, 0)[is_context]
        np.moveaxis(codes, window.mode, 0)[places[is_context]] = context
    found = find_labels(fitted.levels, new.levels, None).clip(NO_LEVEL)
    own = np.append(found, NO_LEVEL)[new.codes]  # `NO_LEVEL`, which is -1, picks the last
    codes[np.ix_(*placement.positions[:order])] = own.transpose(placement.modes[:order])
    return replace(fitted, codes=codes)


def _bounds(
    given: np.ndarray | None, absent: float, window: Window, placement: Placement
) -> np.ndarray | None:
    """Move bounds that broadcast to the new data into the window. Other cells get `absent`."""
    if given is None:
        return None
    given = given.transpose(placement.modes)
    varies = [
        size == len(along) for size, along in zip(given.shape, placement.positions, strict=True)
    ]
    shape = np.where(varies, window.shape, 1).tolist()
    places = [along if own else [0] for own, along in zip(varies, placement.positions, strict=True)]
    bounds = np.full(shape, absent)
    bounds[np.ix_(*places)] = given
    return bounds
