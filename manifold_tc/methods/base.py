"""What a method is, and what it gives back.

A `Method` is a frozen set of options that knows how to pose and solve one completion problem. A
`Fit` is its result. An option that is None is *unresolved*: `search.resolve` chooses it on held-out
entries, so the hooks here only ever see a method whose options are all given.
"""

from __future__ import annotations

import importlib
import inspect
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import numpy as np

from .._former_names import FormerNames
from ..data.entries import Entries
from ..data.holdout import holdout
from ..data.messages import Note
from ..data.observations import canonical
from ..data.window import Window
from ..problems.base import Problem
from ..problems.riemannian import as_problem
from ..solvers.driver import Control, Step
from ..solvers.minimize import with_model
from ..solvers.registry import runner_for
from ..solvers.status import Record, Status
from ..tensors.factored import FactoredTensor, Rank
from ..terms.data import check_values, scaled_loss
from ..terms.losses import Loss, as_loss
from .report import Report

Data = TypeVar("Data", bound=Entries)
M = TypeVar("M", bound="Method[Any]")

#: Every method that is defined so far by its name, users' own included.
METHODS: dict[str, type[Method]] = {}
#: For each built-in name, the package that defines the method. `catalogue` fills it.
METHOD_PACKAGES: dict[str, str] = {}
#: The methods that fit complex values, the one with the fewest parameters first.
COMPLEX_METHODS = ("cp", "tucker", "tt")


# The manual first gave these hooks under the names on the left, which keep working.
_EARLIER_HOOKS = {
    "_problem": "build_problem",
    "_solve": "fit_entries",
    "_reg_path": "reg_path",
    "_loss": "loss_function",
}


