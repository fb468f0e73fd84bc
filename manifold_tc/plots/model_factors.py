"""The plot of a model's factors."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..completion import Completion
from ..data.axes import Axes
from ..data.memory import require_dense
from ..data.modes import chosen_modes
from ..methods.options import check_count
from ..tensors import tt_algebra
from ..tensors.cp import CPTensor
from ..tensors.dense import mode_product, unfold
from ..tensors.factored import FactoredTensor
from ..tensors.spectra import exact_spectrum
from ..tensors.tt import TTTensor
from ..tensors.tucker import TuckerTensor
from ..tensors.unfoldings import UnfoldingSum
from ._canvas import Panels, expect, legend, name, panels
from ._labels import label_mode


def _cp_columns(tensor: CPTensor) -> list[np.ndarray]:
    """Unit columns, from the largest component to the smallest, with their signs in mode 0."""
    lengths = [np.linalg.norm(factor, axis=0) for factor in tensor.factors]
    sizes = np.prod(lengths, axis=0)
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    first, *rest = (f[:, order] / n[order] for f, n in zip(tensor.factors, lengths, strict=True))
    signs = [_signs(columns) for columns in rest]
    return [first * np.prod(signs, axis=0), *(c * s for c, s in zip(rest, signs, strict=True))]


def _signs(columns: np.ndarray) -> np.ndarray:
    return np.where(columns.max(axis=0) >= -columns.min(axis=0), 1.0, -1.0)


def _triangle(matrix: np.ndarray) -> np.ndarray:
    """A small matrix with the same Gram matrix."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _directions(tensor: FactoredTensor, mode: int) -> np.ndarray:
    """The leading left singular vectors of an unfolding, or of a sum's own terms in that mode."""
    if isinstance(tensor, UnfoldingSum) and tensor.rank[mode]:
        terms = [term for term in tensor.terms if term.mode == mode and term.left.size]
        matrix = np.hstack([term.left @ _triangle(term.right).T for term in terms])
    elif isinstance(tensor, TuckerTensor) and tensor.core.size:
        core = tensor.core
        for other, factor in enumerate(tensor.factors):
            if other != mode:
                core = mode_product(core, _triangle(factor), other)
        matrix = tensor.factors[mode] @ _triangle(unfold(core, mode).T).T
    elif isinstance(tensor, TTTensor):
        matrix = unfold(tt_algebra.centre_cores(tensor.cores)[mode], 1)
    else:
        require_dense(tensor.shape, 4, "Finding factors", 'Plot those of a "cp" or "tucker" fit.')
        matrix = unfold(tensor.to_dense(), mode)
    vectors, values = exact_spectrum(matrix)
    vectors = vectors[:, values > 1e-6 * values[0]]
    return vectors * _signs(vectors)


def factors(
    model: Completion | FactoredTensor,
    *,
    modes: int | str | Iterable[int | str] | None = None,
    components: int = 5,
    axes: Panels = None,
) -> np.ndarray:
    """The largest components along each mode, at unit length, one panel for each mode.

    For a CP model a colour is the same component in every panel. Other models show each mode's
    leading singular vectors; a sum of unfoldings shows those of that mode's own term.

    Parameters
    ----------
    model : Completion or factored tensor
    modes : int, str or a sequence of them, optional
        By default, all.
    components : int
        The most to draw.
    axes : sequence of matplotlib axes, optional
        One for each mode drawn.

    Examples
    --------
    >>> model = CPTensor(tuple(np.random.default_rng(0).random((3, 8, 2))))
    >>> [len(ax.lines) for ax in factors(model)]
    [2, 2, 2]
    """
    tensor = model.tensor if isinstance(model, Completion) else model
    expect(tensor, FactoredTensor, "the result of complete(), or a factored tensor")
    names = model.source.observations.axes if isinstance(model, Completion) else Axes(tensor.shape)
    modes = chosen_modes(modes, names)
    count = check_count(components, "components")
    matched = _cp_columns(tensor) if isinstance(tensor, CPTensor) else None
    drawn = [(matched[mode] if matched else _directions(tensor, mode))[:, :count] for mode in modes]
    axes = panels(axes, len(modes))
    for ax, mode, columns in zip(axes, modes, drawn, strict=True):
        for number, column in enumerate(columns.T):
            style = {"marker": "." if len(column) <= 30 else None, "zorder": 3 - number / 1e3}
            name(ax.plot(column, color=f"C{number}", linewidth=1.2, **style)[0], number + 1)
        label_mode(ax.xaxis, names, mode, range(len(columns)))
    axes[0].set_ylabel("component" if matched else "singular vector")
    fullest = axes[-1 - int(np.argmax([columns.shape[1] for columns in drawn[::-1]]))]
    legend(fullest, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return axes
