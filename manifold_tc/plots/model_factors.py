"""The plot of a model's factors.

A factor's scale and sign are arbitrary, and outside CP so is its basis. They are fixed here, so
that two fits of the same model look the same.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..completion import Completion
from ..data.axes import Axes
from ..data.modes import chosen_modes
from ..methods.options import check_count
from ..tensors.factored import FactoredTensor
from ..tensors.spectra import exact_spectrum
from ._canvas import Panels, expect, legend, name_in_legend, panels
from ._labels import label_mode

_NEGLIGIBLE = 1e-6  # a singular value below this share of the largest has a vector of noise
_MOST_MARKERS = 30  # a longer line is drawn without its points


def _cp_columns(cp_factors: tuple[np.ndarray, ...]) -> list[np.ndarray]:
    """Scale CP's columns to unit length, and sort them from the largest component to the smallest.

    Zero components are dropped. Each column peaks upwards, except in mode 0, which takes the signs.
    """
    lengths = [np.linalg.norm(factor, axis=0) for factor in cp_factors]
    sizes = np.prod(lengths, axis=0)
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    columns = [
        factor[:, order] / length[order] for factor, length in zip(cp_factors, lengths, strict=True)
    ]
    for mode in range(1, len(columns)):
        signs = _peak_signs(columns[mode])
        columns[mode] *= signs
        columns[0] *= signs
    return columns


def _peak_signs(columns: np.ndarray) -> np.ndarray:
    """Give the sign of each column's entry of greatest size."""
    return np.where(columns.max(axis=0) >= -columns.min(axis=0), 1.0, -1.0)


def _singular_vectors(tensor: FactoredTensor, mode: int) -> np.ndarray:
    """Compute a mode's leading singular vectors, as columns that peak upwards."""
    vectors, values = exact_spectrum(tensor._mode_directions(mode))
    vectors = vectors[:, values > _NEGLIGIBLE * values[0]]
    return vectors * _peak_signs(vectors)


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
    >>> import manifold_tc as mtc
    >>> model = mtc.CPTensor(tuple(np.random.default_rng(0).random((3, 8, 2))))
    >>> [len(ax.lines) for ax in factors(model)]
    [2, 2, 2]
    """
    tensor = model.tensor if isinstance(model, Completion) else model
    expect(tensor, FactoredTensor, "the result of complete(), or a factored tensor")
    tensor._require_real("A plot of factors", "Plot their real and imaginary parts yourself.")
    names = (
        model._source.observations._axes if isinstance(model, Completion) else Axes(tensor.shape)
    )
    modes = chosen_modes(modes, names)
    count = check_count(components, "components")
    if tensor._cp_factors is None:
        drawn = [_singular_vectors(tensor, mode)[:, :count] for mode in modes]
    else:
        matched = _cp_columns(tensor._cp_factors)
        drawn = [matched[mode][:, :count] for mode in modes]
    axes = panels(axes, len(modes))
    for ax, mode, columns in zip(axes, modes, drawn, strict=True):
        for number, column in enumerate(columns.T):
            marker = "." if len(column) <= _MOST_MARKERS else None
            style = {"marker": marker, "zorder": 3 - number / 1e3}  # the largest lies on top
            name_in_legend(
                ax.plot(column, color=f"C{number}", linewidth=1.2, **style)[0], number + 1
            )
        label_mode(ax.xaxis, names, mode, range(len(columns)))
    axes[0].set_ylabel("singular vector" if tensor._cp_factors is None else "component")
    # The legend goes beside the last of the panels that have most lines.
    fullest = max(range(len(drawn)), key=lambda number: (drawn[number].shape[1], number))
    legend(axes[fullest], loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return axes
