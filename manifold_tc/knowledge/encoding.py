"""Turn categories and angles into plain columns of numbers, and predictions back again.

A category becomes *indicator* columns, one for each level, that hold 1 or 0. A model's prediction
of an indicator estimates the probability of its level. An angle becomes its cosine and its sine,
which have no jump at north, and comes back as the direction of the predicted pair.

Columns are positions along the last mode. Each variable keeps its own, and further ones follow
them. Data with no mode of variables are given one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..data.axes import Axes
from ..data.knowledge import NO_LEVEL, Category, Indicators, Knowledge
from ..data.observations import Observations, trusted

#: Gives a model's (m,) predictions at (m, K) indices of the encoded tensor.
Predict = Callable[[np.ndarray], np.ndarray]

#: Indicators for one category. Beyond this many, its rarest levels share the last.
_MOST_INDICATORS = 60
#: The same for a category that only informs the others.
_MOST_INFORMING = 20
#: A predicted probability is at least this share of its level's frequency, so none is 0.
_LEAST_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Coding:
    """How one category is encoded. A *class* is a level, or several rare levels together.

    Attributes
    ----------
    name, levels, ordered, position
        As in `Category`.
    numbers : ndarray of shape (L,)
        The entry that stands for each level, if the entries hold the category.
    counts : ndarray of shape (L,)
        How often each level was observed.
    classes : ndarray of shape (L,)
        The class of each level, or `NO_LEVEL` if it was never observed.
    columns : tuple of int
        The indicator of each class. Two classes have one, for the second; a lone class has none.
    """

    name: str
    levels: np.ndarray
    ordered: bool
    position: int | None
    numbers: np.ndarray
    counts: np.ndarray
    classes: np.ndarray
    columns: tuple[int, ...]

    @property
    def means(self) -> np.ndarray:
        """The mean of each indicator over the observed rows."""
        seen = self.classes != NO_LEVEL
        sizes = np.bincount(self.classes[seen], self.counts[seen])
        return sizes[len(sizes) - len(self.columns) :] / sizes.sum()

    def codes_of(self, category: Category) -> np.ndarray:
        """A category's codes, as positions among these levels. An unseen level is a gap."""
        own = {level: code for code, level in enumerate(self.levels.tolist())}
        as_text = {str(level): code for level, code in own.items()}
        found = [
            own.get(level, as_text.get(str(level), NO_LEVEL)) for level in category.levels.tolist()
        ]
        return np.array([*found, NO_LEVEL])[category.codes]

    def indicators(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (m, K − 1) rows whose class is known, and their (m, columns) indicators."""
        classes = np.append(self.classes, NO_LEVEL)[codes]
        known = classes != NO_LEVEL
        first = 1 if len(self.columns) == 1 else 0
        values = classes[known][:, None] == np.arange(first, first + len(self.columns))
        return np.argwhere(known), values.astype(np.float64)

    def probabilities(self, indicators: np.ndarray) -> np.ndarray:
        """The (m, L) probabilities of the levels, from (m, columns) predicted indicators."""
        seen = self.classes != NO_LEVEL
        sizes = np.bincount(self.classes[seen], self.counts[seen])
        if len(self.columns) < 2:
            rest = 1 - indicators.sum(axis=1, keepdims=True)
            indicators = np.hstack([rest, indicators])
        shares = np.maximum(indicators, _LEAST_SHARE * sizes / sizes.sum())
        shares /= shares.sum(axis=1, keepdims=True)
        return shares[:, self.classes] * self.counts / sizes[self.classes]


@dataclass(frozen=True)
class Angle:
    """How one angle is encoded: its cosine at its own `position`, and its sine at `sine`.

    Its values run from `start` over one `period`.
    """

    position: int
    sine: int
    period: float
    start: float

    def from_radians(self, radians: np.ndarray) -> np.ndarray:
        """Directions in the data's own unit and range."""
        turned = (radians * self.period / (2 * math.pi) - self.start) % self.period
        return self.start + np.where(turned < self.period, turned, 0.0)  # −1e-20 % 360 is 360


@dataclass(frozen=True, eq=False)
class Encoding:
    """The columns of the encoded tensor.

    Attributes
    ----------
    adds_mode : bool
        Whether the data are one variable with no mode for it, so that a last mode is added.
    variables : int
        The number of columns that the data have themselves.
    width : int
        The number of encoded columns.
    codings : tuple of Coding
    angles : tuple of Angle
    unit : float
        Indicators, cosines and sines are multiplied by it, to weigh as much as the other columns.
    centred : bool
        Whether each indicator has its mean taken off, so that a prediction of 0 stands for the
        levels' frequencies. A penalty then shrinks towards those.
    """

    adds_mode: bool
    variables: int
    width: int
    codings: tuple[Coding, ...] = ()
    angles: tuple[Angle, ...] = ()
    unit: float = 1.0
    centred: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether the encoded tensor is the data's own."""
        return not self.codings and not self.angles

    @property
    def replaced(self) -> list[int]:
        """The data's own columns whose values are not those of the encoded tensor."""
        held = [c.position for c in self.codings if c.position is not None and c.columns]
        return held + [angle.position for angle in self.angles]

    def indices(self, indices: np.ndarray) -> np.ndarray:
        """The encoded indices of the data's own (m, K) ones."""
        return in_column(indices, 0) if self.adds_mode else indices

    def encode(self, obs: Observations) -> Observations:
        """Encode canonical entries, together with the categories that they carry."""
        if self.is_plain:
            return obs
        indices = self.indices(obs.indices)
        weights = np.ones(len(obs)) if obs.weights is None else obs.weights
        kept = ~np.isin(indices[:, -1], self.replaced)
        parts = [(indices[kept], obs.values[kept], weights[kept])]
        for angle in self.angles:
            own = indices[:, -1] == angle.position
            radians = obs.values[own] * 2 * math.pi / angle.period
            sines = in_column(indices[own, :-1], angle.sine)
            parts.append((indices[own], self.unit * np.cos(radians), weights[own]))
            parts.append((sines, self.unit * np.sin(radians), weights[own]))
        usual_weight = weights.mean() if len(obs) else 1.0
        for coding in self.codings:
            rows, values = coding.indicators(self.codes(coding, obs))
            if self.centred:
                values -= coding.means
            row_weights = np.full(len(rows), usual_weight)
            for column, own in zip(coding.columns, values.T, strict=True):
                parts.append((in_column(rows, column), self.unit * own, row_weights))

        indices, values, weights = (np.concatenate(part) for part in zip(*parts, strict=True))
        order = np.lexsort(indices.T[::-1])
        sorted_weights = None if obs.weights is None else weights[order]
        return trusted(indices[order], values[order], sorted_weights, self._axes(obs._axes))

    def codes(self, coding: Coding, obs: Observations) -> np.ndarray:
        """The code of each row of `obs` among the levels of `coding`, in the row modes' shape."""
        codes = np.full(obs.shape if self.adds_mode else obs.shape[:-1], NO_LEVEL)
        for category in obs._axes.knowledge.categories:
            if category.name == coding.name and category.codes.shape == codes.shape:
                return coding.codes_of(category)
        if coding.position is not None:  # as in a new array, which carries no categories
            indices = self.indices(obs.indices)
            own = indices[:, -1] == coding.position
            matches = obs.values[own, None] == coding.numbers
            found = np.where(matches.any(axis=1), matches.argmax(axis=1), NO_LEVEL)
            codes[tuple(indices[own, :-1].T)] = found
        return codes

    def probabilities(self, coding: Coding, predict: Predict, rows: np.ndarray) -> np.ndarray:
        """The (m, L) probabilities of a category's levels in the (m, K − 1) `rows`."""
        indicators = np.empty((len(rows), len(coding.columns)))
        for number, column in enumerate(coding.columns):
            indicators[:, number] = predict(in_column(rows, column)) / self.unit
        return coding.probabilities(indicators + coding.means if self.centred else indicators)

    def decode(self, predict: Predict, indices: np.ndarray) -> np.ndarray:
        """The data's (m,) values at their own (m, K) indices, from a model of the encoded ones."""
        indices = self.indices(indices)
        values = np.array(predict(indices))
        for angle in self.angles:
            own = indices[:, -1] == angle.position
            if own.any():
                sines = predict(in_column(indices[own, :-1], angle.sine))
                values[own] = angle.from_radians(np.arctan2(sines, values[own]))
        for coding in self.codings:
            own = indices[:, -1] == coding.position
            if own.any():
                likeliest = self.probabilities(coding, predict, indices[own, :-1]).argmax(axis=1)
                values[own] = coding.numbers[likeliest]
        return values

    def _axes(self, axes: Axes) -> Axes:
        """The axes of the encoded tensor, whose record says which columns belong together."""
        rows = len(axes.shape) if self.adds_mode else len(axes.shape) - 1
        names = [axes.name(mode) for mode in range(rows)]
        names.append("variable" if self.adds_mode else axes.name(rows))
        labels = [*(axes.along(mode) for mode in range(rows)), self._labels(axes)]
        where = axes.where
        if where is not None and self.adds_mode:
            where = where[..., None]
        elif where is not None and where.shape[-1] > 1:
            added = np.repeat(where.any(axis=-1, keepdims=True), self.width - self.variables, -1)
            where = np.concatenate([where, added], axis=-1)
        knowledge = Knowledge(
            features=tuple(found for found in axes.knowledge.features if found.mode < rows),
            indicators=tuple(Indicators(c.columns) for c in self.codings if c.columns),
            angles=tuple((angle.position, angle.sine) for angle in self.angles),
        )
        shape = (*axes.shape[:rows], self.width)
        encoded = Axes(shape, tuple(names), tuple(labels), axes.date_order, where=where)
        return replace(encoded, knowledge=knowledge, sample_mode=axes.sample_mode)

    def _labels(self, axes: Axes) -> np.ndarray:
        """A name for each encoded column, for messages."""
        own = [axes.knowledge.variable or "value"] if self.adds_mode else variable_names(axes)
        names = own + [""] * (self.width - self.variables)
        for angle in self.angles:
            names[angle.position] = f"cosine of {own[angle.position]}"
            names[angle.sine] = f"sine of {own[angle.position]}"
        for coding in self.codings:
            for number, column in enumerate(coding.columns):
                names[column] = f"{coding.name}, class {number}"
        return np.array(names)


def variable_names(axes: Axes) -> list[str]:
    """The label of each position along the last mode as text, or else its number."""
    labels = axes.along(len(axes.shape) - 1)
    return [str(label) for label in (range(axes.shape[-1]) if labels is None else labels)]


def in_column(rows: np.ndarray, column: int) -> np.ndarray:
    """The (m, K) indices of one column's cells in the (m, K − 1) `rows`."""
    return np.column_stack([rows, np.full(len(rows), column, np.int64)])


def encoding_of(obs: Observations, categories: tuple[Category, ...]) -> Encoding:
    """Lay out the columns for some categories, and for the angles that the entries carry.

    Parameters
    ----------
    obs : Observations
    categories : tuple of Category
        Those of the entries' categories that the fit is to use.

    Returns
    -------
    Encoding
        With a `unit` of 1.
    """
    periods = obs._axes.knowledge.periods
    categories = tuple(found for found in categories if (found.codes != NO_LEVEL).any())
    adds_mode = False
    if categories:
        adds_mode = categories[0].codes.ndim == len(obs.shape)
    elif periods is not None and periods.any():  # one period for all makes the tensor one angle
        adds_mode = periods.shape[-1] < obs.shape[-1]
    variables = width = 1 if adds_mode else obs.shape[-1]

    angles = []
    if periods is not None:
        column_periods = np.resize(periods, variables)
        for position in np.flatnonzero(column_periods).tolist():
            own = obs.values if adds_mode else obs.values[obs.indices[:, -1] == position]
            period = float(column_periods[position])
            start = -period / 2 if (own < 0).any() else 0.0
            angles.append(Angle(position, width, period, start))
            width += 1
    codings = []
    for category in categories:
        codings.append(_coding(category, width))
        width = max([width, *(column + 1 for column in codings[-1].columns)])
    return Encoding(adds_mode, variables, width, tuple(codings), tuple(angles))


def _coding(category: Category, first_free: int) -> Coding:
    """Give a category's levels their classes, and those their columns from `first_free` on."""
    known = category.codes[category.codes != NO_LEVEL]
    counts = np.bincount(known, minlength=len(category.levels))
    seen = np.flatnonzero(counts)
    most = _MOST_INDICATORS if category.fill else _MOST_INFORMING
    classes = np.full(len(counts), NO_LEVEL)
    if len(seen) <= most:
        classes[seen] = np.arange(len(seen))
    else:
        common = np.sort(np.argsort(-counts, kind="stable")[: most - 1])
        common = common[counts[common] > 1]  # a level seen once, as an id is, predicts nothing
        classes[seen] = len(common)
        classes[common] = np.arange(len(common))

    class_count = int(classes.max()) + 1
    column_count = class_count if class_count > 2 else class_count - 1
    columns = list(range(first_free, first_free + column_count))
    if category.position is not None:
        columns = [category.position, *columns[:-1]] if columns else []
    facts = category.name, category.levels, category.ordered, category.position, category.numbers
    return Coding(*facts, counts, classes, tuple(columns))


def with_common_unit(encoding: Encoding, obs: Observations) -> Encoding:
    """Centre the added columns and scale them like the others, for a method with one unit."""
    if encoding.is_plain:
        return encoding
    columns = encoding.indices(obs.indices)[:, -1]
    kept = ~np.isin(columns, encoding.replaced)
    encoding = replace(encoding, centred=True)
    if not kept.any():
        return encoding
    columns, values = columns[kept], obs.values[kept]
    means = np.bincount(columns, values) / np.maximum(np.bincount(columns), 1)
    deviation = float(np.std(values - means[columns]))
    return replace(encoding, unit=2 * deviation or 1.0)  # an even indicator has the deviation ½
