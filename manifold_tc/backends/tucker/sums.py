"""The sums over entries that a Tucker problem needs, each a function of one part of the data.

`total` adds them over the parts, so the same code runs on a cluster. A *slope* is the loss's
derivative at an entry, and a *working weight* its positive stand-in for the curvature there. Both
include the entry's own weight.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...data.entries import cached
from ...data.observations import Observations
from ...data.tucker_layout import Chunk, Operand, TuckerLayout, model_values, partials
from ...kernels.runtime import run_tasks
from ...terms.losses import Loss

Arrays = Sequence[np.ndarray]

#: Added to a working weight that divides, since it is zero at an entry of no weight.
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Model:
    """A point and a loss. `token` lets a part, wherever it is, reuse its work on them."""

    point: Arrays
    loss: Loss
    token: uuid.UUID = field(default_factory=uuid.uuid4)


def layout_of(part: Observations) -> TuckerLayout:
    """Return the part's entries as the kernel reads them, built once."""
    return cached(
        part,
        "tucker layout",
        lambda: TuckerLayout(part.indices, part.shape, part.values, part.weights),
    )


class _Evaluation:
    """A model on one part's entries, and the loss's derivatives there as they are needed.

    Each array over the entries is a list, with one array for each chunk of the layout.
    """

    def __init__(self, part: Observations, model: Model) -> None:
        self.token = model.token
        self.loss = model.loss
        self.layout = layout_of(part)
        self.operand = Operand(self.layout, model.point)
        self.values = run_tasks(model_values, [(c, self.operand) for c in self.layout.chunks])
        self.squared = self.loss._is_plain_squared
        #: Whether every working weight is 1, so that none need be stored.
        self.plain = self.squared and part.weights is None
        self.point = model.point
        #: The core's largest element, by which single precision scales it.
        self.unit = float(np.abs(model.point[0]).max()) or 1.0

    def each(self, function: Callable[..., np.ndarray], summed: bool = False) -> list:
        """Apply ``function(predicted, observed)`` to each chunk, times the entries' weights."""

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
        """The slopes that go with `single`."""
        return [slopes / self.unit for slopes in self.slopes]

    @cached_property
    def working_weights(self) -> list[np.ndarray] | None:
        return None if self.plain else self.each(self.loss._working_weight)

    @cached_property
    def curvatures(self) -> list[np.ndarray] | None:
        return self.working_weights if self.squared else self.each(self.loss.curvature)


def _evaluation(part: Observations, model: Model) -> _Evaluation:
    """Return the model on this part, from a cache of two: the iterate and the trial step."""
    cache: list[_Evaluation] = cached(part, "tucker evaluations", list)
    found = next((known for known in cache[:] if known.token == model.token), None)
    # The older one goes before a new one is made, so that three are never held at once.
    other = [known for known in cache[:] if known is not found][:1]
    cache[:] = other
    found = found or _Evaluation(part, model)
    cache[:] = [found, *other]
    return found


def cost(part: Observations, model: Model) -> float:
    """Return the weighted loss of the model."""
    return float(sum(_evaluation(part, model).each(model.loss.value, summed=True)))


def gradient(part: Observations, model: Model) -> tuple[list[np.ndarray], list[np.ndarray], float]:
    """Return the partial derivatives, each slice's sum of working weights, and the misfit.

    The misfit is ``Σ slope² / weight``: for the squared loss, the squared norm of the residual.
    """
    state = _evaluation(part, model)
    layout, slopes, weights = state.layout, state.slopes, state.working_weights

    def marginals() -> list[np.ndarray]:
        return layout.marginals(weights or [np.ones(len(z)) for z in slopes])

    if weights is None:
        misfit = sum(float(z @ z) for z in slopes)
    else:
        misfit = sum(float(z @ (z / (w + _TINY))) for z, w in zip(slopes, weights, strict=True))
    by_slice = cached(part, "tucker marginals", marginals) if state.squared else marginals()
    return partials(layout, state.operand, slopes), by_slice, misfit


def hessian(
    part: Observations, model: Model, tangent: Arrays, exact: bool, dtype: str
) -> list[np.ndarray]:
    """Return the partial derivatives' own along `tangent`: `exact`, or the Gauss–Newton part."""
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
    """Return the partial derivatives of ``⟨Z, other⟩``, where ``Z`` holds the slopes at `model`."""
    state = _evaluation(part, model)
    return partials(state.layout, Operand(state.layout, other), state.slopes)


def weighted_squares(part: Observations, model: Model) -> np.ndarray:
    """Return ``Σ slope² / weight``, ``Σ weight · value²`` and ``Σ weight``, by working weights."""
    state = _evaluation(part, model)
    weights = state.working_weights or [np.ones(len(values)) for values in state.values]
    sums = np.zeros(3)
    for slopes, values, own in zip(state.slopes, state.values, weights, strict=True):
        sums += slopes @ (slopes / (own + _TINY)), own @ values**2, own.sum()
    return sums
