"""A factored tensor seen as slices along one mode, each made of a few numbers.

With the other parts of a low-rank model held fixed, slice ``i`` depends only on its *scores*, the
row ``a_i`` of that mode's factor:

    W[i, c] = constant[c] + loadings[c] · a_i,      for each cell c of the slice.

So a new slice needs only new scores. Some tensors also have *fibre terms*, in which each fibre of
a slice has coefficients of its own. `slice_form` finds this view for a tensor of any form.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import singledispatch

import numpy as np

from ..data.indices import find_rows, row_keys, without
from .cp import CPTensor
from .dense import unfold
from .factored import FactoredTensor
from .tt import TTTensor
from .tucker import TuckerTensor
from .unfoldings import Unfolding, UnfoldingSum

#: A tensor with no factors is summarised by at most this many principal components of its slices.
_MOST_COMPONENTS = 100
#: They are found from at most this many slices, which bounds the decomposition's time.
_MOST_SLICES = 1500
#: One slice in this many is set aside, to measure what the components miss of an unseen slice.
_SET_ASIDE_ONE_IN = 5
#: The most coefficients that a fibre gets for that remainder.
_MOST_FIBRE_COMPONENTS = 24
#: A variance below this share of the largest is rounding.
NEGLIGIBLE_VARIANCE = 1e-13


@dataclass(frozen=True, eq=False)
class FibreTerm:
    """Each fibre along `mode` is ``loadings @ z``, with its own standard normal vector ``z``."""

    mode: int
    loadings: np.ndarray


class SliceForm(ABC):
    """A tensor as a function of the scores of its slices along `mode`.

    Attributes
    ----------
    fibre_terms : tuple of FibreTerm
        What a slice has beside its scores. `with_scores` leaves them out.
    unexplained : float
        The variance of each cell of a new slice that neither scores nor fibre terms can express.
    """

    fibre_terms: tuple[FibreTerm, ...] = ()
    unexplained = 0.0

    def __init__(self, mode: int) -> None:
        self.mode = mode

    @property
    @abstractmethod
    def scores(self) -> np.ndarray:
        """The (n, R) scores, with a row for each slice."""

    @abstractmethod
    def with_scores(self, scores: np.ndarray) -> FactoredTensor:
        """Return the tensor whose slices have these scores. There may be any number of rows."""

    @abstractmethod
    def loadings(self, indices: np.ndarray) -> np.ndarray:
        """Return the (m, R) loadings at (m, K) indices, whose column `mode` is ignored."""


@singledispatch
def slice_form(tensor: FactoredTensor, mode: int) -> SliceForm:
    """View a tensor as slices along a mode.

    Parameters
    ----------
    tensor : FactoredTensor
        A form with no factors is written out, and summarised by its slices' principal components.
    mode : int

    Returns
    -------
    SliceForm
    """
    return principal_slices(tensor.to_dense(), mode)


def has_factors(tensor: FactoredTensor) -> bool:
    """Tell whether `slice_form` reads this tensor's own parts, without writing it out."""
    return slice_form.dispatch(type(tensor)) is not slice_form.dispatch(object)


def _replaced(parts: tuple[np.ndarray, ...], mode: int, part: np.ndarray) -> tuple[np.ndarray, ...]:
    return (*parts[:mode], part, *parts[mode + 1 :])


class _FactorSlices(SliceForm):
    """CP and Tucker: the scores are one mode's factor matrix."""

    def __init__(self, tensor: CPTensor | TuckerTensor, mode: int) -> None:
        super().__init__(mode)
        self._tensor = tensor
        self._unit_slices = self.with_scores(np.eye(self.scores.shape[1]))

    @property
    def scores(self) -> np.ndarray:
        return self._tensor.factors[self.mode]

    def with_scores(self, scores: np.ndarray) -> FactoredTensor:
        return replace(self._tensor, factors=_replaced(self._tensor.factors, self.mode, scores))

    def loadings(self, indices: np.ndarray) -> np.ndarray:
        return self._unit_slices._fibres(indices, self.mode)


