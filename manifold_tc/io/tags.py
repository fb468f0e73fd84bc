"""The classes that a file may hold, and the tag under which it names each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import is_dataclass

from .. import catalogue  # noqa: F401  (its classes are storable)
from ..auto.intervals import Calibration
from ..auto.spread import Spread
from ..auto.units import Units
from ..backends.kriging.covariance import Covariance
from ..data.axes import Axes, Storage
from ..methods.base import Fit, Method
from ..methods.report import Candidate, Report
from ..solvers.status import Record
from ..tensors.factored import FactoredTensor
from ..tensors.unfoldings import Unfolding
from ..terms.graphs import Graph
from ..terms.losses import Loss
from ..terms.penalties import Penalty
from .exact import Described
from .forms import Form
from .labelled import StoredIndex, StoredLevels
from .xarrays import DataArrayForm, DatasetForm

# A file can name only these classes and the package's subclasses of them.
_STORABLE: tuple[type, ...] = (
    *(Fit, Method, Loss, Penalty, Graph, Record, Report, Candidate),
    *(Covariance, Calibration, Spread, Units),
    *(FactoredTensor, Unfolding, Axes, Storage, Form, StoredIndex, StoredLevels),
    *(DataArrayForm, DatasetForm, Described),
)


def _with_subclasses(kinds: tuple[type, ...] | list[type]) -> Iterator[type]:
    for kind in kinds:
        if kind.__module__.startswith("manifold_tc.") and is_dataclass(kind):
            yield kind
        yield from _with_subclasses(kind.__subclasses__())


def storable_classes() -> dict[str, type]:
    """The classes that a file may hold, by name."""
    return {kind.__name__: kind for kind in _with_subclasses(_STORABLE)}


def tag_of(kind: type) -> str | None:
    return kind.__name__ if storable_classes().get(kind.__name__) is kind else None


def class_of(tag: str) -> type:
    return storable_classes()[tag]