class Calibrator(Protocol):
    """Held-out errors, in a form that gives prediction intervals."""

    def bounds(self, fit: Fit, indices: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper bounds that hold a share `level` of the values at valid `indices`."""


class Predictor(ABC):
    """What a fit needs to fill new slices. A subclass is a frozen dataclass, so that it is saved.

    It gives the three attributes as fields or as properties.

    Attributes
    ----------
    growing_mode : int
        The mode along which new data differ from the fitted data.
    is_time : bool
        Whether that mode is time. If not, its slices are independent samples, and each must get
        the same fill alone as in a batch.
    margin : int
        The number of slices on each side of a gap that its fill depends on; 0 for samples.
    """

    growing_mode: int
    is_time: bool
    margin: int

    @abstractmethod
    def apply(self, window: Window) -> Fit:
        """Predict every cell of a window from its entries. Nothing in `self` changes.

        Parameters
        ----------
        window : Window
            New slices along `growing_mode`. Its `start` is None unless `is_time`.

        Returns
        -------
        Fit
            Its tensor has the window's shape, and its calibration takes the window's indices.
        """


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model, with its method's options resolved."""

    method: Method
    tensor: FactoredTensor  # before the loss's link
    objective: float
    status: Status
    history: tuple[Record, ...] = ()
    gap: float | None = None
    rank: Rank | None = None  # the rank found, where it is not the tensor's
    #: Extras for a warm start, such as multipliers. Never saved, so a start may lack it.
    state: Any = field(default=None, repr=False)
    report: Report | None = None  # how the options were chosen
    calibration: Calibrator | None = None  # for intervals, where the search has one to hand
    notes: tuple[Note, ...] = ()  # raised as warnings for the final fit only
    #: Fills new data. Without one, new slices are folded into `tensor`, if its form allows.
    predictor: Predictor | None = None
    #: The model with the columns of its categories, where `tensor` is its numeric columns alone.
    decoded: FactoredTensor | None = None

    def predict(self, indices: np.ndarray) -> np.ndarray:
        """Return the (m,) predictions, on the data's scale, at (m, K) valid indices."""
        return self.method.loss_function.mean(self.tensor._values_at(indices))


@dataclass(frozen=True)
class Method(FormerNames, Generic[Data]):
    """A way to complete a tensor: a frozen dataclass of options, registered by its `name`.

    A subclass gives `build_problem`, and `steps` unless the problem's own solver will do. Options
    called ``rank``, ``reg``, ``loss`` and ``folds`` have the same meaning in every method.

    Examples
    --------
    >>> import manifold_tc as mtc
    >>> @dataclass(frozen=True)
    ... class TenSteps(Method):
    ...     reg: float = 0.1
    ...     def build_problem(self, obs):
    ...         return mtc.AsMatrix(reg=self.reg).problem(obs)
    ...     def steps(self, problem, x):
    ...         for _ in range(11):
    ...             yield mtc.Step(x, problem.cost(x))
    ...             x = problem.step(x, -1.0 * problem.gradient(x), 1.0)
    >>> len(mtc.complete(np.eye(4), TenSteps()).history)
    10
    """

    _former_names = (
        "distributes",
        "fold_count",
        "for_data",
        "holdout_splits",
        "holds_offsets",
        "option_values",
        "parameter_count",
        "searched",
        "slice_floats",
        "store_options",
        "unresolved",
        "uses_blas",
        "with_options",
    )

    name: ClassVar[str] = ""
    #: Whether BLAS does the heavy work, and so gets the cores.
    _uses_blas: ClassVar[bool] = False
    #: Whether it reaches the entries only through `total`, and so runs on a cluster.
    _distributes: ClassVar[bool] = False
    #: The numbers that it holds for each slice at its lowest rank, as measured on a long mode.
    _slice_floats: ClassVar[int] = 16
    #: The options that its search chooses, where it has them and they are left out.
    _searched: ClassVar[tuple[str, ...]] = ("rank", "reg", "center")
    #: The options that it obeys on complex values, or None if it cannot fit them.
    _complex_options: ClassVar[tuple[str, ...] | None] = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        _alias_hooks(cls)
        # A class that is defined again, as in a notebook, takes over its name. Ours keep theirs.
        holder = METHODS.get(cls.name)
        is_ours = holder is not None and holder.__module__.startswith("manifold_tc.")
        if vars(cls).get("name") and not is_ours:
            METHODS[cls.name] = cls

    def problem(self, obs: Data) -> Problem:
        """The optimization problem that this method solves on `obs`.

        A robust loss with no scale gets that of the data's spread, where `complete` only starts.
        For the scale that it finds, call ``fit.method.problem(obs)``.
        """
        if not isinstance(obs, Entries):
            raise TypeError("problem() takes Observations. Use Observations.from_dense(array).")
        if missing := self._unresolved():
            raise ValueError(
                f"A problem needs a value for {' and '.join(missing)}. Give it, or let complete() "
                "choose and call fit.method.problem(obs)."
            )
        self._check_complex(obs)
        method = self._for_data(obs)
        if self.loss_function._needs_scale:
            method = method._with_options(loss=scaled_loss(self.loss_function, obs))
        return method.build_problem(canonical(obs))

    def build_problem(self, obs: Data) -> Problem:
        """The problem on sorted entries of positive weight, with every option resolved."""
        if type(self).problem is Method.problem:
            raise TypeError(f"{type(self).__name__} has no problem. Give it a build_problem(obs).")
        return self.problem(obs)

    def steps(self, problem: Problem, point: Any) -> Iterable[Step]:
        """A generator of `Step` objects from `point`. Left out, the problem's own solver runs."""
        raise NotImplementedError

    def fit_entries(self, obs: Data, control: Control, start: Fit | None) -> Fit:
        """Fit sorted entries of positive weight, with every option resolved.

        `start` has the same shape, but may come from other entries, options or methods.
        """
        problem = as_problem(self.build_problem(obs))
        point = None
        if start is not None:
            has_own_point = type(start.method) is type(self) and start.state is not None
            point = start.state if has_own_point else problem.point_from(start.tensor)
        own_solver = callable(self.steps) and type(self).steps is not Method.steps
        run = runner_for(problem, self.steps if own_solver else None)
        found = with_model(problem, run(problem, point, control))
        if found.tensor is None or found.tensor.shape != obs.shape:
            raise ValueError(
                f"The problem of {type(self).__name__} must have a tensor(point) of the data's "
                f"shape, {obs.shape}; it gave {found.tensor}."
            )
        status, history, gap = found.status, found.history, found.gap
        return Fit(self, found.tensor, found.cost, status, history, gap, state=found.point)

    def _for_data(self: M, obs: Data) -> M:
        """Return the options fitted to the data's shape, and refuse at once what cannot work."""
        check_values(obs, self.loss_function)
        return self

    def _check_complex(self, obs: Entries) -> None:
        """Refuse complex values, unless this method fits them with the options that it has."""
        if not obs._is_complex:
            return
        able = ", ".join(map(repr, COMPLEX_METHODS))
        if self._complex_options is None:
            what = f"Method {self.name or type(self).__name__!r}"
            obs._require_real(what, f"Use {able} or 'auto'.")
            return
        if not as_loss(self._option_values.get("loss") or "squared")._is_plain_squared:
            obs._require_real("This loss", 'Use loss="squared".')
        for option in fields(self):
            value = getattr(self, option.name)
            is_unset = value is None or value is False or value == option.default
            if not (is_unset or option.name in ("loss", *self._complex_options)):
                obs._require_real(f"The option {option.name}", "Leave it out.")

    def _unresolved(self) -> list[str]:
        """Return the names of the options that are left to held-out entries."""
        return [name for name in ("rank", "reg") if self._option_values.get(name, 0) is None]

    def _holdout_splits(self, obs: Data, seed: int) -> list[tuple[Data, Data]]:
        """Return the `(train, held)` pairs on which options are chosen."""
        return holdout(obs, seed, self._fold_count)

    def reg_path(self, obs: Data) -> Sequence[float]:
        """Weights to try, from one that fits almost nothing down to almost none."""
        raise ValueError(f"{type(self).__name__} cannot choose reg. Give it a value.")

    def _parameter_count(self, shape: tuple[int, ...]) -> int:
        """Count the free parameters of a model that nothing regularises at ``reg=0``, or give 0."""
        return 0

    @property
    def _option_values(self) -> dict[str, Any]:
        """Every option by name, and a rank, weight or count of folds that the class fixes."""
        names = [option.name for option in fields(self)]
        names += [name for name in ("rank", "reg", "folds") if hasattr(self, name)]
        return {name: getattr(self, name) for name in names}

    @property
    def loss_function(self) -> Loss:
        """The option ``loss`` as an object; the squared loss where there is no such option."""
        return as_loss(getattr(self, "loss", None) or "squared")

    @property
    def _fold_count(self) -> int:
        """The number of folds on which options are chosen. One is a single split."""
        return int(self._option_values.get("folds", 1))

    def _with_options(self: M, **options: Any) -> M:
        """Return a copy with some options changed."""
        return replace(self, **options)

    def _store_options(self, **options: object) -> None:
        """Replace options by their checked forms. Only for `__post_init__`."""
        for name, value in options.items():
            object.__setattr__(self, name, value)


def _alias_hooks(kind: type) -> None:
    """Give each hook both names, with the definition that is nearest in the class's ancestry."""
    for names in _EARLIER_HOOKS.items():
        hook = next(vars(c)[name] for c in kind.__mro__ for name in names if name in vars(c))
        inherited = {id(inspect.getattr_static(kind, name, None)) for name in names}
        if inherited != {id(hook)}:
            for name in names:
                setattr(kind, name, hook)


_alias_hooks(Method)


@dataclass(frozen=True)
class Given(Method[Entries]):
    """Stands for the method of a start that no method of this package has fitted."""

    loss: str | Loss = "squared"


def method_named(name: str) -> type[Method] | None:
    """Find a method's class, and import it if it is built in.

    Parameters
    ----------
    name : str

    Returns
    -------
    subclass of Method, or None if no method has this name
    """
    if name in METHOD_PACKAGES:
        importlib.import_module(METHOD_PACKAGES[name])
    return METHODS.get(name)


def all_methods() -> dict[str, type[Method]]:
    """Import every built-in method.

    Returns
    -------
    dict
        Every method's class by its name, users' own included, in alphabetical order.
    """
    for name in METHOD_PACKAGES:
        method_named(name)
    return dict(sorted(METHODS.items()))


def as_method(method: Any, options: dict[str, Any]) -> Method:
    """Return the method that a user's argument stands for.

    Parameters
    ----------
    method : str, Method, or a subclass of Method
    options : dict
        Options to set, by name.

    Returns
    -------
    Method

    Raises
    ------
    OptionError
        If the method lacks one of the options.
    """
    kind = method_named(method) if isinstance(method, str) else method
    kind = type(kind) if isinstance(kind, Method) else kind
    if not (isinstance(kind, type) and issubclass(kind, Method)):
        raise ValueError(
            f"Unknown method {method!r}. Use one of {', '.join(map(repr, all_methods()))}."
        )
    valid = [option.name for option in fields(kind)]
    for name in options:
        if name not in valid and name in inspect.get_annotations(kind):
            raise OptionError(f"{kind.__name__} needs @dataclass(frozen=True) to take {name!r}.")
        if name not in valid:
            raise OptionError(
                f"Method {kind.name!r} has no option {name!r}. Its options are {', '.join(valid)}.",
                option=name,
            )
    return method._with_options(**options) if isinstance(method, Method) else kind(**options)


class OptionError(TypeError, ValueError):
    """An option that the method does not have. `option` is its name."""

    def __init__(self, message: str, option: str = "") -> None:
        super().__init__(message)
        self.option = option