class _TrainSlices(SliceForm):
    """A tensor train: a slice's scores are its matrix in that mode's core."""

    def __init__(self, tensor: TTTensor, mode: int) -> None:
        super().__init__(mode)
        self._cores = tuple(tensor.cores)

    @property
    def scores(self) -> np.ndarray:
        core = self._cores[self.mode]
        return core.transpose(1, 0, 2).reshape(core.shape[1], -1)

    def with_scores(self, scores: np.ndarray) -> FactoredTensor:
        before, _, after = self._cores[self.mode].shape
        core = scores.reshape(len(scores), before, after).transpose(1, 0, 2)
        return TTTensor(_replaced(self._cores, self.mode, np.ascontiguousarray(core)))

    def loadings(self, indices: np.ndarray) -> np.ndarray:
        left = right = np.ones((len(indices), 1))
        for mode in range(self.mode):
            left = np.einsum("mr,rms->ms", left, self._cores[mode][:, indices[:, mode]])
        for mode in range(len(self._cores) - 1, self.mode, -1):
            right = np.einsum("rms,ms->mr", self._cores[mode][:, indices[:, mode]], right)
        products = left[:, :, None] * right[:, None, :]
        return products.reshape(len(indices), left.shape[1] * right.shape[1])


class _UnfoldingSlices(SliceForm):
    """A sum of unfoldings. The scores are the terms' factors along the mode, and its offsets."""

    def __init__(self, tensor: UnfoldingSum, mode: int) -> None:
        super().__init__(mode)
        self._tensor = tensor
        self._scored: list[Unfolding] = []  # each is an unfolding along `mode`
        self._constant: list[Unfolding] = []  # the same in every slice
        fibre_terms = []
        for term in tensor.terms:
            if term.mode == mode:
                self._scored.append(term)
            elif term.across == mode:
                self._scored.append(Unfolding(mode, term.right, term.left, across=term.mode))
            elif term.across is not None:
                self._constant.append(term)
            elif len(tensor.shape) == 2:
                self._scored.append(Unfolding(mode, term.every_fibre(tensor.shape), term.left))
            elif term.right.any():
                used = term.right[term.right.any(axis=1)]
                root = covariance_root(used.T @ used / len(used))
                fibre_terms.append(FibreTerm(term.mode, term.left @ root))
        self.fibre_terms = tuple(fibre_terms)

    @property
    def scores(self) -> np.ndarray:
        columns = [term.left for term in self._scored]
        if self._tensor.offsets:
            columns.append(self._tensor.offsets[self.mode][:, None])
        return np.hstack([np.zeros((self._tensor.shape[self.mode], 0)), *columns])

    def with_scores(self, scores: np.ndarray) -> FactoredTensor:
        terms, start = [], 0
        for term in self._scored:
            end = start + term.left.shape[1]
            terms.append(replace(term, left=scores[:, start:end]))
            start = end
        offsets = self._tensor.offsets
        if offsets:
            offsets = _replaced(offsets, self.mode, scores[:, -1])
        sizes = list(self._tensor.shape)
        sizes[self.mode] = len(scores)
        return UnfoldingSum(tuple(sizes), (*terms, *self._constant), offsets)

    def loadings(self, indices: np.ndarray) -> np.ndarray:
        columns = [self._right_rows(term, indices) for term in self._scored]
        if self._tensor.offsets:
            columns.append(np.ones((len(indices), 1)))
        return np.hstack([np.zeros((len(indices), 0)), *columns])

    def _right_rows(self, term: Unfolding, indices: np.ndarray) -> np.ndarray:
        """Pick the row of a term's right factor for each entry, or zeros if it lists none."""
        if term.across is not None:
            return term.right[indices[:, term.across]]
        others = np.delete(indices, self.mode, axis=1)
        sizes = without(self._tensor.shape, self.mode)
        if term.fibres is None:
            return term.right[row_keys(list(others.T), sizes)]
        rows = find_rows(term.fibres, others, sizes)
        return term.right[rows] * (rows >= 0)[:, None]


