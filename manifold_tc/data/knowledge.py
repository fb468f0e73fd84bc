"""What is known of a tensor beside its entries: categories, bounds, angles and features.

The record travels with the entries, as `Axes.knowledge`, and is saved with a model. It holds facts
only. The package `knowledge` finds them in the user's arguments, and makes a fit obey them.

A *variable* is one measured quantity, such as a column of a table. Several variables lie along the
last mode, and the modes before it are the *row modes*. With one variable there may be no such mode,
and then every mode is a row mode.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

#: The code of a row whose category is not known.
NO_LEVEL = -1


@dataclass(frozen=True, eq=False)
class Category:
    """A variable that takes one of a few values, its *levels*.

    Attributes
    ----------
    name : str
    levels : ndarray of shape (L,)
        Text, numbers or booleans, in their order if they have one.
    codes : ndarray of int, in the shape of the row modes
        For each row, the position of its level in `levels`, or `NO_LEVEL` in a gap.
    ordered : bool
        Whether the levels are ranks, such as low, middle and high.
    fill : bool
        Whether its gaps are to be filled. If not, it only informs the other variables.
    position : int or None
        None if the category lies beside the entries, as most do. Otherwise the entries hold it
        too, at this position of the last mode, as `numbers`.
    """

    name: str
    levels: np.ndarray
    codes: np.ndarray = field(repr=False)
    ordered: bool = False
    fill: bool = True
    position: int | None = None

    @property
    def has_gaps_to_fill(self) -> bool:
        """Whether it is to be filled, and some row lacks its level."""
        return self.fill and bool((self.codes == NO_LEVEL).any())

    @property
    def numbers(self) -> np.ndarray:
        """The entry that stands for each level: itself if it is a number, and else its code."""
        if self.levels.dtype.kind in "biuf":
            return self.levels.astype(np.float64)
        return np.arange(len(self.levels), dtype=np.float64)


@dataclass(frozen=True, eq=False)
class Features:
    """Numbers that describe each slice of one mode, such as the places of stations.

    Attributes
    ----------
    mode : int
    values : ndarray of shape (size of the mode, F)
        NaN where a fact is not known.
    names : tuple of str
        Empty, or a name for each of the F columns. Latitudes and longitudes are known by them.
    given : bool
        Whether the user passed them, as opposed to their being found in the data.
    """

    mode: int
    values: np.ndarray = field(repr=False)
    names: tuple[str, ...] = ()
    given: bool = False


@dataclass(frozen=True, eq=False)
class Indicators:
    """The positions of the last mode that stand for one category, once it is encoded as numbers.

    A row has all of them or none. Position ``columns[j]`` holds 1 if the row has the level j, and
    otherwise 0. Two levels need only one column, which is 1 for the second.
    """

    columns: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Knowledge:
    """What the user knows of a tensor, or what its container says.

    Attributes
    ----------
    categories : tuple of Category
    lower, upper : ndarray or None
        Bounds on the values in the gaps, infinite where there is none. Each has an axis for every
        mode and broadcasts, so it can bound a variable or single cells. Observed values may lie
        outside, as they do above a limit of detection.
    periods : ndarray or None
        The full turn of each variable that is an angle, such as 360, and 0 for the others. It has
        an axis for every mode, and varies along the last alone.
    features : tuple of Features
        At most one for each mode.
    max_gap : int or str or None
        The longest run of gaps to fill: a number of steps, or a duration such as "6h".
    variable : str or None
        The name of the only variable, where no mode lists it.
    indicators : tuple of Indicators
        Only on the encoded entries that a method fits: the columns of each category.
    angles : tuple of (int, int)
        Likewise, the columns of each angle's cosine and sine.
    bound_columns : tuple of (int, int, int)
        For each bound that another variable holds: the bounded position of the last mode, the
        side (0 is the lower), and the position of that other variable.
    has_bound_arrays : bool
        Whether the user gave a bound as an array, which says nothing of new rows.
    """

    categories: tuple[Category, ...] = ()
    lower: np.ndarray | None = field(default=None, repr=False)
    upper: np.ndarray | None = field(default=None, repr=False)
    periods: np.ndarray | None = field(default=None, repr=False)
    features: tuple[Features, ...] = ()
    max_gap: int | str | None = None
    variable: str | None = None
    indicators: tuple[Indicators, ...] = ()
    angles: tuple[tuple[int, int], ...] = ()
    bound_columns: tuple[tuple[int, int, int], ...] = ()
    has_bound_arrays: bool = False

    @property
    def linked_columns(self) -> tuple[tuple[int, ...], ...]:
        """The groups of encoded columns that give each other away, and are held out together."""
        groups = [group.columns for group in self.indicators] + list(self.angles)
        return tuple(group for group in groups if len(group) > 1)

    def features_of(self, mode: int) -> Features | None:
        """The features of a mode's slices, if it has any."""
        return next((found for found in self.features if found.mode == mode), None)

    def bounded_columns(self, size: int) -> np.ndarray:
        """Which of the `size` positions along the last mode have a bound in some cell."""
        bounded = np.zeros(size, bool)
        for end in (self.lower, self.upper):
            if end is not None:
                bounded |= np.isfinite(end).reshape(-1, end.shape[-1]).any(axis=0)
        return bounded

    def within(self, lower: np.ndarray | None, upper: np.ndarray | None) -> Knowledge:
        """A copy with more bounds. Where it had some already, the tighter ones hold."""
        if lower is not None and self.lower is not None:
            lower = np.maximum(lower, self.lower)
        if upper is not None and self.upper is not None:
            upper = np.minimum(upper, self.upper)
        return replace(
            self,
            lower=self.lower if lower is None else lower,
            upper=self.upper if upper is None else upper,
        )
