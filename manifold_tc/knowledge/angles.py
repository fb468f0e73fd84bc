"""Find the variables that are compass directions, which the user did not declare.

A *candidate* has values that fit a turn of 360 degrees. It is tested on its own entries: each is
held out and predicted from its neighbours along the longest mode, once by their plain mean and
once by their mean direction. A candidate that is named like a direction is an angle unless the
plain mean does better. Any other must also be seen to pass through north, again and again.
"""

from __future__ import annotations

import math
import re
from dataclasses import replace

import numpy as np

from ..data.axes import Axes
from ..data.land import time_modes
from ..data.messages import DataWarning, Note, listing
from ..data.observations import Observations, with_knowledge
from ..io.sources import Source
from ..methods.base import Method

_TURN = 360.0
_NAMES = re.compile(
    r"(^|[^a-z])(wd|wdir|winddir|dd|drct|dir|mwd|cog)($|[^a-z])"
    r"|direction|richtung|bearing|heading|azimuth",
    re.IGNORECASE,
)
_PLAIN_LOSSES = (None, "squared")
_FEWEST_VALUES = 20
_NEAR_NORTH = 30.0  # degrees to either side, within which a step across north is counted
_REACHED = 10.0  # an unnamed candidate has values within so many degrees of both ends
_MOST_REPEATED = 0.1  # and no value with this share, as 0 has in a quantity that switches off
_SIGNIFICANT = 3.0  # standard errors
_MOST_VARIABLES = 1000  # a longer last mode lists no named variables


def with_found_angles(
    source: Source, method: Method, has_start: bool = False
) -> tuple[Source, tuple[Note, ...]]:
    """Look for compass directions among the variables, unless the user has said which are angles.

    Parameters
    ----------
    source : Source
    method : Method
        Only "auto" takes them for angles. A named method's model keeps its form.
    has_start : bool
        Whether the fit starts from a model of the numbers, which rules out angles too.

    Returns
    -------
    source : Source
    notes : tuple of Note
        One that names them, if there are any.
    """
    obs = source.observations
    knowledge, names = obs._axes.knowledge, _names(obs._axes)
    is_real = isinstance(obs, Observations) and not obs._is_complex
    if knowledge.periods is not None or not names or not is_real:
        return source, ()
    assert isinstance(obs, Observations)
    taken = {category.position for category in knowledge.categories}
    bounded = knowledge.bounded_columns(obs.shape[-1])
    taken |= set(np.flatnonzero(bounded if len(names) > 1 else bounded.any()).tolist())
    columns = obs.indices[:, -1] if len(names) > 1 else np.zeros(len(obs), np.int64)
    found = [
        column
        for column in _candidates(obs.values, columns, len(names))
        if column not in taken and _is_angle(obs, columns == column, names[column], len(names) > 1)
    ]
    if not found:
        return source, ()
    listed, first = listing([names[column] for column in found]), names[found[0]]
    if method.name != "auto" or has_start or getattr(method, "loss", None) not in _PLAIN_LOSSES:
        fact = f"The values of {listed} look like compass directions, and are fitted as numbers."
        remedy = f"Pass circular={{{first!r}: 360}} so that 359 lies beside 0."
        return source, (DataWarning(fact, remedy, code="looks-circular"),)
    periods = np.zeros((1,) * (len(obs.shape) - 1) + (len(names),))
    periods[..., found] = _TURN
    fact = f"The values of {listed} are filled as compass directions, where 359 lies beside 0."
    note = DataWarning(fact, "If they are not, pass circular={}.", code="taken-as-circular")
    obs = with_knowledge(obs, replace(knowledge, periods=periods))
    return replace(source, observations=obs), (note,)


def _names(axes: Axes) -> list[str]:
    """The names of the variables: that of the only one, or the last mode's labels if text."""
    if axes.knowledge.variable is not None:
        return [axes.knowledge.variable]
    labels = axes.along(len(axes.shape) - 1)
    if labels is None or labels.dtype.kind != "U" or len(labels) > _MOST_VARIABLES:
        return []
    return labels.tolist()


def _candidates(values: np.ndarray, columns: np.ndarray, count: int) -> list[int]:
    """The columns with enough values, all of them within one turn and some in its second half."""
    outside = np.bincount(columns[(values < 0) | (values > _TURN)], minlength=count)
    high = np.bincount(columns[values > _TURN / 2], minlength=count)
    enough = np.bincount(columns, minlength=count) >= _FEWEST_VALUES
    return np.flatnonzero((outside == 0) & (high > 0) & enough).tolist()


def _is_angle(obs: Observations, own: np.ndarray, name: str, has_variable_mode: bool) -> bool:
    """Test the variable whose entries the mask `own` marks."""
    is_named = bool(_NAMES.search(name))
    values = obs.values[own]
    if not (is_named or _fills_the_turn(values)):
        return False
    sizes = obs.shape[:-1] if has_variable_mode else obs.shape
    along = (*time_modes(obs._axes), int(np.argmax(sizes)))[0]
    indices = obs.indices[own].T
    values = values[np.lexsort((indices[along], *np.delete(indices, along, axis=0)))]
    before, held, after = values[:-2], values[1:-1], values[2:]
    plain_error = _apart((before + after) / 2, held).mean()
    turns = np.exp(2j * math.pi * before / _TURN) + np.exp(2j * math.pi * after / _TURN)
    circular_error = _apart(np.angle(turns) * _TURN / (2 * math.pi), held).mean()
    if not circular_error < plain_error - np.finfo(np.float32).eps * _TURN:
        return False
    return is_named or _passes_north(values)


def _fills_the_turn(values: np.ndarray) -> bool:
    """Whether the values come near both ends of the turn, without heaping on any one number."""
    if values.min() > _REACHED or values.max() < _TURN - _REACHED:
        return False
    return bool(np.unique(values, return_counts=True)[1].max() < _MOST_REPEATED * len(values))


def _passes_north(values: np.ndarray) -> bool:
    """Whether steps from one end to the other clearly outnumber those of about half a turn."""
    steps = np.abs(np.diff(values))
    across = np.count_nonzero(steps > _TURN - 2 * _NEAR_NORTH)
    opposite = np.count_nonzero(np.abs(steps - _TURN / 2) < _NEAR_NORTH)
    return bool(across - opposite > _SIGNIFICANT * math.sqrt(across + opposite))


def _apart(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The degrees between directions, the short way round."""
    return np.abs((one - other + _TURN / 2) % _TURN - _TURN / 2)
