"""The sums over entries that a Tucker problem needs, each a function of one part of the data."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...data.entries import cached
from ...data.observations import Observations
from ...kernels.runtime import run_tasks
from ...terms.losses import Loss, Squared
from .layout import Chunk, Layout, Operand, model_values, partials

Arrays = Sequence[np.ndarray]


@dataclass(frozen=True, eq=False)
class Model:
    """A point and a loss. `token` lets a part, wherever it is, reuse its work on them."""

    point: Arrays
    loss: Loss
    token: uuid.UUID = field(default_factory=uuid.uuid4)


def layout_of(part: Observations) -> Layout:
    """The part's entries as the kernel reads them, built once."""
    return cached(part, "tucker layout", lambda: Layout(part))


class _Evaluation:
    """A model on one part's entries, and the loss's derivatives there as they are needed."""

    def __init__(self, part: Observations, model: Model) -> None:
        self.token, self.loss, self.layout = model.token, model.loss, layout_of(part)
        self.operand = Operand(self.layout, model.point)
        self.values = run_tasks(model_values, [(c, self.operand) for c in self.layout.chunks])
        self.squared = type(self.loss) is Squared
        self.plain = self.squared and part.weights is None
        self.point = model.point
        self.unit = float(np.abs(model.point[0]).max()) or 1.0

    def each(self, function: Callable[..., np.ndarray], summed: bool = False) -> list:
        """The weighted `function` of the model's and the observed values, chunk by chunk."""

        def apply(chunk: Chunk, values: np.ndarray) -> np.ndarray:
            result = np.ascontiguousarray(function(values, chunk.values), dtype=np.float64)
            result = result if chunk.weights is None else result * chunk.weights
            return result.sum() if summed else np.require(result, requirements="W")

        return run_tasks(apply, list(zip(self.layout.chunks, self.values, strict=True)))

    @cached_property
    def slopes(self) -> list[np.ndarray]:
        return self.each(self.loss.derivative)

    @cached_property
    def single(self) -> Operand:
        """The point in float32, with its core divided by `unit`."""
        return Operand(self.layout, [self.point[0] / self.unit, *self.point[1:]], "float32")

    @cached_property
    def scaled_slopes(self) -> list[np.ndarray]:
        return [slopes / self.unit for slopes in self.slopes]

    @cached_property
    def working_weights(self) -> list[np.ndarray] | None:
        return None if self.plain else self.each(self.loss.working_weight)

    @cached_property
    def curvatures(self) -> list[np.ndarray] | None:
        return self.working_weights if self.squared else self.each(self.loss.curvature)


def _evaluation(part: Observations, model: Model) -> _Evaluation:
    """The model on this part, from a cache of two: the current iterate and the trial step."""
    kept: list[_Evaluation] = cached(part, "tucker evaluations", list)
    recent = kept[:]
    found = next((known for known in recent if known.token == model.token), None)
    kept[:] = recent = [known for known in recent if known is not found][:1]
    found = found or _Evaluation(part, model)
    kept[:] = [found, *recent]
    return found


def cost(part: Observations, model: Model) -> float:
    """The weighted loss of the model."""
    return float(sum(_evaluation(part, model).each(model.loss.value, summed=True)))


def gradient(part: Observations, model: Model) -> tuple[list[np.ndarray], list[np.ndarray], float]:
    """The partial derivatives, the working weights by slice, and ``Σ slope² / weight``.

    For the squared loss, the last is the squared norm of the residual.
    """
    state = _evaluation(part, model)
    layout, slopes, weights = state.layout, state.slopes, state.working_weights

    def marginals() -> list[np.ndarray]:
        return layout.marginals(weights or [np.ones(len(z)) for z in slopes])

    if weights is None:
        misfit = sum(float(z @ z) for z in slopes)
    else:
        misfit = sum(float(z @ (z / (w + 1e-300))) for z, w in zip(slopes, weights, strict=True))
    by_slice = cached(part, "tucker marginals", marginals) if state.squared else marginals()
    return partials(layout, state.operand, slopes), by_slice, misfit


def hessian(
    part: Observations, model: Model, tangent: Arrays, exact: bool, dtype: str
) -> list[np.ndarray]:
    """The derivative of the partial derivatives along `tangent`, or its Gauss–Newton part."""
    state = _evaluation(part, model)
    slopes = state.slopes if exact else None
    curvatures = state.curvatures if exact else state.working_weights
    if dtype == "float64":
        moving = Operand(state.layout, tangent)
        return partials(state.layout, state.operand, slopes, moving, curvatures)
    # Single precision has a narrow range, so the core is scaled to about 1 and the result back.
    unit = state.unit
    moving = Operand(state.layout, [tangent[0] / unit, *tangent[1:]], dtype)
    slopes = state.scaled_slopes if exact else None
    core, *factors = partials(state.layout, state.single, slopes, moving, curvatures)
    return [core * unit, *(factor * unit**2 for factor in factors)]


def adjoint(part: Observations, model: Model, other: Arrays) -> list[np.ndarray]:
    """The partial derivatives of ``⟨Z, other⟩``, where ``Z`` holds the slopes at `model`."""
    state = _evaluation(part, model)
    return partials(state.layout, Operand(state.layout, other), state.slopes)


def weighted_squares(part: Observations, model: Model) -> np.ndarray:
    """Return ``Σ slope² / weight``, ``Σ weight · value²`` and ``Σ weight``, by working weights."""
    state = _evaluation(part, model)
    weights = state.working_weights or [np.ones(len(values)) for values in state.values]
    sums = np.zeros(3)
    for slopes, values, own in zip(state.slopes, state.values, weights, strict=True):
        sums += slopes @ (slopes / (own + 1e-300)), own @ values**2, own.sum()
    return sums