slice_form.register(CPTensor, _FactorSlices)
slice_form.register(TuckerTensor, _FactorSlices)
slice_form.register(TTTensor, _TrainSlices)
slice_form.register(UnfoldingSum, _UnfoldingSlices)


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """Factor a covariance matrix, without its directions of negligible variance.

    Parameters
    ----------
    covariance : (R, R) array
        Hermitian and positive semidefinite.

    Returns
    -------
    (R, q) array
        ``L`` with ``L Lᴴ = covariance``. Its columns are orthogonal, the longest first.
    """
    variances, directions = np.linalg.eigh(covariance)
    kept = np.flatnonzero(variances > NEGLIGIBLE_VARIANCE * variances.max(initial=0.0))[::-1]
    return directions[:, kept] * np.sqrt(variances[kept])


def principal_slices(values: np.ndarray, mode: int) -> SliceForm:
    """Summarise a dense tensor by its mean slice and the principal components of its slices.

    Parameters
    ----------
    values : array
        Real, with no gap.
    mode : int

    Returns
    -------
    SliceForm
        What the components miss of an unseen slice is left to fibre terms, or is `unexplained`.
    """
    slices = unfold(values, mode)
    sample = slices[:: math.ceil(len(slices) / _MOST_SLICES)]
    mean = sample.mean(axis=0)
    directions = _leading_directions(sample - mean)
    scores = np.column_stack([np.ones(len(slices)), (slices - mean) @ directions])
    term = Unfolding(mode, scores, np.column_stack([mean, directions]))
    form = _UnfoldingSlices(UnfoldingSum(values.shape, (term,)), mode)

    remainder = _unseen_remainder(sample).reshape(-1, *without(values.shape, mode))
    if values.ndim == 2:
        form.unexplained = float(np.mean(remainder**2))
    else:
        form.fibre_terms, form.unexplained = _remainder_terms(np.moveaxis(remainder, 0, mode), mode)
    return form


def _leading_directions(rows: np.ndarray) -> np.ndarray:
    """Return the leading right singular vectors of a matrix, as columns."""
    if len(rows) < rows.shape[1]:  # the Gram matrix of the shorter side is cheaper
        directions = rows.T @ covariance_root(rows @ rows.T)[:, :_MOST_COMPONENTS]
    else:
        directions = covariance_root(rows.T @ rows)[:, :_MOST_COMPONENTS]
    return directions / np.linalg.norm(directions, axis=0)


def _unseen_remainder(slices: np.ndarray) -> np.ndarray:
    """Return what is left of some slices after the principal components of the others."""
    if len(slices) < 2:
        return slices - slices.mean()
    is_aside = np.arange(len(slices)) % _SET_ASIDE_ONE_IN == 1
    centred = slices - slices[~is_aside].mean(axis=0)
    directions = _leading_directions(centred[~is_aside])
    return centred[is_aside] - (centred[is_aside] @ directions) @ directions.T


def _remainder_terms(remainder: np.ndarray, mode: int) -> tuple[tuple[FibreTerm, ...], float]:
    """Share a remainder equally among the other modes. Return their terms, and the rest."""
    others = [other for other in range(remainder.ndim) if other != mode]
    terms = []
    for other in others:
        fibres = unfold(remainder, other)
        directions = _leading_directions(fibres.T)[:, :_MOST_FIBRE_COMPONENTS]
        variances = np.mean((directions.T @ fibres) ** 2, axis=1) / len(others)
        terms.append(FibreTerm(other, directions * np.sqrt(variances)))
    expressed = sum(float(np.sum(term.loadings**2)) / len(term.loadings) for term in terms)
    return tuple(terms), max(float(np.mean(remainder**2)) - expressed, 0.0)
