"""Tensor completion and Riemannian optimization on tensor problems."""

import importlib
from typing import TYPE_CHECKING, Any

from . import manifolds, metrics
from .api import complete
from .auto.method import Auto
from .backends.convex.method import AsMatrix, Latent, Overlapped
from .backends.cp.method import CP
from .backends.homp.method import HoMP
from .backends.kriging.method import Kriging
from .backends.nort.method import NORT
from .backends.trmm.method import TRMM
from .backends.tt.method import TT
from .backends.tucker.method import Tucker
from .comparison import Comparison, compare
from .completion import Completion, load
from .data.messages import DataWarning, FitWarning
from .data.observations import Observations
from .io.cluster import from_dask
from .io.interop import from_pyttb, from_tensorly, to_pyttb, to_tensorly
from .links.negatives import with_negatives
from .methods.base import Method
from .problems.base import Problem
from .problems.checks import check_gradient, check_hessian
from .problems.custom import composite
from .problems.sums import term
from .solvers.driver import Step
from .solvers.minimize import minimize
from .solvers.status import Record, Solution, Status
from .tensors.components import core_cp
from .tensors.cp import CPTensor
from .tensors.tt import TTTensor
from .tensors.tucker import TuckerTensor
from .tensors.unfoldings import UnfoldingSum
from .terms.graphs import chain_graph, neighbor_graph
from .terms.losses import Logistic, Loss, Poisson, Squared
from .terms.nonsmooth import CappedL1Loss, L1Loss, LogSumLoss
from .terms.penalties import LSP, MCP, SCAD, TNN, CappedL1, Nuclear, Penalty
from .terms.robust import L1L2, Cauchy, Fair, GeneralizedHuber, Huber

if TYPE_CHECKING:
    from . import plots
    from .estimators.imputer import TensorImputer as TensorImputer
    from .estimators.inductive import TensorClassifier as TensorClassifier
    from .estimators.multitask import MultitaskRegressor as MultitaskRegressor
    from .estimators.transductive import TransductiveClassifier as TransductiveClassifier
    from .io.reading import read
    from .io.writing import write

__version__ = "0.1.0"

__all__ = [
    "AsMatrix",
    "Auto",
    "CP",
    "CPTensor",
    "CappedL1",
    "CappedL1Loss",
    "Cauchy",
    "Comparison",
    "Completion",
    "DataWarning",
    "Fair",
    "FitWarning",
    "GeneralizedHuber",
    "HoMP",
    "Huber",
    "Kriging",
    "L1L2",
    "L1Loss",
    "LSP",
    "Latent",
    "LogSumLoss",
    "Logistic",
    "Loss",
    "MCP",
    "Method",
    "NORT",
    "Nuclear",
    "Observations",
    "Overlapped",
    "Penalty",
    "Poisson",
    "Problem",
    "Record",
    "SCAD",
    "Solution",
    "Squared",
    "Status",
    "Step",
    "TNN",
    "TRMM",
    "TT",
    "TTTensor",
    "Tucker",
    "TuckerTensor",
    "UnfoldingSum",
    "chain_graph",
    "check_gradient",
    "check_hessian",
    "compare",
    "complete",
    "composite",
    "core_cp",
    "from_dask",
    "from_pyttb",
    "from_tensorly",
    "load",
    "manifolds",
    "metrics",
    "minimize",
    "neighbor_graph",
    "plots",
    "read",
    "term",
    "to_pyttb",
    "to_tensorly",
    "with_negatives",
    "write",
]

# These load on first use. The estimators are public too, and stay out of `__all__` only so that
# a star import works without scikit-learn.
_LATE = {
    "plots": "plots",
    "read": "io.reading",
    "write": "io.writing",
    "MultitaskRegressor": "estimators.multitask",
    "TensorClassifier": "estimators.inductive",
    "TensorImputer": "estimators.imputer",
    "TransductiveClassifier": "estimators.transductive",
}


def __getattr__(name: str) -> Any:
    if name not in _LATE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{_LATE[name]}")
    return module if name == _LATE[name] else getattr(module, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
